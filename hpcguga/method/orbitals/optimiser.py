"""What all optimisations of a state's orbitals have in common: the effort they may spend, and the ranks they share.

The effort follows from the number of walkers, and never from a clock. The ranks of a node share out the starts.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpcguga.method.guga.tables import BYTES_PER_INTEGRAL, Tables
from hpcguga.method.hamiltonian.arrangement import Hamiltonian
from hpcguga.method.hamiltonian.rotation import count_integrals, merged
from hpcguga.method.orbitals.factors import Factors
from hpcguga.method.orbitals.node_tasks import deal_out
from hpcguga.method.orbitals.small_ci import SmallCI, Solver
from hpcguga.method.states.state import State

if TYPE_CHECKING:
    from hpcguga.machinery.output import Log
    from hpcguga.machinery.world import World

T = TypeVar("T")
# Effort counts in steps of one walker. A round takes a fixed part, and a part for each integral.
_STEPS_PER_WALKER, _LEAST_EFFORT, _ROUND, _PER_INTEGRAL = 2500, 1e7, 1e6, 10
_WORTH_A_TEAM = 15_000  # integrals: with fewer, rows are so short that a team's ranks would mostly wait for each other
MOST_ROUNDS = 20


class Optimiser:
    """`walkers` sets the effort, and with 0 nothing is optimised."""

    def __init__(self, world: "World", state: State, given: Hamiltonian, walkers: int, log: "Log") -> None:
        self._world, self._state, self._given, self._log = world, state, given, log
        self._effort = max(_LEAST_EFFORT, _STEPS_PER_WALKER * walkers) if walkers else 0.0
        self._made_factors: dict[bytes, Factors] = {}
        self._latest: dict[str, Tables] = {}

    def _tell(self, task: str) -> None:
        self._log.activity = f"choosing the orbitals of '{self._state.name}': {task}"

    def _labels(self, rotation: NDArray[Any] | None) -> NDArray[np.uint64]:
        """The symmetry labels that are left to the orbitals after a rotation."""
        return merged(self._given.sectors, self._given.sectors, rotation)

    def _factors(self, rotation: NDArray[Any] | None) -> Factors:
        """Those in which the orbitals that this rotation mixes may mix."""
        labels = self._labels(rotation)
        if (key := labels.tobytes()) not in self._made_factors:
            self._made_factors[key] = Factors(self._state.system.integrals, labels)
        return self._made_factors[key]

    def _solver(self, team: "World", rotation: NDArray[Any] | None) -> Solver:
        return Solver(team, self._state, self._given, partial(self._factors, rotation), self._latest)

    def _cost(self, rotation: NDArray[Any] | None) -> float:
        """The effort of one round in such orbitals."""
        return _ROUND + _PER_INTEGRAL * count_integrals(self._labels(rotation))

    def _rounds(self, most: int, share: float, found: list[SmallCI]) -> int:
        """How many rounds for each of these a share of the effort pays for."""
        return min(most, int(share * self._effort / sum(self._cost(ci.basis.rotation) for ci in found)))

    def _each(self, rotations: Sequence[NDArray[Any] | None], tasks: Sequence[Callable[["World"], T]]) -> list[T]:
        """The results of tasks in such orbitals."""
        irreps, known = self._given.irreps, len(self._state.system.integrals.keys)
        integrals = max(known if own is None else count_integrals(merged(irreps, irreps, own)) for own in rotations)
        remedy = "Give [system] " + ("optimise_orbitals = false." if self._effort else 'orbital_order = "file".')
        shared = integrals > _WORTH_A_TEAM or self._state.system.is_lattice
        return deal_out(self._world, tasks, 2 * BYTES_PER_INTEGRAL * integrals, shared, remedy)
