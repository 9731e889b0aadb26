"""The choice of a state's orbitals, their order and their spin coupling: those in which its walk should cost least.

Each set of orbitals is judged by a small selected CI, and is rotated to lower that CI's energy. The minimum is local,
so there are several starts: all get two rounds, the best get more, and the winner is polished. The variance of a
walk's energy goes roughly as

    (the PT2 energy of the small CI)² / τ

and the set with the least of that wins. Orbitals that are not to be optimised go the same way with no rounds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from hpcguga.chemistry.integrals.gas import same_group
from hpcguga.method.hamiltonian.arrangement import Hamiltonian
from hpcguga.method.hamiltonian.basis import OrbitalBasis
from hpcguga.method.orbitals.characters import irrep_weights, leading_part
from hpcguga.method.orbitals.choice import LITTLE, Choice
from hpcguga.method.orbitals.optimiser import MOST_ROUNDS, Optimiser
from hpcguga.method.orbitals.ordering import FEWEST_SHELLS, Order, likely_orders
from hpcguga.method.orbitals.places import Places
from hpcguga.method.orbitals.small_ci import SIZE, SmallCI, Solver, most_open
from hpcguga.method.orbitals.split import likely_couplings
from hpcguga.method.orbitals.starts import localised, natural_orbitals
from hpcguga.method.orbitals.survey import fits, likely_occupations, mean_fields
from hpcguga.method.states.state import State

if TYPE_CHECKING:
    from hpcguga.machinery.output import Log
    from hpcguga.machinery.world import World

_CHEAP = 0.05  # of the effort: if a round takes less, lesser gains are sought too
_FINALISTS = 3
_MOST_RELAXED = 64  # orbitals, for a mean field that is not optimised afterwards
_WINDOW = 0.1  # hartree: how near the small CI of a mean field must come to the lowest one
_FOR_A_ROTATION, _FOR_A_SYMMETRY = 1.1, 1.5  # by which factor the cost must fall
_HOPELESS = 2  # times the PT2 energy above the lowest: only a time step nine times as long would make up for that
_PURE = 0.9  # the least weight of the state's irrep in its leading part, if the orbitals mix irreps
_NATURAL, _AS_THEY_ARE = ("the natural orbitals of ", natural_orbitals), ("the orbitals of ", None)
# Each kind of start wins for some systems. Where the effort allows only one, the first is taken. Orbitals that have
# given up a symmetry, or that are not to be optimised, start as they are.
_STARTS, _PLAIN_STARTS = [_NATURAL, ("the localised orbitals of ", localised)], [_AS_THEY_ARE, _NATURAL]


class _Field(NamedTuple):
    """Orbitals that are full, open or empty."""

    name: str
    rotation: NDArray[np.float64]
    occupations: NDArray[Any]


class Chooser(Optimiser):
    """This picks one state's orbitals, order and coupling. Its methods are collective."""

    def __init__(
        self, world: "World", state: State, given: Hamiltonian, walkers: int, log: "Log", places: Places | None
    ) -> None:
        super().__init__(world, state, given, walkers, log)
        self._places = places

    def choose(self, lower_spin: Choice | None) -> Choice:
        """`lower_spin` is what was optimised for the same electrons with less spin, if anything."""
        state = self._state
        if self._effort:
            self._log.info(f"{state.name}: optimising the orbitals for {SIZE} CSFs")
        self._tell("seeking its occupations and their mean fields")
        starts, fields = self._world.on_root(self._survey)
        if state.given_basis or not (self._effort or fields or _shells(most_open(starts)) >= FEWEST_SHELLS):
            return self._coupling_alone(starts)
        rivals: list[SmallCI] = []
        if lower_spin and fields and (recoupled := self._recoupled(lower_spin, fields[0].occupations)):
            shared, own = recoupled
            if shared.energy - own.energy < LITTLE * lower_spin.pt2_energy:
                self._log.info(f"  {shared.energy:.5f} in {shared.origin}, which it shares")
                return lower_spin._replace(coupling=shared.coupling)
            rivals.append(own)
        self._tell("trying the given orbitals")
        if self._effort:
            (given,) = self._each([None], [partial(self._as_given, starts, [])])
            fields = self._world.on_root(partial(self._more_fields, fields, given))
        else:  # no later round finds the order again, so each order competes by the cost of its walk
            orders = self._world.on_root(partial(likely_orders, state, self._given.tables, most_open(starts)))
            given, *rivals = self._each([None], [partial(self._as_given, starts, [order]) for order in orders])
        winner, pt2_energy = self._cheapest(given, self._finalists(self._first_rounds(fields) + rivals))
        if winner is not given and (rounds := self._rounds(MOST_ROUNDS, 0.15, [winner])):
            self._tell(f"polishing the best start, at {winner.energy:.5f}")
            (polished,) = self._each([winner.basis.rotation], [partial(self._further, winner, rounds)])
            winner = polished if self._world.on_root(partial(self._has_the_irrep, polished)) else winner
        self._log.info(f"  {winner.energy:.5f} in the end, from {winner.origin}")
        basis = self._world.on_root(partial(self._like_the_source, winner.basis))
        if not self._effort:
            return Choice(basis, winner.coupling)
        occupations = tuple(winner.occupations[list(winner.basis.order)].tolist())
        return Choice(basis, winner.coupling, occupations, state.name, winner.energy, pt2_energy)

    def _survey(self) -> tuple[NDArray[Any], list[_Field]]:
        """Rows of likely occupations in the source's order, and the low mean fields; all at the state's place."""
        state, given, places = self._state, self._given, self._places
        starts, lowest = likely_occupations(state, given)
        if places:
            own = places.occupations(given.basis, places.own[0])
            starts = np.vstack([starts[places.holds(given.basis, starts)], own])
        minima = []
        if state.may_relax and not state.given_basis and (self._effort or state.orbitals <= _MOST_RELAXED):
            minima = mean_fields(state, given, self._factors(None), starts[0], lowest, bool(self._effort), places)
        # A mean field of another irrep is of use as it is, with the lowest CSF, or else once it is localised.
        rows = [own.occupations if self._effort or fits(state, *own[:2]) else starts[0] for own in minima]
        fields = [_Field("a mean field", own.rotation, row) for own, row in zip(minima, rows, strict=True)]
        return np.unique(starts[:, np.argsort(given.basis.order)], axis=0), fields

    def _coupling_alone(self, starts: NDArray[Any]) -> Choice:
        """The orbitals keep their order, since it is given or hardly matters. So no new tables are made."""
        basis = self._given.basis
        if not likely_couplings(self._state, self._given.tables, most_open(starts)[list(basis.order)]):
            return Choice(basis)
        return Choice(basis, self._solver(self._world, None).begin("", None, starts, [basis.order]).coupling)

    def _recoupled(self, other: Choice, mean_field: NDArray[Any]) -> tuple[SmallCI, SmallCI] | None:
        """If this is the other state with its open shells recoupled: in those orbitals, and after a round or two."""
        rotation, occupations = other.basis.rotation, np.array(other.occupations)[np.argsort(other.basis.order)]
        if _shells(occupations) != _shells(mean_field) or not fits(self._state, rotation, occupations):
            return None
        if self._places and not self._places.holds_field(rotation, occupations):
            return None

        def both(team: "World") -> tuple[SmallCI, SmallCI] | None:
            solver, origin = self._solver(team, rotation), f"the orbitals of '{other.name}'"
            shared = solver.begin(origin, rotation, occupations[None], [other.basis.order])
            shared = solver.improved(shared, MOST_ROUNDS, rotate=False)
            rounds = max(1, self._rounds(2, 0.2, [shared]))
            return (shared, solver.improved(shared, rounds)) if self._has_the_irrep(shared) else None

        return self._each([rotation], [both])[0]

    def _as_given(self, starts: NDArray[Any], orders: list[Order], team: "World") -> SmallCI:
        """Its list is selected again, as those of its rivals are, but its orbitals stay."""
        solver = self._solver(team, None)
        found = solver.begin("the given orbitals", None, starts, orders)
        return solver.improved(found, self._rounds(MOST_ROUNDS, 0.15, [found]), rotate=False)

    def _more_fields(self, fields: list[_Field], given: SmallCI) -> list[_Field]:
        """With the occupations that lead in the given orbitals, and with each field again in less symmetry.

        The mean field of a stretched bond or of equivalent metals is spread over their atoms. Its open shells, or the
        bonds of a π system, are far more compact where they are localised across that symmetry.
        """
        factors = self._factors(None)
        if self._places:
            orbitals, occupations = self._places.own[0]
            fields = [_Field("its parts", factors.cleaned(orbitals), occupations)]
        elif not any((field.occupations == given.occupations).all() for field in fields):
            fields = [*fields, _Field("the leading CSF", np.eye(self._state.orbitals), given.occupations)]
        local = []
        for name, rotation, occupations in fields:
            on_atoms = localised(factors, rotation, occupations, [1], across_irreps=True)
            if not self._keeps_symmetry(on_atoms) and self._cost(on_atoms) < 0.5 * self._effort:
                on_atoms = localised(self._factors(on_atoms), on_atoms, occupations)
                local.append(_Field(f"{name} with open shells on single atoms", on_atoms, occupations))
            if self._cost(np.ones_like(rotation)) < _CHEAP * self._effort and _shells(occupations) < FEWEST_SHELLS:
                in_bonds = localised(factors, rotation, occupations, [2, 0], across_irreps=True)
                if not self._keeps_symmetry(in_bonds):
                    local.append(_Field(f"{name} with localised bonds", in_bonds, occupations))
        return [field for field in fields + local if fits(self._state, field.rotation, field.occupations)]

    def _first_rounds(self, fields: list[_Field]) -> list[SmallCI]:
        """Two rounds for the starts from the promising fields, for as many as half the effort allows."""
        if len(fields) > 1:
            energies = self._each([f.rotation for f in fields], [partial(self._energy, f) for f in fields])
            fields = [fields[n] for n in np.argsort(energies, kind="stable") if energies[n] < min(energies) + _WINDOW]
        kinds = [_STARTS if self._effort and self._keeps_symmetry(f.rotation) else _PLAIN_STARTS for f in fields]
        starts = [(own[n], field) for n in range(2) for own, field in zip(kinds, fields, strict=True)]
        spent = np.cumsum([3 * self._cost(field.rotation) for _, field in starts])
        starts = starts[: max(1, int(np.sum(spent < 0.5 * self._effort)))]
        self._tell(f"the first rounds of {len(starts)} starts")
        tasks = [partial(self._start, words + field.name, turn, field) for (words, turn), field in starts]
        return self._each([field.rotation for _, field in starts], tasks) if starts else []

    def _energy(self, field: _Field, team: "World") -> float:
        """Infinite if it leads to another irrep, so that it crowds out no field that leads to the right one."""
        found = self._solver(team, field.rotation).begin("", field.rotation, field.occupations[None])
        return found.energy if self._has_the_irrep(found) else np.inf

    def _start(self, origin: str, turn: Callable[..., NDArray[Any]] | None, field: _Field, team: "World") -> SmallCI:
        solver, rotation = self._solver(team, field.rotation), field.rotation
        if turn:
            rotation = team.on_root(lambda: turn(self._factors(field.rotation), field.rotation, field.occupations))
        return solver.improved(solver.begin(origin, rotation, field.occupations[None]), 2 if self._effort else 0)

    def _finalists(self, found: list[SmallCI]) -> list[SmallCI]:
        """The lowest after some more rounds. One of them keeps the symmetry, in case the others lose the irrep."""
        found = sorted(found, key=lambda ci: ci.energy)
        for ci in found:
            self._log.note(f"  {ci.energy:.5f} from {ci.origin}")
        symmetric = [ci for ci in found if self._keeps_symmetry(ci.basis.rotation)]
        found = list(dict.fromkeys(found[: _FINALISTS - 1] + symmetric[:1] + found))[:_FINALISTS]
        if len(found) < 2 or not (rounds := self._rounds(6, 0.2, found)):
            return found
        self._tell(f"{rounds} more rounds of the best {len(found)} starts")
        return self._each([ci.basis.rotation for ci in found], [partial(self._further, ci, rounds) for ci in found])

    def _further(self, ci: SmallCI, rounds: int, team: "World") -> SmallCI:
        """More rounds; then the order is found again, which may open the way to yet more."""
        solver = self._solver(team, ci.basis.rotation)
        best = solver.improved(ci, rounds)
        is_worth_it = self._cost(ci.basis.rotation) < _CHEAP * self._effort or _shells(ci.occupations) >= FEWEST_SHELLS
        if is_worth_it and (other := solver.reordered(best)):
            other = solver.improved(other, rounds)
            return other if other.beats(best) else best
        return best

    def _cheapest(self, given: SmallCI, found: list[SmallCI]) -> tuple[SmallCI, float]:
        """The one whose walk should cost least, and the PT2 energy of the lowest one."""
        if not (found or self._effort):
            return given, 0.0
        self._tell("comparing the costs of their walks")
        found = self._world.on_root(lambda: [ci for ci in found if self._has_the_irrep(ci)])
        if not (found and self._places) or self._places.show_in(given.basis):
            found = [given, *found]
        lowest = min(found, key=lambda ci: ci.energy)

        def measure(method: Callable[[Solver, SmallCI], float], each: list[SmallCI]) -> list[float]:
            tasks = [lambda team, ci=ci: method(self._solver(team, ci.basis.rotation), ci) for ci in each]
            return self._each([ci.basis.rotation for ci in each], tasks)

        (pt2_energy,) = measure(Solver.pt2_energy, [lowest])
        if len(found := [ci for ci in found if ci.energy - lowest.energy < _HOPELESS * pt2_energy]) == 1:
            return lowest, pt2_energy
        time_steps = measure(Solver.time_step, found)
        costs = []
        for ci, time_step in zip(found, time_steps, strict=True):
            handicap = _FOR_A_ROTATION if self._keeps_symmetry(ci.basis.rotation) else _FOR_A_SYMMETRY
            costs.append((ci.energy - lowest.energy + pt2_energy) ** 2 / time_step * (1 if ci is given else handicap))
            self._log.info(f"  {ci.energy:.5f}, with a time step of {time_step:.2g}, from {ci.origin}")
        return found[int(np.argmin(costs))], pt2_energy

    def _has_the_irrep(self, ci: SmallCI) -> bool:
        """Whether the state in these orbitals is clearly of the wanted irrep, judged by its leading configuration.

        If it were not, the walk could fall to a lower state of another irrep, which the orbitals no longer keep apart.
        """
        if not ci.basis.mixes(self._given.irreps):
            return True
        vector = ci.csfs, ci.coefficients
        weights = irrep_weights(self._given.irreps, ci.basis, ci.coupling, self._state.two_s, *vector)
        weight = weights.max() if self._state.irrep is None else weights[self._state.irrep]
        return bool(weight > _PURE and np.square(leading_part(*vector)).sum() > 2 * (1 - weight))

    def _like_the_source(self, basis: OrbitalBasis) -> OrbitalBasis:
        """The same orbitals in the same order, each numbered as the orbital of the source that is most like it."""
        if basis.rotation is None:
            return basis
        labels = self._labels(basis.rotation)
        alike = (labels[:, None] == labels) & same_group(self._given.tables.space.gas, len(labels))
        columns = linear_sum_assignment(basis.rotation**2 + 2 * alike, maximize=True)[1]
        order = np.argsort(columns)[list(basis.order)]
        return replace(basis, order=tuple(order.tolist()), rotation=np.ascontiguousarray(basis.rotation[:, columns]))

    def _keeps_symmetry(self, rotation: NDArray[Any] | None) -> bool:
        return bool((self._labels(rotation) == self._given.sectors).all())


def _shells(occupations: NDArray[Any]) -> int:
    return int(np.count_nonzero(occupations == 1))
