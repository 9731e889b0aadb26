"""The spawning step of one replica: an unbiased sample of −τ Σ_i H_ji c_i over the off-diagonal elements."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.jit import inline, kernel, routine
from hpcguga.compiler.native import blend, index, signed
from hpcguga.compiler.random import random_bits, uniform
from hpcguga.compiler.vectors import load8, store
from hpcguga.excitation.batch import BATCH, SPARE, Batch, make_batch
from hpcguga.excitation.batched import generate_batch
from hpcguga.excitation.heat_bath import TOTALS, HeatBath, sum_weights
from hpcguga.fciqmc.time_step import BINS, bin_of
from hpcguga.guga.csf import Record, csf_hash, hi_of, lo_of, put_csf
from hpcguga.guga.rows import fill_row, row_dtype
from hpcguga.guga.scratch import Scratch
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.matrix import workspace
from hpcguga.walkers.buffer import SpawnBuffer
from hpcguga.walkers.store import ONE, Store
from hpcguga.walkers.table import Table, slot_of

# A CSF with this many walkers sends out its whole row instead of drawing, if the row has at most so many entries a
# walker. That is cheaper and has less noise, and it bounds the work of the ranks that hold the heaviest CSFs.
HEAVY, ENTRIES_PER_WALKER = 128, 3
_LARGEST_SPAWN = 2.0**59  # so far above any population that the run is stopped for it, and still within 64 bits

# `row_at_least` only saves trying a row that is known to be too long. A `favoured` CSF is an initiator at any size.
_PARENT = np.dtype([*TOTALS, ("row_at_least", "u4"), ("favoured", "u4")])
_AHEAD = 8  # orders that are written for every CSF, needed or not: cheaper than a jump
_FIRST_ORDERS = np.arange(_AHEAD, dtype=np.uint64) << np.uint64(32)


class Rule(NamedTuple):
    """Amounts are in units of the amplitude, ONE to a walker."""

    tau: float
    cutoff: float  # smaller spawns become this or nothing; even
    initiator: int  # a CSF with a larger amplitude may occupy empty ones
    heavy: int  # from this amplitude on, a whole row is tried
    thinning: int = 0  # the draws of a CSF are halved this many times, down to one


class Spawner:
    """Spawns from one store."""

    def __init__(self, tables: Tables, weights: HeatBath, walkers: Store) -> None:
        self._store, self._weights = walkers, weights
        self._parents = walkers.column(_PARENT)
        self._fixed = (
            tables,
            weights,
            workspace(walkers.width),
            make_batch(walkers.width),
            np.zeros(BATCH + _AHEAD, np.uint64),
        )
        self._row_dtype, self._weighed, self._favoured = row_dtype(walkers.width), False, Store(walkers.width)

    def favour(self, csfs: Store) -> None:
        """From now on, these CSFs are initiators whenever they are occupied."""
        self._favoured, self._weighed = csfs, False

    def rehearse(self, rule: Rule, mail: SpawnBuffer) -> None:
        """While the store is empty: load the kernels, so that the first step takes no longer than the others."""
        self.spawn(rule, np.uint64(0), mail, np.zeros(BINS, np.int64))
        self._weighed = False

    def spawn(self, rule: Rule, key: np.uint64, mail: SpawnBuffer, ratios: NDArray[np.int64]) -> None:
        """Post this step's spawns, and count the draws in the histogram `ratios`."""
        slots, parents = self._store.slots, self._parents.values
        new = self._store.born if self._weighed else np.arange(len(slots), dtype="u4")
        _weigh(self._weights, self._favoured.table, slots, new, parents)
        self._weighed, done, wanted = True, 0, 1
        while wanted:
            mail.make_room(wanted)
            buffers = mail.buffer, mail.buffer.view(self._row_dtype), mail.filled
            done, mail.filled, wanted = _spawn(*self._fixed, rule, key, slots, parents, done, *buffers, ratios)


@kernel
def _weigh(weights: HeatBath, favoured: Table, slots: NDArray, new: NDArray[np.uint32], parents: NDArray) -> None:
    for slot in new:
        sum_weights(weights, lo_of(slots[slot]), hi_of(slots[slot]), parents[slot])
        parents[slot].row_at_least, parents[slot].favoured = 0, slot_of(favoured, slots[slot]) >= 0


@inline
def _is_initiator(rule: Rule, amplitude: int, parent: Record) -> int:
    return int(abs(amplitude) > rule.initiator) | signed(parent.favoured)


@inline
def _post(rule: Rule, child: Record, amount: float, initiator: int, bits: np.uint64, spawn: Record) -> bool:
    """Round without bias, to the cut-off or to an even amplitude; returns whether anything is left."""
    size, u = min(abs(amount), _LARGEST_SPAWN), uniform(bits)
    size = blend(size < rule.cutoff, blend(u * rule.cutoff < size, rule.cutoff, 0.0), 2.0 * np.floor(0.5 * size + u))
    put_csf(spawn, lo_of(child), hi_of(child))
    spawn.amplitude = int(np.copysign(size, amount)) + initiator
    return size > 0.0


