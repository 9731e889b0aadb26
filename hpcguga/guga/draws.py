"""Random excitations, each with its element and its exact probability.

A draw picks a class of move, the orbitals to empty, those to fill, and the spin coupling. Each CSF is reached by one
route only. Draws go through in batches, one short pass for each choice: a pass asks for the memory that the next one
reads, and sorts the draws into lists instead of jumping on what the processor cannot predict.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga import chain, memo
from hpcguga.guga.bits import bit, count, has, lowest, member, only_if, without_lowest
from hpcguga.guga.chain import index
from hpcguga.guga.csf import Record, carriers, hi_of, lo_of, phase_parity, put_csf, record_dtype
from hpcguga.guga.excitations import double_chain, double_ends, double_weights, moved, single_chain
from hpcguga.guga.native import blend, prefetch
from hpcguga.guga.random import choose, random_bits, uniform
from hpcguga.guga.rows import directed, has_room
from hpcguga.guga.spin_flips import flip_chain, weigh_flips
from hpcguga.guga.tables import Tables, pair_index
from hpcguga.guga.weights import TOTALS, Weights, weight_index
from hpcguga.guga.workspace import Workspace
from hpcguga.jit import inline, routine

BATCH = 128
# The random numbers of a draw, by counter. Tries at a pair go on from the last. SPARE is for the caller.
_SECOND_CHOICE, _COUPLING, SPARE, _FIRST_CHOICE = range(1, 5)
_DOUBLES, _SINGLES, _FLIPS, _PENDING, _LONG = range(5)


class Batch(NamedTuple):
    """The caller sets each draw's ket, TOTALS and random `key`. It gets the bra, `value` (0 if it failed), `chance`."""

    draws: NDArray[Any]
    lists: NDArray[np.uint32]


def make_batch(width: int) -> Batch:
    result = (("key", "u8"), ("value", "f8"), ("chance", "f8"))
    move = (("p", "u2"), ("q", "u2"), ("parity", "u4"), ("place", "u8"), ("list_start", "u8"), ("rest", "u8"))
    spin = (("pattern", "i8"), ("singlet", "f8"), ("triplet", "f8"))
    return Batch(np.zeros(BATCH, record_dtype(width, *TOTALS, *result, *move, *spin)), np.zeros((5, BATCH), np.uint32))


@routine
def draw_batch(tables: Tables, weights: Weights, work: Workspace, batch: Batch, size: int) -> None:
    """Make the first `size` draws of the batch."""
    draws, lists = batch
    doubles = singles = flips = 0
    for n in range(size):
        drawn = draws[n]
        not_flips = np.float64(drawn.doubles) + drawn.singles
        total = not_flips + drawn.flips
        u = uniform(drawn.key) * total
        drawn.value, drawn.chance, drawn.parity = 0.0, 1.0 / total, phase_parity(lo_of(drawn), hi_of(drawn))
        lists[_DOUBLES, index(doubles)] = lists[_SINGLES, index(singles)] = lists[_FLIPS, index(flips)] = n
        doubles += u < drawn.doubles
        singles += (u >= drawn.doubles) & (u < not_flips)
        flips += (u >= not_flips) & (u < total)

    _choose_first_pairs(weights, batch, doubles)
    doubles = _choose_second_pairs(tables, weights, batch, doubles)
    _choose_couplings(tables, weights.even_branches, work, batch, doubles)
    for n in range(singles):
        _draw_single(tables, weights, work, draws[lists[_SINGLES, n]])
    for n in range(flips):
        _draw_flip(tables, weights.even_branches, work, draws[lists[_FLIPS, n]])
    for n in range(size):
        drawn = draws[n]
        drawn.value *= 1 - 2 * (drawn.parity ^ phase_parity(lo_of(drawn), hi_of(drawn)))


