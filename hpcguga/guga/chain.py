"""The chain: one product along the orbitals that take part in an excitation, with two channels A and B.

At each site the bra steps up or down, and the amplitudes become

    A ← A T_aa,    B ← A c T_ab + B T_bb,

with segment values T. The matrix element is A + B after the last site. A chain can be followed to a given bra,
drawn from, or searched for all its bras. `excitations` and `spin_flips` lay out the sites.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.bits import bit, has, only_if
from hpcguga.guga.csf import Record, hi_of, lo_of, put_csf, record_dtype
from hpcguga.guga.native import Bits, blend
from hpcguga.guga.random import random_bits, uniform
from hpcguga.guga.segments import LEVEL, STATES
from hpcguga.jit import inline, routine

Sites = NDArray[Any]
Segments = NDArray[np.float64]
index = np.uint64  # an unsigned index spares the test for a negative one

_MARGIN = 2  # states beyond the possible ones, which stay zero, so that no look-up needs a test
_BOUNDS = STATES + 2 * _MARGIN + 1


class Chain(NamedTuple):
    """The start of a chain whose sites are laid out. `lo` and `hi` are the bra, but for the steps still to choose."""

    length: int
    state: int
    a: float
    b: float
    lo: Bits
    hi: Bits


def make_sites(orbitals: int, width: int) -> Sites:
    """Room for the longest chain."""
    layout = (("orbital", "u4"), ("aa", "u4"), ("ab", "u4"), ("bb", "u4"), ("coupling", "f8"))
    steps = (("rise", "i4"), ("bra_open", "?"))  # the change of state if the bra steps up; a step down adds 2
    bounds = (("bound_a", "f8", (_BOUNDS,)), ("bound_b", "f8", (_BOUNDS,)))
    search = (("a", "f8"), ("b", "f8"), ("state", "i4"), ("tried", "i4"))
    return np.zeros(orbitals + 2, record_dtype(width, *layout, *steps, *bounds, *search))


@inline
def _branch(segments: Segments, site: Record, state: int, down: int, a: float, b: float) -> tuple[float, float, float]:
    """A above the site, and the two terms of B."""
    entry = 2 * state + down
    placed = a * (site.coupling * segments[index(site.ab + entry)])
    return a * segments[index(site.aa + entry)], placed, b * segments[index(site.bb + entry)]


@inline
def _stepped(site: Record, lo: Bits, hi: Bits, down: int) -> tuple[Bits, Bits]:
    """The bra with its step at this site filled in."""
    here = only_if(bit(lo, site.orbital), site.bra_open)
    lowered = only_if(here, down)
    return (lo | here) ^ lowered, hi & ~here | lowered


@inline
def _weight(above: Record, state: int, a: float, b: float) -> float:
    """A bound on the sum of |element| over all bras that go on from these amplitudes."""
    return abs(a) * above.bound_a[index(state + _MARGIN)] + abs(b) * above.bound_b[index(state + _MARGIN)]


@inline
def _bound(segments: Segments, site: Record, above: Record, state: int) -> None:
    up, down = index(state + site.rise + _MARGIN), index(state + site.rise + 2 + _MARGIN)
    aa, ab, bb = site.aa + 2 * state, site.ab + 2 * state, site.bb + 2 * state
    b_up, b_down = above.bound_b[up], above.bound_b[down]
    kept = abs(segments[index(aa)]) * above.bound_a[up] + abs(segments[index(aa + 1)]) * above.bound_a[down]
    placed = abs(segments[index(ab)]) * b_up + abs(segments[index(ab + 1)]) * b_down
    site.bound_a[index(state + _MARGIN)] = kept + abs(site.coupling) * placed
    site.bound_b[index(state + _MARGIN)] = abs(segments[index(bb)]) * b_up + abs(segments[index(bb + 1)]) * b_down


@routine
def _weigh_branches(segments: Segments, sites: Sites, length: int) -> None:
    """The backward pass: what the rest of the chain can still contribute from each site and state, without signs."""
    end = sites[index(length)]
    for state in range(_BOUNDS):
        end.bound_a[state] = end.bound_b[state] = 1.0 if state == LEVEL + _MARGIN else 0.0
    odd = 0
    for j in range(length - 1, 0, -1):
        site, above = sites[index(j)], sites[index(j + 1)]
        odd ^= site.rise & 1
        _bound(segments, site, above, odd)
        _bound(segments, site, above, odd + 2)
        _bound(segments, site, above, 4 - odd)  # for odd states this repeats the last, which is cheaper than a jump


@routine
def follow(segments: Segments, sites: Sites, chain: Chain, bra_lo: Bits, bra_hi: Bits) -> float:
    """The element for a given bra, which is zero if the chain does not lead to it."""
    state, a, b, lo, hi = chain.state, chain.a, chain.b, chain.lo, chain.hi
    for j in range(chain.length):
        site = sites[j]
        down = has(bra_hi, site.orbital) & site.bra_open
        a, placed, carried = _branch(segments, site, state, down, a, b)
        b, state = placed + carried, state + site.rise + 2 * down
        if not 0 <= state < STATES:
            return 0.0
        lo, hi = _stepped(site, lo, hi, down)
    return a + b if lo == bra_lo and hi == bra_hi else 0.0


@routine
def draw(segments: Segments, sites: Sites, chain: Chain, key: np.uint64, even: bool, drawn: Record) -> None:
    """Draw a bra into `drawn`, set its `value` to the element, and multiply its `chance` by the probability.

    Each step is chosen by the amplitudes so far times the bound on the rest, so no branch is a dead end unless terms
    cancel. With `even`, the steps that can go on are equally likely instead.
    """
    _weigh_branches(segments, sites, chain.length)
    state, a, b, lo, hi, chance = chain.state, chain.a, chain.b, chain.lo, chain.hi, drawn.chance
    for j in range(chain.length):
        site, above = sites[j], sites[j + 1]
        a_up, placed_up, carried_up = _branch(segments, site, state, 0, a, b)
        a_down, placed_down, carried_down = _branch(segments, site, state, 1, a, b)
        b_up, b_down = placed_up + carried_up, placed_down + carried_down
        state += site.rise
        up_weight, down_weight = _weight(above, state, a_up, b_up), _weight(above, state + 2, a_down, b_down)
        if even:
            up_weight, down_weight = 1.0 * (up_weight > 0), 1.0 * (down_weight > 0)
        total = up_weight + down_weight
        if total == 0.0:
            drawn.value = 0.0
            return
        down = uniform(random_bits(key, j)) * total < down_weight
        a, b, state = blend(down, a_down, a_up), blend(down, b_down, b_up), state + 2 * down
        chance *= blend(down, down_weight, up_weight) / total
        lo, hi = _stepped(site, lo, hi, down)
    put_csf(drawn, lo, hi)
    drawn.value, drawn.chance = a + b, chance


@inline
def without_residue(x: float, y: float) -> float:
    """x + y, or zero if only rounding is left of it."""
    return x + y if abs(x + y) > 1e-15 * (abs(x) + abs(y)) else 0.0


@routine
def start_search(segments: Segments, sites: Sites, chain: Chain) -> None:
    """Prepare for `next_bra`."""
    _weigh_branches(segments, sites, chain.length)
    first = sites[0]
    first.a, first.b, first.state, first.tried = chain.a, chain.b, chain.state, 0
    put_csf(first, chain.lo, chain.hi)


@routine
def next_bra(segments: Segments, sites: Sites, length: int) -> bool:
    """Go to the next bra, depth first, if one is left. It is then in sites[length], with its `a` and `b`."""
    if sites[0].tried == 0 and length == 0:
        sites[0].tried = 1
        return True
    j = length - 1 if sites[0].tried else 0
    while 0 <= j < length:
        site, above = sites[index(j)], sites[index(j + 1)]
        down = site.tried
        if down == 2:
            j -= 1
            continue
        site.tried += 1
        a, placed, carried = _branch(segments, site, site.state, down, site.a, site.b)
        b, state = without_residue(placed, carried), site.state + site.rise + 2 * down
        if _weight(above, state, a, b) > 0.0:
            lo, hi = _stepped(site, lo_of(site), hi_of(site), down)
            put_csf(above, lo, hi)
            above.a, above.b, above.state, above.tried = a, b, state, 0
            j += 1
    return j == length
