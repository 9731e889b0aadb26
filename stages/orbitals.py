"""Choose for each state the orbitals, their order and the coupling of their spins in which it is most compact."""

import contextlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcguga.chemistry.integrals.gas import limits_of
from hpcguga.machinery.errors import InputError
from hpcguga.machinery.output import Log
from hpcguga.machinery.stage import Stage
from hpcguga.machinery.world import World
from hpcguga.method.hamiltonian.arrangement import Hamiltonian, arranged
from hpcguga.method.hamiltonian.basis import OrbitalBasis
from hpcguga.method.orbitals.choice import Choice
from hpcguga.method.orbitals.chooser import Chooser
from hpcguga.method.orbitals.cluster import find_cluster, shared_cluster
from hpcguga.method.orbitals.for_clusters import ClusterOptimiser
from hpcguga.method.orbitals.places import PlaceFinder, Places
from hpcguga.method.orbitals.valences import pairings
from hpcguga.method.settings import RunOptions
from hpcguga.method.states.cluster import Cluster
from hpcguga.method.states.inheritance import ancestor, favours_a_state, kind_of
from hpcguga.method.states.loading import families
from hpcguga.method.states.state import State
from hpcguga.method.trial.search import Search
from hpcguga.pipeline.config import Config
from hpcguga.pipeline.display import describe_order
from hpcguga.pipeline.footprint.sizes import TrialLimits, top_rung
from hpcguga.pipeline.setup_cache import SetupCache

_WALKERS_FOR_ACCURACY = 40_000  # that the effort is measured by, since the run does not know yet how many it will need
_FEWEST_FOR_PAIRINGS = 5  # open shells: those of three centres, of which one has fewer
_SMALL_SPACE = 2000  # CSFs: the trial function holds them all


