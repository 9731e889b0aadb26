"""Finding a state's trial function: by solving its space outright, by selected CI, or anew from the walkers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.machinery.errors import InputError
from hpcguga.method.fciqmc import ONE
from hpcguga.method.guga.csf import irreps_of, occupations_of
from hpcguga.method.guga.drt import DistinctRowTable
from hpcguga.method.guga.tables import Tables
from hpcguga.method.hamiltonian.arrangement import Hamiltonian
from hpcguga.method.hamiltonian.matrix import diagonals
from hpcguga.method.orbitals.places import PlaceFinder, Places, SlowMode, recoupling
from hpcguga.method.orbitals.small_ci import most_open
from hpcguga.method.orbitals.spins import Coupling, coupling_of_centres, lowest_coupling
from hpcguga.method.selected_ci.connected import quantised
from hpcguga.method.selected_ci.outright import all_csfs, cost_of, solve
from hpcguga.method.selected_ci.ranking import LOWEST, Pools, Ranking, are_close, rank, share_a_level
from hpcguga.method.selected_ci.seeds import guessed_csfs
from hpcguga.method.selected_ci.selection import Candidate, SelectedCI, union
from hpcguga.method.selected_ci.series import RootSeries
from hpcguga.method.states.state import State
from hpcguga.method.trial.doubts import OTHER_BLOCKS, advice, blocks_of, crowded, passed_over
from hpcguga.method.trial.function import Trial
from hpcguga.method.trial.model_spaces import lowest_couplings
from hpcguga.method.trial.pools import PoolFinder
from hpcguga.method.walkers.largest import largest
from hpcguga.method.walkers.store import Store, store_of

if TYPE_CHECKING:
    from hpcguga.machinery.world import World

_ADMIXTURE, _MOST_RIVALS = 0.25, 3  # of the states that may yet turn out lower, in the first walkers
_USUAL_SIZE, _LARGEST_FROM_START = 2000, 4000
_WALKERS_PER_START, _LARGEST_START = 5, 100_000
_WORTH_ENLARGING = 1.5
_CHEAP_TERMS = 5e5
_LEAST_REBUILT = 200
_COUPLINGS, _LEAST_TOGETHER = 100, 450  # CSFs for each root of a spin model: those that it starts with, and ends with
SOLVED_TERMS = 3  # times the budget: the most terms of a matrix, which take a tenth of the memory of those of H T
_MOST_SOLVED = 3  # times as many again, in the matrices of all irreps together
_QUICKLY_SOLVED = 3e6  # terms
_ROOTS_FOR_SPACING = 4
_SAME_LEVEL = 1e-9
_NOTHING = 1e-12  # of the weight of a vector
_LEADING = 0.5  # the weight of a CSF whose diagonal element, with second order, ranks its block


def default_size(row_length: float = np.inf) -> int:
    """The CSFs of a trial function. Where rows are short, many more cost no more."""
    return max(_USUAL_SIZE, int(_CHEAP_TERMS / row_length))


def size_within(start: int, size: int) -> int:
    """The default `size`, where a longer selected CI is at hand. Forced initiators outside T add much noise."""
    return max(size, min(start, _LARGEST_FROM_START))


def default_start(walkers: int) -> int:
    """The default `start_size`. It exceeds the forced initiators, since a selected CI chooses its last CSFs poorly."""
    return min(walkers // _WALKERS_PER_START, _LARGEST_START)


def _irreps(space: DistinctRowTable, irrep: int | None) -> list[int]:
    return [g for g, count in enumerate(space.counts) if count and irrep in (None, g)]


def outright_costs(
    state: State, tables: Tables, space: DistinctRowTable, irrep: int | None, most: float
) -> dict[int, float]:
    """The terms that solving each irrep of the state takes; infinite where that is clearly more than `most`."""
    return {g: cost_of(tables, space, g, state.width, most) for g in _irreps(space, irrep)}


def can_solve(costs: dict[int, float], budget: float) -> bool:
    """Whether a budget of terms for H T pays for these `outright_costs`."""
    return max(costs.values()) <= SOLVED_TERMS * budget and sum(costs.values()) <= _MOST_SOLVED * SOLVED_TERMS * budget


def _is_crowded(ranking: Ranking, left_out: list[Candidate]) -> bool:
    """Whether a state that may be lower is not among the first walkers: one that is `left_out`, or one never tried."""
    winner = ranking.running[0]
    if any(are_close(winner, c) and not share_a_level(winner, c) for c in left_out):
        return True
    return any(are_close(winner, c) or share_a_level(winner, c) for c in ranking.last)


@dataclass(frozen=True)
class Search:
    """A search finds the trial function of one state. Its methods are collective."""

    world: "World"
    state: State
    hamiltonian: Hamiltonian
    size: int | None  # in CSFs; None for the default
    budget: float  # in terms of H T
    start: int = 0  # the CSFs that the selected CI grows to, if that is more than the size
    occupations: tuple[int, ...] | None = None  # of the leading CSF that the orbitals were optimised for
    find_places: PlaceFinder | None = None
    tell: Callable[[str], None] = lambda task: None  # gets what the search is busy with
    series: RootSeries | None = None  # shared with the states below and above it, if there are any
    count: int = 1  # of the roots that are wanted from this one on; those of a spin model are grown together

    def find(self, space: DistinctRowTable, below: list[Trial], irrep: int | None) -> Trial:
        """The lowest state of this irrep, or of any, that is not among those `below`."""
        irreps = [g for g in _irreps(space, irrep) if space.counts[g] > sum(lower.irrep == g for lower in below)]
        if irrep is not None and not irreps:
            raise InputError(
                f"state '{self.state.name}': irrep {self.state.label(irrep)} has only {len(below)} states of this "
                "spin. Give a lower `excitation`."
            )
        known = self.series.solvable if self.series else {}
        fits, cheap = known[irrep] = known.get(irrep) or self.solvable(space, irrep)
        if (fits or cheap) and all(lower.is_solved for lower in below):
            return self._solved(space, below, irreps, fits)
        return self._selected(space, below, irrep)

    def solvable(self, space: DistinctRowTable, irrep: int | None) -> tuple[bool, bool]:
        """Whether T can be the whole space; and whether solving that costs so little that a short T is cut from it."""
        may_be_whole = self.size is None or self.size >= max(space.counts[g] for g in _irreps(space, irrep))
        most = max(SOLVED_TERMS * self.budget * may_be_whole, _QUICKLY_SOLVED)
        costs = self.world.on_root(lambda: outright_costs(self.state, self.hamiltonian.tables, space, irrep, most))
        return may_be_whole and can_solve(costs, self.budget), sum(costs.values()) <= _QUICKLY_SOLVED

    def _solved(self, space: DistinctRowTable, below: list[Trial], irreps: list[int], fits: bool) -> Trial:
        """The wanted root of the whole space. It is the trial function if it `fits`, and is cut short if not."""
        world, hamiltonian, lower = self.world, self.hamiltonian, [trial.whole for trial in below]
        count, guessed = 1 if fits else _ROOTS_FOR_SPACING, guessed_csfs(self.state, hamiltonian)
        named = self._naming_reference, int(irreps_of(guessed, hamiltonian.sectors)[0]) if len(guessed) else None
        known = {g: e for g, e in below[-1].by_irrep.items() if g != below[-1].irrep and g in irreps} if below else {}
        irreps = [g for g in irreps if g not in known or g == min(known, key=known.__getitem__)]  # others lie higher
        self.tell("solving its space outright")
        width = self.state.width
        if self.series and fits and all(name is None for name in named):
            roots = {g: self.series.next_root(world, hamiltonian, space, g, width, lower) for g in irreps}
        else:
            roots = {g: solve(world, hamiltonian, all_csfs(space, g, width), lower, count, *named) for g in irreps}
        least = min(root.energy for root in roots.values())
        root = next(root for root in roots.values() if root.energy < least + _SAME_LEVEL)
        size = len(root.vector) if fits and root.converged else self.size or _USUAL_SIZE
        ci = SelectedCI(world, hamiltonian.tables, np.inf if fits and root.converged else self.budget)
        vector = root.vector[:size] if below or size >= len(root.vector) else ci.shortened(root.vector, size)
        trial = self._trial_of(ci, root.vector, vector, root.energy, root.spacing)
        left_out = np.square(root.vector["amplitude"][len(trial.vector) :] / ONE).sum()
        return replace(
            trial,
            exact=root.converged and trial.connected is not None and bool(left_out < _NOTHING),
            is_solved=root.converged,
            warnings=(passed_over(self.state, root.passed_over.energy, exact=True),) if root.passed_over else (),
            is_new=True,
            by_irrep=known | {g: root.energy for g, root in roots.items()},
        )

    def _selected(self, space: DistinctRowTable, below: list[Trial], irrep: int | None) -> Trial:
        """Rank the candidates of all pools, and grow the winner. A `reference` picks its own, with a warning."""
        world, state, hamiltonian, lower = self.world, self.state, self.hamiltonian, [trial.whole for trial in below]
        ci, blocks = SelectedCI(world, hamiltonian.tables, self.budget, lower), blocks_of(state, hamiltonian)
        places = self._places(irrep)
        coupling = lowest_coupling(world, state, hamiltonian, places, lower, self.count) if places else None
        spins = coupling.vector if coupling else None
        self.tell("seeking low CSFs to start from")
        finder = PoolFinder(world, state, hamiltonian, irrep, SelectedCI(world, hamiltonian.tables, self.budget))
        pools = finder.find(space, blocks.groups, self.occupations)
        pools = finder.at_place(pools, places, spins) if places else pools
        centres = None if coupling or self._naming_reference is not None else self._centres(pools, lower)
        if centres and centres.vector is not None:
            pools = finder.with_centres(pools, centres.vector)
        self.tell(f"growing the candidates of {len(pools)} starts")
        ranking = rank(ci, pools)
        lowest, reference = ranking.running[0], self._naming_reference
        if reference is not None:
            ranking = rank(ci, {(int(irreps_of(reference, hamiltonian.sectors)[0]), LOWEST): reference})
        winner = replace(ranking.running[0])
        model = coupling or centres
        if couplings := lowest_couplings(model, ranking, state.orbitals):
            trial, *above = self._grown_together(ci, couplings, lower)
            trial = replace(self._with_rivals(trial, ranking), admixed=[], warnings=())
        else:
            trial, above = self._with_rivals(self._grown(ci, winner, ranking.spacing()), ranking), []

        doubts, warnings = below[-1].doubts if below else (), trial.warnings
        blocks_are_ranked = places and (spins is not None or not blocks.entangled or not places.exchange.any())
        if reference is not None:
            if lowest.estimate < trial.estimate and not are_close(lowest, winner) and not lowest.is_like(trial.whole):
                warnings += (passed_over(state, lowest.estimate, exact=False),)
        elif not blocks_are_ranked and (blocks.exist or self._is_closed(trial)):
            warnings += (advice(state),)
            one_csf_leads = (trial.whole["amplitude"][0] / ONE) ** 2 > _LEADING
            if blocks.entangled or not one_csf_leads or self._is_closed(trial):
                doubts = (OTHER_BLOCKS,)
        found, roots = [], list[Coupling | None](couplings) or [model]
        for own, root in zip((trial, *above), roots, strict=True):
            pt2_energy = max(own.energy - own.estimate, -winner.pt2_energy)
            modes = self._slow_modes(pt2_energy, own.spacing, places, root, of_centres=coupling is None)
            found.append(replace(own, doubts=doubts, warnings=warnings, modes=modes, is_new=True))
        return replace(found[0], above=tuple(found[1:]))

    def _slow_modes(
        self, pt2_energy: float, spacing: float, places: Places | None, root: Coupling | None, of_centres: bool
    ) -> tuple[SlowMode, ...]:
        """Those towards other places, and towards the next coupling unless this `root` of a spin model is its last."""
        has_rival = not (root and root.is_highest)
        modes = places.slow_modes(self.hamiltonian.basis, pt2_energy, spacing if has_rival else None) if places else ()
        if root and has_rival:
            modes += (root.mode,)
            if of_centres and root.vector is not None:
                modes += (recoupling(pt2_energy, root.gap, root.width),)
        return modes

    def _centres(self, pools: Pools, lower: list[NDArray[Any]]) -> Coupling | None:
        """The spin model's root for the occupations that the orbitals were optimised for, or else for the pools'."""
        state, own = self.state, self.hamiltonian
        leaders = occupations_of(union(*(pool[:1] for pool in pools.values())), state.orbitals)
        occupations = most_open(leaders) if self.occupations is None else np.array(self.occupations)
        return coupling_of_centres(self.world, state, own.tables, own.coupling, occupations, lower, self.count)

    def _with_rivals(self, trial: Trial, ranking: Ranking) -> Trial:
        """Close states of the winner's irrep are mixed into the first walkers, so that the walk can choose."""
        (winner, *above), by_irrep = ranking.running, dict[int, float]()
        for candidate in ranking.running + sorted(ranking.beaten, key=lambda c: c.estimate):
            by_irrep.setdefault(candidate.pool[0] & 7, candidate.estimate)
        close = tuple(sorted({c.pool[0] & 7 for c in above if are_close(winner, c)} - {trial.irrep}))
        rivals = [c for c in above if c.pool[0] & 7 == trial.irrep and c.additions is not None]
        rivals.sort(key=partial(share_a_level, winner))  # a partner in its level cannot change the energy
        admixed = [rival.entries for rival in rivals[:_MOST_RIVALS]]
        for vector in admixed:
            vector["amplitude"] = vector["amplitude"] * _ADMIXTURE / np.sqrt(len(admixed))
        is_free = self._naming_reference is None and not self.hamiltonian.is_open_chain  # whose walk finds the lowest
        warnings = (crowded(self.state),) if is_free and _is_crowded(ranking, rivals[_MOST_RIVALS:]) else ()
        return replace(trial, admixed=admixed, by_irrep=by_irrep, close_irreps=close, warnings=warnings)

    def _places(self, irrep: int | None) -> Places | None:
        """`irrep` is one of the walk's orbitals, which may have merged those of the source."""
        if self.find_places is None:
            return None
        self.tell("looking for weakly coupled parts, and ranking its places on them")
        is_merged = self.hamiltonian.basis.mixes(self.state.system.integrals.irreps)
        return self.find_places(self.state, self.state.irrep if is_merged else irrep)

    def _grown(self, ci: SelectedCI, winner: Candidate, spacing: float) -> Trial:
        """Grow the winner to `start` CSFs or to the size of the trial function, whichever is larger, and cut T."""
        self.tell(f"growing the best candidate, at about {winner.estimate:.4f}")
        size, ranked = self.size or default_size(ci.row_length), len(winner.csfs)
        if is_enlarged := self.start > size and not ci.has_costly_terms:
            ci.grow(winner, self.start)
            vector = ci.shortened(winner.entries, self.size or size_within(self.start, size), winner.root)
        else:
            ci.grow(winner, ci.worth_growing(size), surplus=2)
            vector = winner.entries[:size]
        trial = self._trial_of(ci, winner.entries, vector, winner.estimate, spacing)
        if trial.connected and len(trial.vector) > ranked:  # then its PT2 energy is the better one
            pt2_energy = trial.connected.improve(self.world, self.hamiltonian.tables, 1)[0]
            trial = replace(trial, estimate=min(winner.energy, trial.energy + pt2_energy))
        return replace(trial, is_enlarged=is_enlarged)

    def _grown_together(self, ci: SelectedCI, couplings: list[Coupling], lower: list[NDArray[Any]]) -> list[Trial]:
        """The trial functions of these roots of a spin model, from one selected CI that treats them all alike."""
        self.tell(f"growing {len(couplings)} roots of the spin model together")
        size = self.size or size_within(self.start, default_size(ci.row_length))
        roots = ci.from_vectors([own.vector[:_COUPLINGS] for own in couplings if own.vector is not None])
        ci.grow_together(roots, grown := max(ci.worth_growing(size), _LEAST_TOGETHER), surplus=2)
        roots.sort(key=lambda root: root.energy)
        spacings, trials = [*np.diff([root.energy for root in roots]), couplings[-1].gap], list[Trial]()
        for root, spacing in zip(roots, spacings, strict=True):
            trial = self._trial_of(ci, root.entries[: 2 * grown], root.entries[:size], root.energy, spacing)
            if trial.connected:
                pt2_energy = trial.connected.improve(self.world, self.hamiltonian.tables, 1)[0]
                trial = replace(trial, estimate=min(root.energy, trial.energy + pt2_energy))
            trial = replace(trial, is_enlarged=self.start > size)
            trials.append(self._enlarged(trial, [*lower, *(own.whole for own in trials)]))
        return trials

    def mixed(self, old: list[Trial], right: NDArray[np.float64]) -> list[Trial]:
        """The trial functions of a model space, remade for the states whose ⟨T_k|ψ⟩ are the columns of `right`."""
        ci, csfs = SelectedCI(self.world, self.hamiltonian.tables, self.budget), union(*(own.whole for own in old))
        wholes = np.array([store_of(own.whole).amplitudes(csfs) / ONE for own in old])
        vectors = np.array([store_of(own.vector).amplitudes(csfs) / ONE for own in old])
        mixtures = self.world.on_root(lambda: (np.linalg.pinv(vectors @ wholes.T) @ right).T @ wholes)
        estimates, new = (np.square(right.T) * [own.estimate for own in old]).sum(axis=1), []
        for own, mixture, estimate in zip(old, mixtures, estimates, strict=True):
            whole = quantised(csfs, mixture)[: len(own.whole)]
            trial = self._trial_of(ci, whole, whole[: len(own.vector)], estimate, own.spacing)
            kept = {
                key: getattr(own, key) for key in ("irrep", "is_enlarged", "is_rebuilt", "doubts", "warnings", "modes")
            }
            new.append(replace(trial, **kept))
        return new

    def without_rounding(self, trial: Trial) -> Trial:
        """T, shortened until H can be applied to it exactly."""
        connected = SelectedCI(self.world, self.hamiltonian.tables, self.budget).connected(trial.vector, False)
        return replace(trial, vector=connected.vector if connected else trial.reference, connected=connected)

    def enlarged(self, trial: Trial, below: list[Trial]) -> Trial:
        """The same T, with its selected CI grown to the `start` if that stays the same state."""
        return self._enlarged(trial, [lower.whole for lower in below])

    def _enlarged(self, trial: Trial, lower: list[NDArray[Any]]) -> Trial:
        if trial.is_solved or trial.connected is None or self.start < _WORTH_ENLARGING * len(trial.whole):
            return trial
        ci = SelectedCI(self.world, self.hamiltonian.tables, self.budget, lower)
        grown = Candidate(union(trial.whole), trial.whole["amplitude"] / ONE, trial.energy)
        self.tell(f"growing it to {self.start:,} CSFs")
        ci.grow(grown, self.start)
        if len(grown.csfs) <= len(trial.whole) or not grown.is_like(trial.whole):
            return trial
        return replace(trial, whole=grown.entries, is_enlarged=True)

    @property
    def _naming_reference(self) -> NDArray[Any] | None:
        """The `reference` that names the state. That of an excited state is only projected on."""
        return None if self.state.excitation else self.state.reference

    def _is_closed(self, trial: Trial) -> bool:
        """Whether T is an eigenvector, which in so large a space is that of a small block."""
        return trial.connected is not None and trial.connected.is_eigenvector(self.world)

    def from_walkers(self, old: Trial, walkers: Store) -> Trial:
        """The eigenvector that is most like the walkers, among their heaviest CSFs and those of the old vector.

        If that is the old state again, the old trial function is returned: noisy walkers cannot choose better CSFs.
        """
        size = self.size or max(_USUAL_SIZE, len(old.vector))
        heaviest, amplitudes = largest(self.world, walkers.slots, walkers.slots["amplitude"], max(size, _LEAST_REBUILT))
        ci = SelectedCI(self.world, self.hamiltonian.tables, self.budget)
        roots = ci.roots(union(heaviest, old.vector), self.state.excitation + 3)
        found = max(roots, key=lambda root: abs((root.coefficients[: len(heaviest)] * amplitudes).sum()))
        if found.is_like(old.whole):
            return old
        trial = self._trial_of(ci, found.entries, found.entries[:size], min(old.estimate, found.energy), old.spacing)
        return replace(trial, is_rebuilt=True, doubts=old.doubts, warnings=old.warnings, modes=old.modes)

    def _trial_of(
        self, ci: SelectedCI, whole: NDArray[Any], vector: NDArray[Any], estimate: float, spacing: float
    ) -> Trial:
        """`whole` and `vector` have the same sign, which is changed so that the leading coefficient is positive."""
        whole, vector, given = whole.copy(), vector.copy(), self.state.reference
        vector["amplitude"] *= np.sign(whole["amplitude"][0])
        whole["amplitude"] *= np.sign(whole["amplitude"][0])
        reference = quantised(whole[:1] if given is None else given, np.ones(1))
        connected = ci.connected(reference if self.size == 1 else vector)
        return Trial(
            irrep=int(irreps_of(whole[:1], self.hamiltonian.irreps)[0]),
            estimate=float(estimate),
            spacing=float(spacing),
            reference=reference,
            reference_energy=float(diagonals(self.hamiltonian.tables, reference)[0]),
            vector=reference if connected is None else connected.vector,
            connected=connected,
            exact=False,
            whole=whole,
        )
