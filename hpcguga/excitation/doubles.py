"""The passes that draw double excitations: the pair to empty, the pair to fill, and a remembered spin coupling."""

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.bits import bit, count, member, only_if
from hpcguga.compiler.jit import inline, routine
from hpcguga.compiler.native import blend, index, prefetch, signed
from hpcguga.compiler.random import choose, next_bits, random_bits, uniform
from hpcguga.compiler.vectors import load16, masked
from hpcguga.excitation.batch import COUPLING, FIRST_CHOICE, SECOND_CHOICE, Batch
from hpcguga.excitation.heat_bath import HeatBath, weight_index
from hpcguga.excitation.lottery import LANES, Sums, enter, winner
from hpcguga.guga import memo
from hpcguga.guga.csf import Record, electrons_or_holes, hi_of, lo_of, put_csf
from hpcguga.guga.moves import double_ends, double_weights, moved
from hpcguga.guga.rows import directed, has_room
from hpcguga.guga.scratch import Scratch
from hpcguga.guga.tables import Tables, pair_index

_WEIGHT_UNIT = 1 << 11  # sums of its products with rough amplitudes stay below 2³¹
_ROUNDING = memo.ROUGH_UNIT // 2


@inline
def _try_pairs(weights: HeatBath, draws: NDArray, numbers: NDArray, size: int, rejected: NDArray) -> int:
    left = 0
    for n in range(size):
        drawn = draws[numbers[n]]
        sources, full = lo_of(drawn.masks), hi_of(drawn.masks)
        drawn.rest = next_bits(drawn.rest)
        one, rest = choose(drawn.rest, count(sources))
        other, rest = choose(rest, count(sources))
        drawn.p, drawn.q = p, q = member(sources, one), member(sources, other)
        drawn.singlet = weight = weights.pairs[weight_index(full, p), weight_index(full, q)]
        drawn.place = uniform(rest) * drawn.heaviest_pair >= weight
    for n in range(size):  # apart from the loop above, whose turns then do not wait for each other
        rejected[index(left)] = number = numbers[n]
        left += signed(draws[number].place)
    return left


@routine
def choose_first_pairs(weights: HeatBath, batch: Batch, size: int) -> None:
    """Choose the pair to empty in proportion to its weight, by rejection, in rounds over the draws that need one."""
    for n in range(size):
        drawn = batch.draws[batch.doubles[n]]
        first, second, _ = electrons_or_holes(lo_of(drawn), hi_of(drawn), len(weights.flips))
        put_csf(drawn.masks, first | second, first & second)
        drawn.rest, batch.pending[n] = random_bits(drawn.key, FIRST_CHOICE), batch.doubles[n]
    while size:
        size = _try_pairs(weights, batch.draws, batch.pending, size, batch.pending)


@routine
def choose_second_pairs(tables: Tables, weights: HeatBath, batch: Batch, size: int) -> int:
    """Choose the pair to fill from the alias table; keeps the draws that find room there, and returns their number."""
    draws, numbers = batch.draws, batch.doubles
    for n in range(size):
        drawn = draws[numbers[n]]
        drawn.p, drawn.q = max(drawn.p, drawn.q), min(drawn.p, drawn.q)
        drawn.chance *= drawn.singlet * (1 + (drawn.p != drawn.q))
        pair = pair_index(signed(drawn.p), signed(drawn.q))
        start = tables.double_start[pair]
        entry, drawn.rest = choose(random_bits(drawn.key, SECOND_CHOICE), tables.double_start[pair + index(1)] - start)
        drawn.place, drawn.pattern = start + index(entry), start
        prefetch(weights.aliases, drawn.place)
    for n in range(size):
        drawn = draws[numbers[n]]
        alias = weights.aliases[drawn.place]
        keep, other = drawn.rest >> np.uint64(32) < alias.threshold, index(drawn.pattern) + alias.other
        drawn.place = other + (drawn.place - other) * index(keep)
        drawn.chance *= blend(keep, alias.own_probability, alias.other_probability)
        prefetch(tables.doubles, drawn.place)
    kept = 0
    for n in range(size):
        number = numbers[index(kept)] = numbers[n]
        double, masks = tables.doubles[draws[number].place], draws[number].masks
        kept += has_room(lo_of(masks), hi_of(masks), double.r, double.s)
    return kept


