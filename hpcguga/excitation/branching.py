"""Drawing a bra from each chain of a group, with its element and its probability from the same forward pass.

Each step is chosen by the amplitudes so far times the bound on the rest of the chain. So no branch is a dead end
unless terms cancel: these are the paper's branch weights, to all orders in 1/b. A step must wait for the one before,
so the members of a group take their steps together, padded to one length.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.bits import deposit
from hpcguga.compiler.jit import inline, routine
from hpcguga.compiler.native import blend, index, signed
from hpcguga.compiler.random import next_bits
from hpcguga.compiler.vectors import (
    aligned_zeros,
    as_floats,
    as_uniform,
    at_most,
    lane,
    lanes_below,
    load2,
    load4,
    load16,
    masked,
    shuffler,
    store,
)
from hpcguga.guga.chain import GROUP, Chain, Sites, bound_below, bound_end, place_of
from hpcguga.guga.csf import Record, hi_of, lo_of, put_csf, record_dtype
from hpcguga.guga.links import IDENTITY, Links

_TWICE, _ONLY_A, _SWAPPED = shuffler(0, 1, 0, 1), shuffler(0, 0, 0, 0), shuffler(1, 0, 3, 2)
_STRIDE = 32  # steps that are written into the draws together


class Group(NamedTuple):
    """The members' state. `amplitudes` has (A, B) for a step up and for a step down, and `lane` is for a step up."""

    members: NDArray[Any]
    weights: NDArray[np.float64]  # of a step up, and of a step down; in the end, the probabilities
    bits: NDArray[np.uint64]  # random
    paths: NDArray[np.int64]  # a bit for each of the last steps that went down


def make_group(width: int) -> Group:
    """A member's `lo` has the orbitals whose steps are not yet written into its draw."""
    fields = (("amplitudes", "f8", (4,)), ("lane", "i8"), ("length", "u4"), ("draw", "u2"), ("counts_a", "u2"))
    members = aligned_zeros(GROUP, record_dtype(width, *fields))
    return Group(members, aligned_zeros(2 * GROUP, "f8"), aligned_zeros(GROUP, "u8"), aligned_zeros(GROUP, "i8"))


@inline
def join(group: Group, member: int, chain: Chain, draws: NDArray[Any], draw: int, bits: np.uint64) -> None:
    """Enter the chain, with at least one site, that was laid out for this member and for draws[draw]."""
    own, group.bits[index(member)] = group.members[index(member)], bits
    own.amplitudes[0], own.amplitudes[1], own.lane = chain.a, chain.b, chain.lane
    own.length, own.draw, own.counts_a = chain.length, draw, chain.counts_a
    put_csf(own, chain.active, chain.active)
    put_csf(draws[draw], chain.lo, chain.hi)


@inline
def _weigh_branches(links: Links, sites: Sites, members: NDArray[Any], size: int) -> int:
    """The backward pass; returns the length of the longest chain."""
    length = 0
    for member in range(size):
        length = max(length, signed(members[member].length))
    for member in range(size):
        j = signed(members[member].length)
        while j < length:
            sites[place_of(j, member)].link, j = IDENTITY, j + 1
        bound_end(sites[place_of(length - 1, member)], members[member].counts_a)
    for j in range(length - 1, 0, -1):
        for member in range(size):
            bound_below(links, sites[place_of(j, member)], sites[place_of(j - 1, member)])
    return length


@routine
def branch_group(links: Links, sites: Sites, group: Group, size: int, even: bool, draws: NDArray[Any]) -> None:
    """Give each member's draw its bra and `value`, and multiply its `chance` by the probability.

    With `even`, the steps that can go on are equally likely. Every step has a random number of its own.
    """
    length = _weigh_branches(links, sites, group.members, size)
    bits, downs = load16(group.bits, 0), 0
    chances, paths = masked(load16(group.weights, 0), 0) + 1.0, masked(load16(group.paths, 0), 0)
    for j in range(length):
        for member in range(size):
            own, site, down = group.members[member], sites[place_of(j, member)], downs >> member & 1
            link, before, at = links[site.link], _TWICE(load2(own.amplitudes, 2 * down)), own.lane + down & 3
            placed = _ONLY_A(before) * site.coupling * load4(link.forward, 8 * at + 4)
            amplitudes, own.lane = before * load4(link.forward, 8 * at) + placed, at + link.rise
            store(own.amplitudes, 0, amplitudes)
            weights = abs(amplitudes) * as_floats(load4(site.bounds, 2 * (at + link.rise)))
            weights = weights + _SWAPPED(weights)
            group.weights[member], group.weights[GROUP + member] = lane(weights, 0), lane(weights, 2)
        up_weights, down_weights = load16(group.weights, 0), load16(group.weights, GROUP)
        if even:
            up_weights, down_weights = at_most(up_weights * 1e300, 1.0), at_most(down_weights * 1e300, 1.0)
        bits, totals = next_bits(bits), up_weights + down_weights
        downs = lanes_below(as_uniform(bits) * totals, down_weights)
        chances = chances * ((masked(down_weights, downs) + masked(up_weights, ~downs)) / totals)
        paths = paths + masked(masked(paths, 0) + (1 << j % _STRIDE), downs)
        if j % _STRIDE == _STRIDE - 1 or j == length - 1:
            store(group.paths, 0, paths)
            paths = masked(paths, 0)
            for member in range(size):
                _write_steps(group.members[member], group.paths[member], draws[group.members[member].draw])
    store(group.weights, 0, chances)
    for member in range(size):
        own, down = group.members[member], 2 * (downs >> member & 1)
        drawn, value = draws[own.draw], own.amplitudes[index(down)] * own.counts_a + own.amplitudes[index(down + 1)]
        drawn.chance *= group.weights[member]
        drawn.value = blend(drawn.chance > 0.0, value, 0.0)  # a dead end has 0 / 0


@inline
def _write_steps(own: Record, path: int, drawn: Record) -> None:
    lowered, left = deposit(path, lo_of(own)), lo_of(own) ^ deposit((1 << _STRIDE) - 1, lo_of(own))
    put_csf(drawn, lo_of(drawn) ^ lowered, hi_of(drawn) ^ lowered)
    put_csf(own, left, left)