@inline
def _number_of_draws(rule: Rule, size: int) -> int:
    """One a walker on average. Any rule gives the right mean, so the amplitude's own last digits do the rounding."""
    return max((size + ((size & ONE - 1) * 0x9E3779 & ONE - 1)) // ONE >> rule.thinning, size > 0)


@routine
def _spawn_batch(
    tables: Tables,
    weights: HeatBath,
    work: Scratch,
    batch: Batch,
    orders: NDArray[np.uint64],
    size: int,
    rule: Rule,
    key: np.uint64,
    slots: NDArray[Any],
    parents: NDArray[Any],
    out: NDArray[Any],
    filled: int,
    ratios: NDArray[np.int64],
) -> int:
    """An order is a slot, and above it the number of the draw among those of that slot."""
    for n in range(size):
        slot, drawn = orders[n] & np.uint64(0xFFFFFFFF), batch.draws[n]
        lo, hi, parent = lo_of(slots[slot]), hi_of(slots[slot]), parents[slot]
        put_csf(drawn, lo, hi)
        drawn.doubles, drawn.singles, drawn.flips = parent.doubles, parent.singles, parent.flips
        drawn.heaviest_pair = parent.heaviest_pair
        drawn.key = random_bits(csf_hash(lo, hi) ^ key, signed(orders[n] >> np.uint64(32)))
    generate_batch(tables, weights, work, batch, size)
    for n in range(size):
        slot, drawn = orders[n] & np.uint64(0xFFFFFFFF), batch.draws[n]
        amplitude = slots[slot].amplitude
        ratio = blend(drawn.value != 0.0, drawn.value / drawn.chance, 0.0)
        ratios[bin_of(abs(ratio))] += 1
        amount = -rule.tau * amplitude / _number_of_draws(rule, abs(amplitude)) * ratio
        initiator = _is_initiator(rule, amplitude, parents[slot])
        filled += _post(rule, drawn, amount, initiator, random_bits(drawn.key, SPARE), out[index(filled)])
    return filled


@inline
def _post_row(
    rule: Rule, key: np.uint64, walker: Record, parent: Record, row: NDArray, out: NDArray, filled: int
) -> int:
    """The row may lie in `out` itself, from `filled` on."""
    key, initiator = csf_hash(lo_of(walker), hi_of(walker)) ^ key, _is_initiator(rule, walker.amplitude, parent)
    for n in range(len(row)):
        amount = -rule.tau * walker.amplitude * row[n].value
        filled += _post(rule, row[n], amount, initiator, random_bits(key, n), out[index(filled)])
    return filled


@kernel
def _spawn(
    tables: Tables,
    weights: HeatBath,
    work: Scratch,
    batch: Batch,
    orders: NDArray[np.uint64],
    rule: Rule,
    key: np.uint64,
    slots: NDArray[Any],
    parents: NDArray[Any],
    start: int,
    out: NDArray[Any],
    out_as_row: NDArray[Any],
    filled: int,
    ratios: NDArray[np.int64],
) -> tuple[int, int, int]:
    """Spawn from the slots from `start` on.

    Returns the slot at which it stopped, how much of `out` is filled, and how much room it needs to go on, or 0.
    """
    pending, slot, wanted, ordered = 0, start, 0, 0
    while True:
        room = len(out) - filled - BATCH
        while slot < len(slots) and pending < BATCH:
            walker = slots[index(slot)]
            size = abs(walker.amplitude)
            draws = _number_of_draws(rule, size)
            store(orders, pending, load8(_FIRST_ORDERS, 0) + (ordered << 32 | slot))
            if draws <= min(_AHEAD, BATCH - pending, room) and ordered == 0:
                pending, slot = pending + draws, slot + 1
                continue
            longest = ENTRIES_PER_WALKER * (size // ONE)
            if size >= rule.heavy and ordered == 0 and parents[slot].row_at_least <= longest:
                row = out_as_row[filled : filled + max(0, min(2 * longest, room))]
                parents[slot].row_at_least = length = fill_row(tables, work, lo_of(walker), hi_of(walker), row)
                if length == len(row) <= longest:
                    wanted = 2 * len(row) + 4 * BATCH
                    break
                if length <= longest:
                    filled, draws = _post_row(rule, key, walker, parents[slot], row[:length], out, filled), 0
                    room = len(out) - filled - BATCH
            if draws > room and ordered == 0:
                wanted = draws + 4 * BATCH
                break
            taken = min(draws - ordered, _AHEAD, BATCH - pending)
            pending, ordered = pending + taken, ordered + taken
            if ordered == draws:
                slot, ordered = slot + 1, 0
        filled = _spawn_batch(
            tables, weights, work, batch, orders, pending, rule, key, slots, parents, out, filled, ratios
        )
        pending = 0
        if wanted or slot == len(slots):
            return slot, filled, wanted