@routine
def _choose_first_pairs(weights: Weights, batch: Batch, pending: int) -> None:
    """Choose the pair to empty in proportion to its weight, by rejection, in rounds over the draws that need one."""
    draws, lists = batch
    source, attempt = _DOUBLES, _FIRST_CHOICE
    while pending:
        rejected = 0
        for n in range(pending):
            number = lists[index(source), n]
            drawn = draws[number]
            first, second, _ = carriers(lo_of(drawn), hi_of(drawn), len(weights.flips))
            one, rest = choose(random_bits(drawn.key, attempt), count(first | second))
            other, rest = choose(rest, count(first | second))
            p, q = member(first | second, max(one, other)), member(first | second, min(one, other))
            weight = np.float64(weights.pairs[weight_index(first & second, p), weight_index(first & second, q)])
            drawn.p, drawn.q, drawn.singlet = p, q, weight * (1 + (p != q))
            lists[_PENDING, index(rejected)] = number
            rejected += uniform(rest) * drawn.heaviest_pair >= weight
        pending, source, attempt = rejected, _PENDING, attempt + 1


@routine
def _choose_second_pairs(tables: Tables, weights: Weights, batch: Batch, size: int) -> int:
    """Choose the pair to fill from the alias table; keeps the draws that find room there, and returns their number."""
    draws, lists = batch
    for n in range(size):
        drawn = draws[lists[_DOUBLES, n]]
        pair = pair_index(drawn.p, drawn.q)
        drawn.list_start = tables.double_start[pair]
        entry, drawn.rest = choose(
            random_bits(drawn.key, _SECOND_CHOICE), tables.double_start[pair + index(1)] - drawn.list_start
        )
        drawn.place = drawn.list_start + index(entry)
        prefetch(weights.aliases, drawn.place)
    for n in range(size):
        drawn = draws[lists[_DOUBLES, n]]
        alias = weights.aliases[drawn.place]
        keep = drawn.rest >> np.uint64(32) < alias.threshold
        other = drawn.list_start + alias.other
        drawn.place = other + (drawn.place - other) * index(keep)
        drawn.chance *= drawn.singlet * blend(keep, alias.own_chance, alias.other_chance)
        prefetch(tables.doubles, drawn.place)
    kept = 0
    for n in range(size):
        number = lists[_DOUBLES, index(kept)] = lists[_DOUBLES, n]
        first, second, _ = carriers(lo_of(draws[number]), hi_of(draws[number]), len(tables.exchange))
        double = tables.doubles[draws[number].place]
        kept += has_room(first, second, double.r, double.s)
    return kept


@inline
def _move(tables: Tables, drawn: Record) -> tuple[int, int, int, int]:
    double, (_, _, holes) = tables.doubles[drawn.place], carriers(lo_of(drawn), hi_of(drawn), len(tables.exchange))
    return directed(holes, np.int64(drawn.p), np.int64(drawn.q), np.int64(double.r), np.int64(double.s))


@routine
def _choose_couplings(tables: Tables, even: bool, work: Workspace, batch: Batch, size: int) -> None:
    """Choose the spin coupling of doubles: from the memo in proportion to |element|, or from the chain if long."""
    draws, lists = batch
    short = long = 0
    for n in range(size):
        number = lists[_DOUBLES, index(short)] = lists[_LONG, index(long)] = lists[_DOUBLES, n]
        drawn = draws[number]
        lo, hi, double = lo_of(drawn), hi_of(drawn), tables.doubles[drawn.place]
        i, j, a, b = _move(tables, drawn)
        ends, active, spin = double_ends(lo, hi, i, j, a, b)
        is_long = (count(active) > memo.LONGEST) | even
        drawn.pattern = memo.pattern_of(lo, hi, ends, only_if(active, not is_long), spin)
        drawn.singlet, drawn.triplet = double_weights(lo, hi, ends, i, j, a, b, double.direct, double.swapped)
        prefetch(work.memo.slots, memo.home_slot(drawn.pattern))
        short, long = short + (not is_long), long + is_long

    memo.make_room(work.memo, short)
    for n in range(short):
        drawn = draws[lists[_DOUBLES, n]]
        drawn.rest = slot = memo.find_slot(work.memo, drawn.pattern)
        if work.memo.slots[slot].pattern == 0:
            memo.remember(work.memo, slot, drawn.pattern, tables.segments, work.sites, lo_of(drawn))
        prefetch(work.memo.bras, work.memo.slots[slot].start)
        prefetch(work.memo.bras, work.memo.slots[slot].start + 3)
    for n in range(short):
        drawn = draws[lists[_DOUBLES, n]]
        downs = _choose_remembered(work.memo, drawn)
        lo, hi = lo_of(drawn), hi_of(drawn)
        i, j, a, b = _move(tables, drawn)
        ends, active, _ = double_ends(lo, hi, i, j, a, b)
        bra_lo, bra_hi = moved(lo, hi, bit(lo, i) | bit(lo, j), bit(lo, a) | bit(lo, b))
        put_csf(drawn, *memo.recoupled(bra_lo, bra_hi, active, active & (lo ^ hi ^ ends), downs))

    for n in range(long):
        drawn = draws[lists[_LONG, n]]
        i, j, a, b = _move(tables, drawn)
        links = double_chain(work.sites, tables.doubles[drawn.place], lo_of(drawn), hi_of(drawn), i, j, a, b)
        chain.draw(tables.segments, work.sites, links, random_bits(drawn.key, _COUPLING), even, drawn)


