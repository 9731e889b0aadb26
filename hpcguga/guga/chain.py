"""The chain: one product along the orbitals that take part in an excitation, with two channels A and B.

At each site the bra steps up or down, and the amplitudes become

    A ← A T_aa,    B ← A c T_ab + B T_bb,

with the segment values T of the site's link and its coupling c. The matrix element is B after the last site, plus A
in a double. A chain can be followed to a given bra, drawn from, or searched for all its bras. `excitations` and
`spin_flips` lay out the sites.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.bits import bit, has, only_if
from hpcguga.guga.csf import Record, hi_of, lo_of, put_csf, record_dtype
from hpcguga.guga.links import LEVEL_LANE, Links
from hpcguga.guga.native import Bits, blend, index
from hpcguga.guga.random import next_bits, uniform
from hpcguga.guga.vectors import at_most, lane, load2, load4, load8, shuffler, store, widened
from hpcguga.jit import inline, routine

Sites = NDArray[Any]
GROUP_SITES = 256  # chains are drawn from together once they fill this many sites

# `bounds` has (A, B) by lane: what the sites above can still contribute, without signs. Lanes 0, 4 and 5 stay zero.
_SITE = np.dtype([("link", "u4"), ("orbital", "u4"), ("coupling", "f8"), ("bounds", "f4", (12,))])
# The fields that `draw_all` needs of a draw. `amplitudes` has (A, B) for a step up and down; `side` is the one taken.
PATH = (("site", "u4"), ("end", "u4"), ("lane", "u4"), ("side", "u4"), ("amplitudes", "f8", (4,)), ("counts_a", "f8"))

_ENDS = np.array([[0, 0] * LEVEL_LANE + [counts_a, 1] + [0, 0] for counts_a in (0, 1)], np.float32)
_HUGE = 1e30  # bounds grow exponentially with the open shells; they only steer, so a cap does no harm
_BELOW, _ABOVE = shuffler(6, 7, 0, 1, 2, 3, 4, 5), shuffler(2, 3, 4, 5, 6, 7, 0, 1)
_ONLY_B = shuffler(1, 1, 3, 3, 5, 5, 7, 7)
_TWICE, _ONLY_A, _SWAPPED = shuffler(0, 1, 0, 1), shuffler(0, 0, 0, 0), shuffler(1, 0, 3, 2)


class Chain(NamedTuple):
    """The sites from `start` to `end`, and what enters them. `lo` and `hi` are the bra with all its steps there up."""

    start: int
    end: int
    lane: int
    a: float
    b: float
    counts_a: bool
    lo: Bits
    hi: Bits


def make_sites(orbitals: int) -> Sites:
    return np.zeros(GROUP_SITES + orbitals, _SITE)


def make_stack(orbitals: int, width: int) -> NDArray[Any]:
    """Room for `next_bra`."""
    return np.zeros(orbitals + 1, record_dtype(width, ("a", "f8"), ("b", "f8"), ("lane", "i4"), ("tried", "i4")))


@inline
def _branch(links: Links, site: Record, at: int, down: int, a: float, b: float) -> tuple[float, float, float]:
    """A above the site, and the two terms of B."""
    values, row, step = links[site.link].forward, index(at), index(2 * down)
    return a * values[row, step], a * site.coupling * values[row, step + index(5)], b * values[row, step + index(1)]


@inline
def _weigh_branches(links: Links, sites: Sites, chain: Chain) -> None:
    """The backward pass, for both channels and all lanes at once."""
    bounds = load8(_ENDS, 8 * chain.counts_a)
    for j in range(chain.end - 1, chain.start - 1, -1):
        site = sites[index(j)]
        store(site.bounds, 0, bounds)
        factors, below, above = links[site.link].backward, _BELOW(bounds), _ABOVE(bounds)
        kept = load8(factors, 0) * below + load8(factors, 8) * bounds + load8(factors, 16) * above
        placed = load8(factors, 24) * _ONLY_B(below) + load8(factors, 40) * _ONLY_B(above)
        placed = placed + load8(factors, 32) * _ONLY_B(bounds)
        bounds = at_most(kept + placed * abs(site.coupling), _HUGE)


@routine
def follow(links: Links, sites: Sites, chain: Chain, bra_lo: Bits, bra_hi: Bits) -> float:
    """The element for a given bra, which is zero if the chain does not lead to it."""
    at, a, b, downs = chain.lane, chain.a, chain.b, bra_lo ^ bra_lo
    for j in range(chain.start, chain.end):
        site = sites[j]
        down = has(bra_hi & ~bra_lo, site.orbital)
        a, placed, carried = _branch(links, site, at, down, a, b)
        b, at = placed + carried, at + links[site.link].rise + down
        downs |= only_if(bit(downs, site.orbital), down)
        if not 1 <= at <= 3:
            return 0.0
    return a * chain.counts_a + b if chain.lo ^ downs == bra_lo and chain.hi ^ downs == bra_hi else 0.0


@inline
def start_draw(links: Links, sites: Sites, chain: Chain, drawn: Record) -> None:
    """Prepare a draw, with the fields of PATH, for `draw_all`. The chain has at least one site."""
    _weigh_branches(links, sites, chain)
    put_csf(drawn, chain.lo, chain.hi)
    drawn.site, drawn.end, drawn.lane, drawn.side, drawn.counts_a = (
        chain.start,
        chain.end,
        chain.lane,
        0,
        chain.counts_a,
    )
    drawn.amplitudes[0], drawn.amplitudes[1] = chain.a, chain.b


@routine
def draw_all(links: Links, sites: Sites, draws: NDArray[Any], going: NDArray[np.uint32], size: int, even: bool) -> None:
    """Finish the draws whose numbers are in `going`: set the bra and `value`, and multiply `chance` by its probability.

    Each step is chosen by the amplitudes so far times the bound on the rest, so no branch is a dead end unless terms
    cancel. With `even`, the steps that can go on are equally likely instead. A step must wait for the one before, so
    the draws take turns. Each step has a random number of its own, made from the draw's `rest`.
    """
    while size:
        still = 0
        for n in range(size):
            number = going[n]
            drawn = draws[number]
            site, before = sites[drawn.site], _TWICE(load2(drawn.amplitudes, drawn.side))
            link = links[site.link]
            placed = _ONLY_A(before) * site.coupling * load4(link.forward, 8 * drawn.lane + 4)
            amplitudes, at = before * load4(link.forward, 8 * drawn.lane) + placed, drawn.lane + link.rise
            weights = abs(amplitudes) * widened(load4(site.bounds, 2 * at))
            weights = weights + _SWAPPED(weights)
            up_weight, down_weight = lane(weights, 0), lane(weights, 2)
            if even:
                up_weight, down_weight = 1.0 * (up_weight > 0), 1.0 * (down_weight > 0)
            total, drawn.rest = up_weight + down_weight, next_bits(drawn.rest)
            down = uniform(drawn.rest) * total < down_weight
            store(drawn.amplitudes, 0, amplitudes)
            drawn.site, drawn.lane, drawn.side = drawn.site + 1, at + down, 2 * down
            drawn.chance *= blend(down, down_weight, up_weight) / total
            lowered = only_if(bit(lo_of(drawn), site.orbital), down)
            put_csf(drawn, lo_of(drawn) ^ lowered, hi_of(drawn) ^ lowered)
            going[index(still)] = number
            still += (drawn.site < drawn.end) & (total > 0.0)
        size = still


@inline
def drawn_value(drawn: Record) -> float:
    """The element, after `draw_all`. A draw that met a dead end has no chance."""
    value = drawn.amplitudes[drawn.side] * drawn.counts_a + drawn.amplitudes[drawn.side + index(1)]
    return blend(drawn.chance > 0.0, value, 0.0)


@inline
def without_residue(x: float, y: float) -> float:
    """x + y, or zero if only rounding is left of it."""
    return x + y if abs(x + y) > 1e-15 * (abs(x) + abs(y)) else 0.0


@routine
def start_search(links: Links, sites: Sites, stack: NDArray[Any], chain: Chain) -> None:
    """Prepare for `next_bra`, for a chain that starts at site 0."""
    _weigh_branches(links, sites, chain)
    stack[0].a, stack[0].b, stack[0].lane, stack[0].tried = chain.a, chain.b, chain.lane, 0
    put_csf(stack[0], chain.lo, chain.hi)


@routine
def next_bra(links: Links, sites: Sites, stack: NDArray[Any], length: int) -> bool:
    """Go to the next bra, depth first, if one is left. It is then in stack[length], with its `a` and `b`."""
    if length == 0:
        stack[0].tried += 1
        return bool(stack[0].tried == 1)
    j = length - 1 if stack[0].tried else 0
    while 0 <= j < length:
        site, here, above = sites[index(j)], stack[index(j)], stack[index(j + 1)]
        down = here.tried
        if down == 2:
            j -= 1
            continue
        here.tried += 1
        a, placed, carried = _branch(links, site, here.lane, down, here.a, here.b)
        b, at = without_residue(placed, carried), here.lane + links[site.link].rise + down
        if abs(a) * site.bounds[index(2 * at)] + abs(b) * site.bounds[index(2 * at + 1)] > 0.0:
            lowered = only_if(bit(lo_of(here), site.orbital), down)
            put_csf(above, lo_of(here) ^ lowered, hi_of(here) ^ lowered)
            above.a, above.b, above.lane, above.tried = a, b, at, 0
            j += 1
    return j == length
