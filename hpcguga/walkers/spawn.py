"""The spawning step of one replica: an unbiased sample of −τ Σ_i H_ji c_i over the off-diagonal elements."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.chain import index
from hpcguga.guga.csf import Record, csf_hash, hi_of, lo_of, put_csf
from hpcguga.guga.draws import BATCH, SPARE, Batch, draw_batch, make_batch
from hpcguga.guga.native import blend
from hpcguga.guga.random import random_bits, round_randomly, uniform
from hpcguga.guga.rows import fill_row, row_dtype
from hpcguga.guga.tables import Tables
from hpcguga.guga.weights import TOTALS, Weights, sum_weights
from hpcguga.guga.workspace import Workspace, workspace
from hpcguga.jit import inline, kernel, routine
from hpcguga.walkers.mail import Mail
from hpcguga.walkers.ratios import BINS, bin_of
from hpcguga.walkers.store import ONE, Store

# A CSF with this many walkers sends out its whole row instead of drawing, if the row has at most so many entries a
# walker. That is cheaper and has less noise, and it bounds the work of the ranks that hold the heaviest CSFs.
HEAVY, ENTRIES_PER_WALKER = 128, 3
_LARGEST_SPAWN = 2.0**59  # so far above any population that the run is stopped for it, and still within 64 bits

_PARENT = np.dtype([*TOTALS, ("row_at_least", "u4")])  # the last only saves trying a row that is known to be too long
_SOURCE = np.dtype([("factor", "f8"), ("initiator", "i8")])


class Rule(NamedTuple):
    """Amounts are in units of the amplitude, ONE to a walker."""

    tau: float
    cutoff: float  # smaller spawns become this or nothing; even
    initiator: int  # a CSF with a larger amplitude may occupy empty ones
    heavy: int


class Spawner:
    """Spawns from one store."""

    def __init__(self, tables: Tables, weights: Weights, store: Store) -> None:
        self._store, self._weights = store, weights
        self._parents = store.column(_PARENT)
        self._fixed = tables, weights, workspace(store.width), make_batch(store.width), np.zeros(BATCH, _SOURCE)
        self._row_dtype, self._weighed = row_dtype(store.width), False

    def rehearse(self, rule: Rule, mail: Mail) -> None:
        """While the store is empty: load the kernels, so that the first step takes no longer than the others."""
        self.spawn(rule, np.uint64(0), mail, np.zeros(BINS, np.int64))
        self._weighed = False

    def spawn(self, rule: Rule, key: np.uint64, mail: Mail, ratios: NDArray[np.int64]) -> None:
        """Post this step's spawns, and count the draws in the histogram `ratios`."""
        slots, parents = self._store.slots, self._parents.values
        _weigh(self._weights, slots, self._store.born if self._weighed else np.arange(len(slots), dtype="u4"), parents)
        self._weighed, done, wanted = True, 0, 1
        while wanted:
            mail.make_room(wanted)
            buffers = mail.buffer, mail.buffer.view(self._row_dtype), mail.filled
            done, mail.filled, wanted = _spawn(*self._fixed, rule, key, slots, parents, done, *buffers, ratios)


@kernel
def _weigh(weights: Weights, slots: NDArray[Any], new: NDArray[np.uint32], parents: NDArray[Any]) -> None:
    for slot in new:
        sum_weights(weights, lo_of(slots[slot]), hi_of(slots[slot]), parents[slot])
        parents[slot].row_at_least = 0


@inline
def _post(rule: Rule, child: Record, amount: float, initiator: int, bits: np.uint64, spawn: Record) -> bool:
    """Round without bias, to the cut-off or to an even amplitude; returns whether anything is left."""
    size, u = min(abs(amount), _LARGEST_SPAWN), uniform(bits)
    size = blend(size < rule.cutoff, blend(u * rule.cutoff < size, rule.cutoff, 0.0), 2.0 * np.floor(0.5 * size + u))
    put_csf(spawn, lo_of(child), hi_of(child))
    spawn.amplitude = int(np.copysign(size, amount)) + initiator
    return size > 0.0


@routine
def _post_batch(
    rule: Rule, batch: Batch, sources: NDArray[Any], size: int, out: NDArray[Any], filled: int, ratios: NDArray[Any]
) -> int:
    for n in range(size):
        drawn = batch.draws[n]
        ratio = blend(drawn.value != 0.0, drawn.value / drawn.chance, 0.0)
        ratios[bin_of(abs(ratio))] += 1
        bits = random_bits(drawn.key, SPARE)
        filled += _post(rule, drawn, sources[n].factor * ratio, sources[n].initiator, bits, out[index(filled)])
    return filled


@kernel
def _spawn(
    tables: Tables,
    weights: Weights,
    work: Workspace,
    batch: Batch,
    sources: NDArray[Any],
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
    """Spawn from the slots from `start` on, with on average one draw a walker.

    Returns the slot at which it stopped, how much of `out` is filled, and how much room it needs to go on, or 0.
    """
    pending, slot, wanted = 0, start, 0
    while slot < len(slots):
        walker, parent = slots[index(slot)], parents[index(slot)]
        lo, hi, size = lo_of(walker), hi_of(walker), abs(walker.amplitude)
        own_key, initiator = csf_hash(lo, hi) ^ key, int(size > rule.initiator)
        draws, room = round_randomly(size / ONE, random_bits(own_key, 0)), len(out) - filled - BATCH
        longest = ENTRIES_PER_WALKER * (size // ONE)
        if size >= rule.heavy and parent.row_at_least <= longest:
            tried = max(0, min(2 * longest, room))
            length = fill_row(tables, work, lo, hi, out_as_row[filled : filled + tried])
            parent.row_at_least = length
            if length == tried <= longest:
                wanted = 2 * tried + 4 * BATCH
                break
            if length <= longest:
                first, draws = filled, 0
                for n in range(length):
                    child, bits = out_as_row[index(first + n)], random_bits(own_key, 1 + n)
                    amount = -rule.tau * walker.amplitude * child.value
                    filled += _post(rule, child, amount, initiator, bits, out[index(filled)])
        if draws > room:
            wanted = draws + 4 * BATCH
            break
        for n in range(draws):
            drawn = batch.draws[index(pending)]
            put_csf(drawn, lo, hi)
            drawn.doubles, drawn.singles, drawn.flips = parent.doubles, parent.singles, parent.flips
            drawn.heaviest_pair, drawn.key = parent.heaviest_pair, random_bits(own_key, 1 + n)
            source = sources[index(pending)]
            source.factor, source.initiator = -rule.tau * walker.amplitude / draws, initiator
            pending += 1
            if pending == BATCH:
                draw_batch(tables, weights, work, batch, pending)
                pending, filled = 0, _post_batch(rule, batch, sources, pending, out, filled, ratios)
        slot += 1
    draw_batch(tables, weights, work, batch, pending)
    return slot, _post_batch(rule, batch, sources, pending, out, filled, ratios), wanted
