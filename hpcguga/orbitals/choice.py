"""Choosing the basis in which a state is most compact.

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

from hpcguga.guga.csf import occupations_of
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.arrangement import Hamiltonian, arranged
from hpcguga.hamiltonian.basis import MOST_ROTATED, OrbitalBasis
from hpcguga.orbitals.ordering import propose_orders
from hpcguga.orbitals.relaxation import MeanField, Relaxed
from hpcguga.selected_ci.seeds import couplings_of, high_spin_csfs, lowest_csfs, parallel_occupations, some_csfs
from hpcguga.selected_ci.selection import Selection
from hpcguga.states.state import State

if TYPE_CHECKING:
    from hpcguga.world import World

_SMALL_SPACE = 2000  # CSFs: the trial function holds them all
_SIZE, _TERMS = 300, 3e6  # the most of a selected CI
_PENALTY, _CLEARLY = 0.2, 0.03  # of the second-order energy: for rows that are e times as long, and for any change
_FEWEST_SHELLS = 4  # with fewer open ones, the order hardly matters
_LEAST_GAIN, _WINDOW = 5e-3, 0.05  # hartree: what relaxing must gain, and how near the lowest CSF it must come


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
    if state.space().size(state.irrep) <= _SMALL_SPACE:
        return plain.basis
    starts, relaxed = world.on_root(partial(_survey, state, plain))
    most_open = starts[np.count_nonzero(starts == 1, axis=1).argmax()]
    orders = world.on_root(partial(_orders, plain.tables, most_open))
    if len(orders) == 1 and not relaxed:
        return OrbitalBasis(orders[0])
    contest = _Contest(world, state, plain)
    contest.enter(None, starts, orders)
    for found in relaxed:
        with _tables(world, state, plain, OrbitalBasis(plain.basis.order, found.rotation)) as tables:
            orders = world.on_root(partial(_orders, tables, found.occupations))
        shells = plain.irreps[found.occupations == 1]
        fits = len(shells) >= state.two_s and state.irrep in (None, np.bitwise_xor.reduce(shells))
        contest.enter(found.rotation, found.occupations[None] if fits else starts, orders)
    return contest.winner()


@contextlib.contextmanager
def _tables(world: "World", state: State, plain: Hamiltonian, basis: OrbitalBasis) -> Iterator[Tables]:
    """Those of a basis, for a while."""
    own = world.once_per_node(partial(arranged, state.system.integrals, basis)) if basis.key else plain
    yield own.tables
    if own is not plain:
        world.free(own)


def _survey(state: State, plain: Hamiltonian) -> tuple[NDArray[Any], list[Relaxed]]:
    """Rows of occupations that the state may have, and the promising minima that relaxing such ones leads to."""
    tables, labels = plain.tables, plain.sectors
    low = lowest_csfs(tables, labels, some_csfs(state, state.space()), size=4)
    high = high_spin_csfs(tables, labels, np.concatenate([pool[:1] for pool in low.values()]))
    own_low, own_high = ([p[:1] for s, p in pools.items() if state.irrep in (None, s & 7)] for pools in (low, high))
    starts = occupations_of(np.concatenate(own_low[:3] + own_high[:2]), state.orbitals)
    minima: list[Relaxed] = []
    if state.may_relax and state.orbitals <= MOST_ROTATED:
        field = MeanField(state.system.integrals, labels)
        # A stretched bond has its best orbitals with all shells open, and that occupation may be of another irrep.
        parallel = [parallel_occupations(tables, starts[0], exaggerate) for exaggerate in (False, True)]
        for found in sorted(map(field.relax, np.unique([starts[0], *parallel], axis=0)), key=lambda x: x.energy):
            is_new = not minima or found.energy > minima[-1].energy + _LEAST_GAIN
            if is_new and found.gain > _LEAST_GAIN and found.energy < own_low[0]["energy"][0] + _WINDOW:
                minima.append(found)
    return np.unique(starts, axis=0), minima


def _orders(tables: Tables, occupations: NDArray[Any]) -> list[tuple[int, ...]]:
    if np.count_nonzero(occupations == 1) < _FEWEST_SHELLS:
        return [tuple(range(len(occupations)))]
    return propose_orders(tables, occupations)