class OrbitalChoice(Stage):
    """Provides `hamiltonians` and `orbital_orders`, by state. Walkers keep their basis, also through `start_from`.

    `optimised_occupations` are those of the leading CSF that a state's orbitals were optimised for, if they were.
    `centre_names` are those of the blocks of its coupling.
    `find_places` says on which of several weakly coupled parts a state's charge or spin sits.
    """

    name = "orbitals"
    provides = ("hamiltonians", "orbital_orders", "optimised_occupations", "centre_names", "find_places")

    def __init__(
        self,
        run: RunOptions,
        config: Config,
        states: dict[str, State],
        world: World,
        directory: Path,
        saved: dict[str, Any],
        inherited: dict[str, Any],
        carried: bool,
        log: Log,
        setup_cache: SetupCache,
    ) -> None:
        self._run, self._states, self._world, self._log, self._cache = run, states, world, log, setup_cache
        self._config = config
        if carried and run.start_from:  # by a scan, whose state must not depend on the point before
            inherited = {n: own for n, own in inherited.items() if n in states and not favours_a_state(own, states[n])}
        self._made: dict[tuple[str, str], Hamiltonian] = {}  # by the integrals and the basis
        self._clusters: dict[tuple[str, int], Cluster | None] = {}  # by the integrals and the electrons
        self._for_parallel_spins: dict[tuple[str, str], OrbitalBasis] = {}  # by the integrals and the first basis
        self.find_places = PlaceFinder(world)
        self._optima: list[tuple[State, Choice]] = []
        chosen: dict[str, Choice] = {}
        for family in sorted(families(states), key=lambda family: family[0].two_s):
            lowest, names = family[0], [state.name for state in family]
            choice = _kept(family, saved, inherited, directory) or self._cached(family)
            self._optima += [(lowest, choice)] if choice.name else []
            chosen |= dict.fromkeys(names, choice)
            if choice.basis.key or not choice.coupling.is_usual:
                log.info(f"{', '.join(names)}: {_described(lowest, choice)}")
            if any(state.reference is not None for state in family) and _is_large(lowest):
                log.info(
                    f"{lowest.name}: a `reference` keeps the file's orbitals. A `guess` may need far fewer walkers."
                )
            self._free_unused(chosen)
        self.hamiltonians = {
            name: self._hamiltonian(state, chosen[name].basis).coupled(chosen[name].coupling, state.two_s)
            for name, state in states.items()
        }
        self.orbital_orders = {name: state.numbers(chosen[name].basis) for name, state in states.items()}
        self.optimised_occupations = {name: chosen[name].occupations for name in states}
        self._warnings = {name: chosen[name].warnings for name in states}
        self.centre_names = {name: self._centre_names(state, chosen[name]) for name, state in states.items()}

    def _centre_names(self, state: State, choice: Choice) -> tuple[str, ...]:
        """The names of the blocks of its coupling, which are those that `intermediate_spins` would take."""
        if state.given_coupling or not choice.coupling.has_inner_blocks:
            return state.centre_names
        cluster = self._cluster(state)
        centres = cluster and cluster.in_blocks(choice.basis, choice.coupling)
        return tuple(cluster.names[n] for n in centres) if cluster and centres else state.centre_names

    def _cluster(self, state: State) -> Cluster | None:
        """Its centres, if it has any."""
        if not state.cluster and (key := (state.system.digest, state.electrons)) not in self._clusters:
            self._clusters[key] = None
            with contextlib.suppress(InputError):
                self._clusters[key] = self._world.on_root(partial(find_cluster, state.system, state.electrons))
        return state.cluster or self._clusters[state.system.digest, state.electrons]

    def _free_unused(self, chosen: dict[str, Choice]) -> None:
        """A state that has no basis yet will start from the given one."""
        used = {
            (state.system.digest, (chosen[name].basis if name in chosen else _given(state)).key)
            for name, state in self._states.items()
        }
        for unused in sorted(self._made.keys() - used):
            self._world.free(self._made.pop(unused))

    def _cached(self, family: list[State]) -> Choice:
        earlier = [(state.fingerprint, own.basis.key, own.coupling.key, own.energy) for state, own in self._optima]
        inputs = [[state.fingerprint for state in family], earlier]
        what, work = f"{family[0].name}, orbitals", partial(self._choose, family)
        return self._cache.once(what, inputs, work, Choice.save_all, Choice.restored)

    def _choose(self, family: list[State]) -> Choice:
        """A family's orbitals are not optimised, since those that suit its lowest state would not suit the others."""
        state, basis = family[0], _given(family[0])
        if state.given_coupling:
            return Choice(basis, state.given_coupling)
        if by_centres := _by_centres(family):
            return (len(family) == 1 and self._for_halves(state)) or self._optimised(state, by_centres)
        is_fixed = state.given_basis and not (state.may_recouple and (state.two_s or state.seeks_centres))
        if is_fixed or not _is_large(state) or self._is_solved(state, basis):
            return Choice(basis)
        walkers, lower_spin = 0, None
        if state.may_optimise and not state.given_basis and len(family) == 1:
            walkers = self._effort(state)
            ladder = [(other.two_s, found.energy, found) for other, found in self._optima if _may_share(state, other)]
            lower_spin = min(ladder, key=lambda rung: rung[:2])[2] if ladder else None
        given, places = self._hamiltonian(state, basis), None if state.given_basis else self._places(state)
        if len(family) > 1 and (cluster := self._world.on_root(partial(shared_cluster, family, places))):
            by_centres = _by_centres([replace(own, cluster=cluster) for own in family])
            return self._optimised(replace(state, cluster=cluster), by_centres) if by_centres else Choice(basis)
        choice = Chooser(self._world, state, given, walkers, self._log, places).choose(lower_spin)
        return choice if places else self._for_cluster(state).with_pairings(choice, self._pairings(state, choice))

    def _for_cluster(self, state: State) -> ClusterOptimiser:
        given = self._hamiltonian(state, _given(state))
        return ClusterOptimiser(self._world, state, given, self._effort(state), self._log)

    def _for_halves(self, state: State) -> Choice | None:
        """Optimised orbitals, if the state is named as two halves of a mixed-valence cluster with opposite spins."""
        cluster, groups = state.cluster, state.named_groups
        if not (cluster and groups and cluster.is_mixed_valent and (half := cluster.halves(groups, state.two_s))):
            return None
        if not (state.may_optimise and _is_large(state)) or self._is_solved(state, _given(state)):
            return None
        self._log.info(f"{state.name}: optimising the orbitals")
        return self._for_cluster(state).from_halves(cluster, half)

    def _optimised(self, state: State, by_centres: Choice) -> Choice:
        """The choice with the orbitals that all states of its cluster share, unless they would leave their centres."""
        cluster, basis = state.cluster, by_centres.basis
        assert cluster
        if not state.may_optimise or cluster.is_mixed_valent or (cluster.occupations == 1).all():
            return by_centres
        if not _is_large(state) or self._is_solved(state, _given(state)):
            return by_centres
        if (key := (state.system.digest, basis.key)) not in self._for_parallel_spins:
            self._log.info(f"{state.name}: optimising the orbitals")
            self._for_parallel_spins[key] = self._for_cluster(state).for_parallel_spins(cluster, basis)
        found = self._for_parallel_spins[key]
        return by_centres._replace(basis=found) if cluster.in_blocks(found, by_centres.coupling) else by_centres

    def _pairings(self, state: State, choice: Choice) -> list[tuple[Cluster, frozenset[int]]]:
        """Those to try for a state that nothing names, once its own optimum has shown many open shells."""
        shells = (choice.occupations or ()).count(1) * (choice.name == state.name)
        is_free = state.seeks_centres and state.may_recouple and not (state.named_by or state.has_several_irreps)
        if shells < max(_FEWEST_FOR_PAIRINGS, state.two_s + 1) or not is_free or limits_of(state.system.integrals.gas):
            return []
        cluster = self._cluster(state)
        return self._world.on_root(partial(pairings, state.system, cluster, state.two_s)) if cluster else []

    def _effort(self, state: State) -> int:
        """The walkers by which the effort of an optimisation is measured."""
        return max(top_rung(self._config, state.request), _WALKERS_FOR_ACCURACY if self._run.accuracy else 0)

    def _places(self, state: State) -> Places | None:
        self._log.activity = f"looking for weakly coupled parts, and ranking the places of '{state.name}' on them"
        if (places := self.find_places(state, state.irrep)) and places.gaps:
            self._log.info(
                f"{state.name}: the system has {places.parts} weakly coupled parts. Of {places.tried} places for its "
                f"charge and spin, the second lies {places.gaps[0]:.5f} above the best"
            )
        return places

    def _is_solved(self, state: State, basis: OrbitalBasis) -> bool:
        """Whether the defaults solve the space outright, which takes as long in any orbitals."""
        if (limits := TrialLimits.of(self._config)).size is not None:
            return False
        search = Search(self._world, state, self._hamiltonian(state, basis), None, limits.terms)
        return search.solvable(state.space(basis), state.irrep)[0]

    def _hamiltonian(self, state: State, basis: OrbitalBasis) -> Hamiltonian:
        if (key := (state.system.digest, basis.key)) not in self._made:
            self._log.activity = f"arranging the integrals of '{state.name}'"
            self._made[key] = self._world.once_per_node(partial(arranged, state.system.integrals, basis))
        return self._made[key]

    def save(self, state: str) -> dict[str, Any]:
        own, occupations = self.hamiltonians[state], self.optimised_occupations[state]
        choice = Choice(own.basis, own.coupling, occupations, warnings=self._warnings[state])
        return choice.save() | {"kind": _kind(self._states[state])}

    def report(self, state: str) -> dict[str, Any]:
        own = self.hamiltonians[state]
        orbitals = {"orbital_order": self.orbital_orders[state], "orbitals_relaxed": own.basis.rotation is not None}
        return orbitals | own.coupling.save("coupling_") | {"warnings": list(self._warnings[state])}