@inline
def _choose_remembered(remembered: memo.Memo, drawn: Record) -> int:
    start, bras, total = np.int64(remembered.slots[drawn.rest].start), remembered.bras, 0.0
    end = start + remembered.slots[drawn.rest].count
    for k in range(start, end):
        total += abs(drawn.singlet * bras[k].a + drawn.triplet * bras[k].b)
    if total == 0.0:
        return 0
    u, chosen = uniform(random_bits(drawn.key, _COUPLING)) * total, start
    for k in range(start, end - 1):
        u -= abs(drawn.singlet * bras[k].a + drawn.triplet * bras[k].b)
        chosen += u >= 0.0
    drawn.value = drawn.singlet * bras[chosen].a + drawn.triplet * bras[chosen].b
    drawn.chance *= abs(drawn.value) / total
    return bras[chosen].downs


@inline
def _draw_single(tables: Tables, weights: Weights, work: Workspace, drawn: Record) -> None:
    """Choose the orbital to empty, then one of those with room, then the coupling."""
    lo, hi = lo_of(drawn), hi_of(drawn)
    first, second, holes = carriers(lo, hi, len(tables.exchange))
    u, left, p = uniform(random_bits(drawn.key, _FIRST_CHOICE)) * drawn.singles, first | second, 0
    while left and u >= 0.0:
        p, left = lowest(left), without_lowest(left)
        u -= weights.orbitals[weight_index(first & second, p)]
    start, end, total = np.int64(tables.single_start[p]), np.int64(tables.single_start[p + 1]), 0.0
    for k in range(start, end):
        total += weights.singles[index(k)] * (1 - has(first & second, tables.singles[index(k)].partner))
    if total == 0.0:
        return
    u, reached, place = uniform(random_bits(drawn.key, _SECOND_CHOICE)) * total, 0.0, start
    for k in range(start, end - 1):
        reached += weights.singles[index(k)] * (1 - has(first & second, tables.singles[index(k)].partner))
        place += reached <= u
    drawn.chance *= weights.orbitals[weight_index(first & second, p)] * weights.singles[place] / total
    r = np.int64(tables.singles[place].partner)
    i, _, a, _ = directed(holes, p, p, r, r)
    links = single_chain(work.sites, tables.singles[place], tables.single_terms, lo, hi, i, a)
    chain.draw(tables.segments, work.sites, links, random_bits(drawn.key, _COUPLING), weights.even_branches, drawn)


@inline
def _draw_flip(tables: Tables, even: bool, work: Workspace, drawn: Record) -> None:
    """Choose the first flipped shell, then the coupling above it."""
    lo, hi, shells, total = lo_of(drawn), hi_of(drawn), work.shells, 0.0
    n = weigh_flips(tables.segments, tables.exchange, shells, lo, hi)
    for p in range(n):
        if even:
            shells[p].flip_weight = shells[p].flip_weight > 0.0
        total += shells[p].flip_weight
    if total == 0.0:
        return
    u, reached, first = uniform(random_bits(drawn.key, _FIRST_CHOICE)) * total, 0.0, 0
    for p in range(n - 1):
        reached += shells[p].flip_weight
        first += reached <= u
    drawn.chance *= drawn.flips * shells[first].flip_weight / total
    links = flip_chain(tables.segments, tables.exchange, shells, work.sites, lo, hi, first)
    chain.draw(tables.segments, work.sites, links, random_bits(drawn.key, _COUPLING), even, drawn)