@inline
def move_of(tables: Tables, drawn: Record) -> tuple[int, int, int, int]:
    """The electrons' move i, j → a, b."""
    double, (_, _, holes) = (
        tables.doubles[drawn.place],
        electrons_or_holes(lo_of(drawn), hi_of(drawn), len(tables.singles)),
    )
    return directed(holes, signed(drawn.p), signed(drawn.q), signed(double.r), signed(double.s))


@inline
def _choose_bra(
    remembered: memo.Memo, slot: np.uint64, a: float, b: float, sums: Sums, bits: np.uint64
) -> tuple[int, float]:
    """The place of one of a pattern's bras, and its exact chance, which follows |a A + b B| to three digits.

    Every weight is raised by what rounding may have taken from it, so no bra is lost or comes too rarely.
    """
    start, bras, scale = (
        signed(remembered.slots[slot].start),
        signed(remembered.slots[slot].count),
        _WEIGHT_UNIT / max(abs(a), abs(b)),
    )
    total = 0
    for first in range(0, bras, LANES):
        rough = load16(remembered.rough, start + first)
        weights = (
            abs((rough >> 16) * memo.nearest(a * scale) + (rough << 16 >> 16) * memo.nearest(b * scale)) + _ROUNDING
        )
        total = enter(sums, first, masked(weights, (1 << min(bras - first, LANES)) - 1), total)
    chosen, weight = winner(sums, bras, total, bits)
    return start + chosen, weight / total


@routine
def choose_couplings(tables: Tables, even: bool, work: Scratch, batch: Batch, size: int) -> int:
    """Finish the short doubles from the memo. Lists the others in `long_doubles`, and returns their number."""
    draws, numbers, remembered = batch.draws, batch.doubles, work.memo
    memo.make_room(remembered, size)
    short = long = 0
    for n in range(size):
        number = numbers[index(short)] = batch.long_doubles[index(long)] = numbers[n]
        drawn = draws[number]
        lo, hi, double = lo_of(drawn), hi_of(drawn), tables.doubles[drawn.place]
        i, j, a, b = move_of(tables, drawn)
        ends, active = double_ends(lo, hi, i, j, a, b)
        is_long = count(active) > (0 if even else memo.LONGEST)
        drawn.pattern = memo.pattern_of(lo, hi, ends, only_if(active, not is_long))
        prefetch(remembered.slots, memo.home_slot(remembered, drawn.pattern))
        drawn.singlet, drawn.triplet = double_weights(lo, hi, ends, i, j, a, b, double.direct, double.swapped)
        put_csf(drawn.masks, ends, active)
        lost, made = bit(lo, i) | bit(lo, j), bit(lo, a) | bit(lo, b)
        put_csf(drawn.bra, *moved(lo, hi, lost, made, active & (lo ^ hi ^ ends)))
        short, long = short + (not is_long), long + is_long

    kept = 0
    for n in range(short):
        number = numbers[index(kept)] = numbers[n]
        drawn = draws[number]
        drawn.rest = slot = memo.find_slot(remembered, drawn.pattern)
        if remembered.slots[slot].pattern == 0:
            sets = lo_of(drawn), hi_of(drawn), lo_of(drawn.masks), hi_of(drawn.masks)
            memo.remember(remembered, slot, tables.links, work.sites, work.stack, *sets)
        prefetch(remembered.rough, remembered.slots[slot].start)
        prefetch(remembered.rough, remembered.slots[slot].start + 15)
        kept += (remembered.slots[slot].count != 0) & (abs(drawn.singlet) + abs(drawn.triplet) > 1e-200)
    for n in range(kept):
        drawn = draws[numbers[n]]
        bits = random_bits(drawn.key, COUPLING)
        drawn.place, chance = _choose_bra(remembered, drawn.rest, drawn.singlet, drawn.triplet, batch.sums, bits)
        drawn.chance *= chance
        prefetch(remembered.bras, drawn.place)
    for n in range(kept):
        drawn = draws[numbers[n]]
        bra = remembered.bras[drawn.place]
        drawn.value = drawn.singlet * bra.a + drawn.triplet * bra.b
        put_csf(drawn, *memo.recoupled(lo_of(drawn.bra), hi_of(drawn.bra), hi_of(drawn.masks), bra.downs))
    return long
