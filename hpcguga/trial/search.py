"""Finding a state's trial function: by selected CI, or anew from the walkers."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.errors import InputError
from hpcguga.fciqmc import ONE
from hpcguga.guga.csf import irreps_of
from hpcguga.guga.drt import DistinctRowTable
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.hamiltonian.matrix import diagonals, exact_row
from hpcguga.selected_ci.connected import quantised
from hpcguga.selected_ci.diagonalise import lowest_states
from hpcguga.selected_ci.seeds import POOL, guessed_csfs, high_spin_csfs, holds_occupation, lowest_csfs, some_csfs
from hpcguga.selected_ci.selection import Candidate, Selection
from hpcguga.states.state import State
from hpcguga.trial.function import Trial
from hpcguga.walkers.largest import largest
from hpcguga.walkers.store import Store

if TYPE_CHECKING:
    from hpcguga.world import World

_ADMIXTURE, _MOST_RIVALS = 0.25, 3  # of the states that may yet turn out lower, in the first walkers
_USUAL_SIZE = 2000
_SHORT_ROW, _SAMPLED_ROWS, _CHEAP_TERMS = 200, 50, 5e5
_LEAST_REBUILT = 200
_POOL_PER_EXCITATION = 8
_SECOND_POOL = 1 << 64  # above the bits of a sector
_GUESSED_POOL = 4 << 64


def default_size(row_length: float | None, whole: int, budget: float) -> int:
    """Where rows are short, as on a lattice, many more CSFs cost no more; and the `whole` space may fit the budget."""
    if row_length is None or row_length > _SHORT_ROW:
        return _USUAL_SIZE
    return max(_USUAL_SIZE, whole if whole < 0.8 * budget / row_length else int(_CHEAP_TERMS / row_length))


@dataclass(frozen=True)
class Search:
    """For one state. The methods are collective."""

    world: "World"
    state: State
    hamiltonian: Hamiltonian
    size: int | None  # in CSFs; None for the default
    budget: float  # in terms of H T

    def find(self, space: DistinctRowTable, below: list[Trial], irrep: int | None) -> Trial:
        """The lowest state of this irrep, or of any. If there are some `below`, the next one in theirs."""
        selection = Selection(self.world, self.hamiltonian.tables, self.budget, [lower.whole for lower in below])
        irrep = below[0].irrep if below else irrep
        if irrep is not None and space.counts[irrep] <= len(below):
            raise InputError(
                f"state '{self.state.name}': irrep {self.state.label(irrep)} has only {len(below)} states of this "
                "spin. Give a lower `excitation`."
            )
        running, beaten = selection.contest(self._pools(space, irrep))
        winner, *above = running
        irrep = winner.sector & 7
        by_irrep: dict[int, float] = {}
        for candidate in running + sorted(beaten, key=lambda c: c.estimate):
            by_irrep.setdefault(candidate.sector & 7, candidate.estimate)
        rivals = [c for c in above if c.sector & 7 == irrep and c.additions is not None][:_MOST_RIVALS]
        admixed = [quantised(c.csfs, c.coefficients) for c in rivals]
        for vector in admixed:
            vector["amplitude"] = vector["amplitude"] * _ADMIXTURE / np.sqrt(len(admixed))
        close = tuple(sorted({c.sector & 7 for c in above} - {irrep}))
        size = self.size or default_size(self._short_rows(winner), space.counts[irrep], self.budget)
        selection.refine(winner, size)
        trial = self._trial_of(selection, winner, size)
        exact = trial.exact and all(c.sector == winner.sector for c in rivals) and all(lower.exact for lower in below)
        return replace(trial, exact=exact, is_new=True, admixed=admixed, by_irrep=by_irrep, close_irreps=close)

    def from_walkers(self, old: Trial, walkers: Store) -> Trial:
        """The eigenvector among the heaviest CSFs that is most like the walkers."""
        world, tables, size = self.world, self.hamiltonian.tables, self.size or max(_USUAL_SIZE, len(old.whole))
        csfs, amplitudes = largest(world, walkers.slots, walkers.slots["amplitude"], max(size, _LEAST_REBUILT))
        energies, vectors = lowest_states(world, tables, csfs, self.state.excitation + 3)
        overlaps = (vectors * (amplitudes / ONE)[:, None]).sum(axis=0)
        root = int(np.abs(overlaps).argmax())
        estimate = min(old.estimate, energies[root])
        found = Candidate(old.irrep, root, csfs, vectors[:, root], estimate, spacing=old.spacing)
        return replace(self._trial_of(Selection(world, tables, self.budget), found, size), exact=False, is_rebuilt=True)

    def _pools(self, space: DistinctRowTable, irrep: int | None) -> dict[int, NDArray[Any]]:
        """Low CSFs to start from, by sector."""
        state, tables, labels = self.state, self.hamiltonian.tables, self.hamiltonian.sectors
        if state.reference is not None and state.excitation == 0:
            return {int(irreps_of(state.reference, labels)[0]): state.reference}
        size = POOL + _POOL_PER_EXCITATION * state.excitation
        pools = self.world.on_root(lambda: lowest_csfs(tables, labels, some_csfs(state, space), size))
        pools = {sector: pool for sector, pool in pools.items() if irrep in (None, sector & 7)}
        leaders = np.concatenate([pool[:1] for pool in pools.values()])
        for sector, pool in self.world.on_root(lambda: high_spin_csfs(tables, labels, leaders)).items():
            if sector in pools and not holds_occupation(pools[sector], pool[:1]):
                pools[sector | _SECOND_POOL] = pool
        if len(guessed := guessed_csfs(state, self.hamiltonian)):  # it joins the search, and keeps it to its sector
            sector = int(irreps_of(guessed, labels)[0])
            pools = {key: pool for key, pool in pools.items() if irreps_of(pool[:1], labels)[0] == sector}
            pools[sector | _GUESSED_POOL] = guessed
        return pools

    def _short_rows(self, winner: Candidate) -> float | None:
        """The mean length of the leading CSFs' rows, if all are short."""
        leading = np.argsort(-np.abs(winner.coefficients), kind="stable")[:_SAMPLED_ROWS]
        rows = [exact_row(self.hamiltonian.tables, winner.csfs[[n]], _SHORT_ROW) for n in leading]
        lengths = [1 + len(row) for row in rows if row is not None]
        return float(np.mean(lengths)) if len(lengths) == len(rows) else None

    def _trial_of(self, selection: Selection, found: Candidate, size: int) -> Trial:
        whole, given = quantised(found.csfs, found.coefficients), self.state.reference
        whole["amplitude"] *= np.sign(whole["amplitude"][0])
        reference = quantised(whole[:1] if given is None else given, np.ones(1))
        connected = selection.connected(whole[:size] if size > 1 else reference)
        return Trial(
            irrep=int(irreps_of(whole[:1], self.hamiltonian.irreps)[0]),
            estimate=float(found.estimate),
            spacing=float(found.spacing),
            reference=reference,
            reference_energy=float(diagonals(self.hamiltonian.tables, reference)[0]),
            vector=reference if connected is None else connected.vector,
            connected=connected,
            exact=connected is not None and connected.is_exact(self.world, self.hamiltonian.tables),
            whole=whole,
        )
