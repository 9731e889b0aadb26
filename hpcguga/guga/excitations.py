"""The chains of excitations that move one or two electrons. Each holds every term of H for its change of occupation."""

from math import sqrt

import numpy as np

from hpcguga.guga.bits import below, bit, count, has, lowest, only_if, up_to, without_lowest
from hpcguga.guga.chain import Chain, Sites, index
from hpcguga.guga.csf import Record, occupation, spin_below
from hpcguga.guga.native import Bits, blend
from hpcguga.guga.segments import CLOSE, LEVEL, NOTHING, OPEN, PASS, SPIN, block, shelf
from hpcguga.jit import inline, routine

_SQRT2, _SQRT3, _SQRT6 = sqrt(2), sqrt(3), sqrt(6)


def _rules(ranks_a: tuple[int, ...], ranks_b: tuple[int, ...], single: bool) -> np.ndarray:
    """Blocks by ends passed, operator and edge (aa, ab, bb), from the channels' ranks between the ends."""
    rules = np.full((5, 4, 4), NOTHING, np.uint32)
    for ends, (a, b) in enumerate(zip(ranks_a, ranks_b, strict=True)):
        rules[ends, PASS, :3] = block(PASS, a, a), block(SPIN, a, b) if single else NOTHING, block(PASS, b, b)
        for operator in (OPEN, CLOSE) if ends + 1 < len(ranks_a) else ():
            aa, bb = block(operator, a, ranks_a[ends + 1]), block(operator, b, ranks_b[ends + 1])
            rules[ends, operator, :3] = aa, aa if single and ends == 0 else NOTHING, bb
    return rules


# Single: in A the spin of the third orbital is not placed yet, in B it is. Double: A and B are singlet and triplet
# between the second and third end. If a pair moves at one end, there are two ends and B is unused.
_SINGLE, _FOUR_ENDS, _TWO_ENDS = range(3)
_RULES = np.array(
    [
        _rules((0, 1, 2), (2, 1, 0), single=True),
        _rules((0, 1, 0, 1, 0), (0, 1, 2, 1, 0), single=False),
        _rules((0, 1, 0), (0, 1, 0), single=False),
    ]
)


@inline
def _lay_out(sites: Sites, kind: int, lo: Bits, hi: Bits, ends: Bits, active: Bits, b: int) -> int:
    """One site for each active orbital: the `ends`, which open or close, and the open shells that are passed."""
    length = passed = 0
    while active:
        orbital, active = lowest(active), without_lowest(active)
        is_open, is_end = has(lo ^ hi, orbital), has(ends, orbital)
        down = has(hi, orbital) & is_open
        operator, start, site = index(is_end + (is_end & is_open)), shelf(b, down), sites[index(length)]
        site.orbital, site.bra_open, site.coupling = orbital, is_open != is_end, 0.0
        site.aa = start + _RULES[index(kind), index(passed), operator, 0]
        site.ab = start + _RULES[index(kind), index(passed), operator, 1]
        site.bb = start + _RULES[index(kind), index(passed), operator, 2]
        site.rise = is_open - 2 * down - (is_open ^ is_end)
        length, passed, b = length + 1, passed + is_end, b + is_open - 2 * down
    return length


@inline
def _closed_shell_sign(lo: Bits, hi: Bits, ends: Bits) -> float:
    return 1.0 - 2.0 * (count(ends & lo & hi) & 1)


@inline
def moved(lo: Bits, hi: Bits, lost: Bits, made: Bits) -> tuple[Bits, Bits]:
    """The bra's planes, right for the orbitals that end up closed; the chain fills in the others."""
    return (lo | made) & ~lost, (hi | made) & ~lost


