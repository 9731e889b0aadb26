"""Choosing among the source's orbitals and those of mean fields, in several orders, where none are optimised.

Each basis that is proposed gets a small selected CI of the same size. The lowest energy wins, with a penalty for long
rows, which shorten the time step. The source's own orbitals stay unless another basis is clearly better.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.arrangement import Hamiltonian, arranged
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.orbitals.ordering import likely_orders
from hpcguga.orbitals.relaxation import MOST_DENSE
from hpcguga.orbitals.survey import fits, survey
from hpcguga.selected_ci.seeds import couplings_of
from hpcguga.selected_ci.selection import Selection
from hpcguga.states.state import State

if TYPE_CHECKING:
    from hpcguga.world import World

_SIZE, _TERMS = 300, 3e6  # the most of a selected CI
_PENALTY, _CLEARLY = 0.2, 0.03  # of the second-order energy: for rows that are e times as long, and for any change


@dataclass(frozen=True)
class _Entry:
    basis: OrbitalBasis
    energy: float = math.inf
    left: float = 0.0  # the size of the second-order energy
    size: int = _SIZE
    row_length: float = 1.0


class _Contest:
    """Collective. The first selected CI sets the size of the others."""

    def __init__(self, world: "World", state: State, plain: Hamiltonian) -> None:
        self._world, self._state, self._plain = world, state, plain
        self._entries: list[_Entry] = []

    def enter(self, rotation: NDArray[Any] | None, starts: NDArray[Any], orders: list[tuple[int, ...]]) -> None:
        """`starts` are rows of occupations."""
        world, state = self._world, self._state
        for basis in (OrbitalBasis(order, rotation) for order in orders):
            size, terms = (self._entries[0].size, 2 * _TERMS) if self._entries else (_SIZE, _TERMS)
            pool = np.concatenate([couplings_of(row[list(basis.order)], state.two_s, state.width) for row in starts])
            with _tables(world, state, self._plain, basis) as tables:
                found, connected = Selection(world, tables, terms).sketch(pool, size)
            if connected is None:
                self._entries.append(_Entry(basis))
            else:
                size, left = len(connected.vector), -found.second_order
                self._entries.append(_Entry(basis, connected.energy, left, size, connected.terms / size))

    def winner(self) -> OrbitalBasis:
        def score(entry: _Entry) -> float:
            longer = math.log(entry.row_length / min(self._entries, key=lambda other: other.energy).row_length)
            return entry.energy + entry.left * (_PENALTY * longer + _CLEARLY * bool(entry.basis.key))

        return min(self._entries, key=score).basis


def choose_basis(world: "World", state: State, plain: Hamiltonian) -> OrbitalBasis:
    """`plain` is the state's Hamiltonian in the source's own orbitals. Collective."""
    starts, relaxed = world.on_root(partial(survey, state, plain, state.may_relax and state.orbitals <= MOST_DENSE))
    most_open = starts[np.count_nonzero(starts == 1, axis=1).argmax()]
    orders = world.on_root(partial(likely_orders, plain.tables, most_open))
    if len(orders) == 1 and not relaxed:
        return OrbitalBasis(orders[0])
    contest = _Contest(world, state, plain)
    contest.enter(None, starts, orders)
    for found in relaxed:
        with _tables(world, state, plain, OrbitalBasis(plain.basis.order, found.rotation)) as tables:
            orders = world.on_root(partial(likely_orders, tables, found.occupations))
        contest.enter(
            found.rotation,
            found.occupations[None] if fits(state, found.rotation, found.occupations) else starts,
            orders,
        )
    return contest.winner()


@contextlib.contextmanager
def _tables(world: "World", state: State, plain: Hamiltonian, basis: OrbitalBasis) -> Iterator[Tables]:
    """Those of a basis, for a while."""
    own = world.once_per_node(partial(arranged, state.system.integrals, basis)) if basis.key else plain
    yield own.tables
    if own is not plain:
        world.free(own)
