"""The spin part of short double excitations, remembered by pattern.

The amplitudes of the two channels depend only on the ket's steps on the active orbitals and on b below them, not on
which orbitals those are. Whether the memo or the chain is used depends on the pattern alone, never on what happens
to be remembered, so forgetting changes no result.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.bits import count, deposit, extract
from hpcguga.guga.chain import Chain, Segments, Sites, index, next_bra, start_search
from hpcguga.guga.csf import hi_of
from hpcguga.guga.excitations import lay_out_double
from hpcguga.guga.native import Bits
from hpcguga.guga.segments import LEVEL
from hpcguga.jit import inline, routine

LONGEST = 10  # active orbitals
_SLOT_BITS, _ENTRIES = 18, 1 << 21
_MOST_BRAS = 1 << LONGEST


class Memo(NamedTuple):
    """A hash table of patterns, each with a run of bras. Memory that was never written costs nothing."""

    slots: NDArray[Any]
    bras: NDArray[Any]  # `downs` has a bit for each active orbital
    used: NDArray[np.int64]  # slots and bras


def make_memo() -> Memo:
    slots = np.zeros(1 << _SLOT_BITS, [("pattern", "i8"), ("start", "u4"), ("count", "u4")])
    return Memo(slots, np.zeros(_ENTRIES, [("a", "f8"), ("b", "f8"), ("downs", "i8")]), np.zeros(2, np.int64))


@inline
def pattern_of(lo: Bits, hi: Bits, ends: Bits, active: Bits, b: int) -> int:
    """A name for all that the amplitudes depend on. It is never zero."""
    steps = extract(lo & ~hi, active) << LONGEST | extract(hi & ~lo, active)
    return ((b + 1) << LONGEST | extract(ends, active)) << 2 * LONGEST | steps


@inline
def home_slot(pattern: int) -> np.uint64:
    return index(pattern) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - _SLOT_BITS)


@inline
def make_room(memo: Memo, patterns: int) -> None:
    """Forget everything unless this many new patterns surely fit. Until the next call, slots stay valid."""
    if 2 * (memo.used[0] + patterns) > len(memo.slots) or memo.used[1] + patterns * _MOST_BRAS > len(memo.bras):
        for slot in range(len(memo.slots)):
            memo.slots[slot].pattern = 0
        memo.used[0] = memo.used[1] = 0


@inline
def find_slot(memo: Memo, pattern: int) -> np.uint64:
    """The slot that holds the pattern, or the empty one in which to `remember` it."""
    slot = home_slot(pattern)
    while memo.slots[slot].pattern != pattern and memo.slots[slot].pattern != 0:
        slot = slot + index(1) & index((1 << _SLOT_BITS) - 1)
    return slot


@routine
def remember(memo: Memo, slot: np.uint64, pattern: int, segments: Segments, sites: Sites, like: Bits) -> None:
    """Search the chain of the pattern, laid out on the lowest orbitals."""
    low, mask = deposit((1 << LONGEST) - 1, ~(like ^ like)), (1 << LONGEST) - 1
    lo, hi = deposit(pattern >> LONGEST & mask, low), deposit(pattern & mask, low)
    ends = deposit(pattern >> 2 * LONGEST & mask, low)
    active = lo | hi | ends
    length = lay_out_double(sites, lo, hi, ends, active, (pattern >> 3 * LONGEST) - 1)
    start_search(segments, sites, Chain(length, LEVEL, 1.0, 1.0 * (count(ends) == 4), lo ^ lo, hi ^ hi))
    start = end = memo.used[1]
    while next_bra(segments, sites, length):
        bra = memo.bras[end]
        bra.a, bra.b, bra.downs = sites[length].a, sites[length].b, extract(hi_of(sites[length]), active)
        end += 1
    memo.slots[slot].pattern, memo.slots[slot].start, memo.slots[slot].count = pattern, start, end - start
    memo.used[0], memo.used[1] = memo.used[0] + 1, end


@inline
def recoupled(lo: Bits, hi: Bits, active: Bits, bra_open: Bits, downs: int) -> tuple[Bits, Bits]:
    """The planes from `moved` with a remembered bra's steps filled in on `bra_open`, the active open shells."""
    lowered = deposit(downs, active)
    return (lo | bra_open) ^ lowered, hi & ~bra_open | lowered