def _given(state: State) -> OrbitalBasis:
    return state.given_basis or OrbitalBasis.plain(state.orbitals)


def _by_centres(family: list[State]) -> Choice | None:
    """The mean field of a cluster's parallel spins, which is the same for all its states, so that their biases cancel.

    Each state of a dimer is the lowest of its spin, and gains more from orbitals that are optimised.
    """
    state, cluster = family[0], family[0].cluster
    groups = next((list(own.named_groups) for own in family if own.named_groups), [])
    if not cluster or len(cluster.names) < 3 or state.given_basis or not (state.may_relax and state.may_recouple):
        return None
    basis, coupling = cluster.arranged(cluster.order_for(groups))
    occupations = tuple(cluster.occupations[list(basis.order)].tolist())
    return None if basis.mixes(state.system.integrals.irreps) else Choice(basis, coupling, occupations)


def _is_large(state: State) -> bool:
    return state.space().size(state.irrep) > _SMALL_SPACE


def _may_share(state: State, other: State) -> bool:
    alike = (state.system.digest, state.electrons) == (other.system.digest, other.electrons)
    return alike and other.two_s < state.two_s


def _kind(state: State) -> dict[str, Any]:
    """A rotation suits only orbitals with the same labels."""
    return kind_of(state, state.irrep) | {"labels": state.system.integrals.irreps.tolist()}


def _kept(family: list[State], saved: dict[str, Any], inherited: dict[str, Any], directory: Path) -> Choice | None:
    """The choice that the checkpoint or `start_from` has made. Raises InputError if the config asks for others."""
    lowest = family[0]
    parts = [saved[state.name] for state in family if state.name in saved]
    if source := ancestor(lowest.name, _kind(lowest), inherited):
        parts = parts or [inherited[source]]
    kept = [Choice.restored(part) for part in parts]
    where = f"the checkpoint in {directory}" if saved else "`start_from`"
    remedy = "start over with --fresh" if saved else "leave `start_from` out"
    for choice in kept:
        basis, coupling = choice.basis, choice.coupling
        if len(family) > 1 and basis.mixes(lowest.system.integrals.irreps):
            raise InputError(
                f"state '{lowest.name}': in {where}, its orbitals mix irreps, so no state above it can be told to have "
                f"its irrep. Leave '{family[-1].name}' out, or {remedy}."
            )
        differs = basis.key != (lowest.given_basis or kept[0].basis).key or coupling != kept[0].coupling
        is_allowed = (basis.rotation is None or lowest.may_relax) and lowest.allows(coupling)
        if differs or not is_allowed:
            raise InputError(
                f"state '{lowest.name}': in {where}, {_described(lowest, choice)}. `orbital_order`, "
                f"`relax_orbitals`, `coupling`, `centres`, `transitions`, [spin_orbit] or a `reference` now asks for "
                f"others. Undo that, or {remedy}."
            )
    return kept[0] if kept else None


def _described(state: State, choice: Choice) -> str:
    return describe_order(state.numbers(choice.basis), choice.basis.rotation is not None) + choice.coupling.describe()
