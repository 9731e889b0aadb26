"""The end of a step on one replica: annihilation, death and the rounding of small amplitudes.

    c_i ← c_i + [s_i − τ (H_ii − S) c_i] / max(1, τ (H_ii − E))

Here s_i is the sum of the accepted spawns, S the shift and E a fixed estimate of the energy. The divisor leaves the
fixed point (H − S) c = 0 as it is, and keeps the step stable for core-excited CSFs, however high they lie.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.jit import inline, kernel
from hpcguga.compiler.native import blend, index, prefetch
from hpcguga.compiler.random import mix, uniform
from hpcguga.guga.csf import Record, csf_hash, hi_of, lo_of
from hpcguga.guga.elements import diagonal
from hpcguga.guga.exchange import Shells
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.matrix import diagonals, workspace
from hpcguga.walkers.store import ONE, Store
from hpcguga.walkers.table import BORN, END, FREE, Table, unindex

_LARGEST = 2.0**61


class Settler:
    """Applies the spawns and the diagonal of H to one store."""

    def __init__(self, tables: Tables, store: Store) -> None:
        self._tables, self._store, self._shells = tables, store, workspace(store.width).shells
        self._diagonals = store.column(np.float64)
        self._diagonals.values[: len(store.slots)] = diagonals(tables, store.slots)

    def settle(self, spawns: NDArray[Any], tau: float, shift: float, energy: float, key: np.uint64) -> tuple[int, int]:
        """Returns the sum of |amplitude|, and the number of occupied CSFs."""
        self._store.add(spawns)
        _admit(self._tables, self._shells, self._store.table, self._diagonals.values, key)
        return _settle(self._store.table, self._diagonals.values, tau, shift, energy, key)


@inline
def _luck(walker: Record, key: np.uint64) -> float:
    return uniform(mix(csf_hash(lo_of(walker), hi_of(walker)) ^ key))


@kernel
def _admit(tables: Tables, shells: Shells, table: Table, energies: NDArray[np.float64], key: np.uint64) -> None:
    """Drop the new CSFs that rounding will empty whatever their divisor, and find H_ii for the others."""
    counts, admitted, freed = table.counts, 0, table.counts[FREE]
    for n in range(counts[BORN]):
        prefetch(table.slots, table.born[index(min(n + 16, counts[BORN] - 1))])
        slot = table.born[index(admitted)] = table.free[index(counts[FREE])] = table.born[n]
        walker = table.slots[slot]
        stays = _luck(walker, key) * ONE < abs(walker.incoming)
        walker.incoming *= stays
        admitted += stays
        counts[FREE] += not stays
    counts[BORN] = admitted
    unindex(table, freed)
    for slot in table.born[:admitted]:
        energies[slot] = diagonal(tables, shells, lo_of(table.slots[slot]), hi_of(table.slots[slot]))


@kernel
def _settle(
    table: Table, energies: NDArray[np.float64], tau: float, shift: float, energy: float, key: np.uint64
) -> tuple[int, int]:
    """An amplitude below one walker becomes one walker or none; a larger one, a whole number of units."""
    population, free, freed = 0, table.counts[FREE], table.counts[FREE]
    for slot in range(table.counts[END]):
        walker = table.slots[slot]
        old, u = walker.amplitude, _luck(walker, key)
        new = old + (walker.incoming - tau * (energies[slot] - shift) * old) / max(1.0, tau * (energies[slot] - energy))
        size = min(abs(new), _LARGEST)
        size = blend(size < ONE, blend(u * ONE < size, ONE, 0.0), np.floor(size + u))
        table.free[index(free)] = slot
        free += (size == 0.0) & (old | walker.incoming != 0)
        walker.amplitude, walker.incoming = int(np.copysign(size, new)), 0
        population += int(size)
    table.counts[FREE] = free
    unindex(table, freed)
    return population, table.counts[END] - free