@routine
def single_chain(sites: Sites, single: Record, terms: np.ndarray, lo: Bits, hi: Bits, i: int, a: int) -> Chain:
    """The chain of i → a: f E_ai − 2 Σ_k (ak|ki) T_ai·S_k over open shells k, with the spin-free Fock element f.

    `single` is the pair's entry in the table of singles, and `terms` that table's terms by third orbital.
    """
    row, ends = index(single.row), bit(lo, i) | bit(lo, a)
    fock, occupied = single.one_body - terms[row, index(i)].mean_field, lo | hi
    while occupied:
        k, occupied = lowest(occupied), without_lowest(occupied)
        fock += occupation(lo, hi, k) * terms[row, index(k)].mean_field
    active = ((lo ^ hi) | ends) & up_to(lo, single.last) & ~below(lo, single.first)
    length = _lay_out(sites, _SINGLE, lo, hi, ends, active, spin_below(lo, hi, single.first))
    sign = -_closed_shell_sign(lo, hi, ends)
    spin = blend(a < i, _SQRT6, -_SQRT6) * sign
    for j in range(length):
        sites[j].coupling = spin * terms[row, sites[j].orbital].exchange
    sites[count(active & below(lo, min(i, a)))].coupling = sign * _SQRT2 * fock
    sites[length - 1].aa = NOTHING  # the spin must be placed by now
    bra_lo, bra_hi = moved(lo, hi, bit(lo, i), bit(lo, a))
    return Chain(length, LEVEL, 1.0, 0.0, bra_lo, bra_hi)


@inline
def double_ends(lo: Bits, hi: Bits, p: int, q: int, r: int, s: int) -> tuple[Bits, Bits, int]:
    """For a move between the pairs p ≥ q and r ≥ s: the orbitals that open or close, the active ones, b below those."""
    ends = (bit(lo, p) ^ bit(lo, q)) | (bit(lo, r) ^ bit(lo, s))
    last = max(p * (p != q), r * (r != s))
    first = min(lowest(ends), last)
    active = ((lo ^ hi) | ends) & only_if(up_to(lo, last) & ~below(lo, first), bool(ends))
    return ends, active, spin_below(lo, hi, first)


@inline
def double_weights(lo: Bits, hi: Bits, ends: Bits, i: int, j: int, a: int, b: int, x: float, y: float) -> tuple:
    """The weights of the channels for i ≥ j → a ≥ b, with x = (ai|bj) and y = (aj|bi).

    If g12, g13 and g14 are the integrals that pair the lowest of four orbitals with the others, the weights are
    2 g12 − g13 − g14 and √3 (g14 − g13).
    """
    apart, nested = (j > a) | (b > i), (j < b) == (i > a)
    singlet = blend(apart, -x, 2 * x) - y
    triplet = blend(apart, y - x, blend(nested, -y, y)) * _SQRT3
    paired = x * blend(a == b, blend(i == j, 1.0, -_SQRT2), _SQRT2)
    four, sign = (i != j) & (a != b), _closed_shell_sign(lo, hi, ends)
    return sign * blend(four, singlet, paired), sign * blend(four, triplet, 0.0)


@routine
def lay_out_double(sites: Sites, lo: Bits, hi: Bits, ends: Bits, active: Bits, b: int) -> int:
    """Lay out the sites for what `double_ends` found; returns the length."""
    return _lay_out(sites, _FOUR_ENDS if count(ends) == 4 else _TWO_ENDS, lo, hi, ends, active, b)


@routine
def double_chain(sites: Sites, double: Record, lo: Bits, hi: Bits, i: int, j: int, a: int, b: int) -> Chain:
    """The chain of i ≥ j → a ≥ b, two pairs with no orbital in common: (ai|bj) E_ai E_bj + (aj|bi) E_aj E_bi."""
    ends, active, spin = double_ends(lo, hi, i, j, a, b)
    singlet, triplet = double_weights(lo, hi, ends, i, j, a, b, double.direct, double.swapped)
    bra_lo, bra_hi = moved(lo, hi, bit(lo, i) | bit(lo, j), bit(lo, a) | bit(lo, b))
    return Chain(lay_out_double(sites, lo, hi, ends, active, spin), LEVEL, singlet, triplet, bra_lo, bra_hi)
