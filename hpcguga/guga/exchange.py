"""The part of H that moves no electron: −2 Σ_{p<q} (pq|qp) S_p·S_q over the open shells.

A sweep up the open shells keeps, for each higher shell q, the amplitude that awaits the measurement of S_q. If the
bra follows the ket throughout, that gives the diagonal element. Otherwise there is a first recoupled shell, and above
it an ordinary chain in which B has measured the second spin and A has not.
"""

from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.bits import bit, has, lowest, up_to, without_lowest
from hpcguga.compiler.jit import inline, routine
from hpcguga.compiler.native import Bits, index, signed
from hpcguga.guga.chain import Chain, Sites, place_of
from hpcguga.guga.links import EXCHANGE, LEVEL_LANE, link_index
from hpcguga.guga.segments import LEVEL, PASS, SPIN, Segments, block, shelf
from hpcguga.guga.tables import Spins

Shells = NDArray[Any]
START, CARRY, FINISH = block(SPIN, 0, 2), block(PASS, 2, 2), block(SPIN, 2, 0)
SCALAR_PRODUCT = 2 * sqrt(3)  # −2 S_p·S_q in terms of the two spins coupled to rank 0


def make_shells(orbitals: int) -> Shells:
    """Room for a list of open shells. `exchange_weight` is about Σ |element| if this shell is recoupled first."""
    fields = [
        ("orbital", "u4"),
        ("shelf", "u4"),
        ("down", "u4"),
        ("b", "u4"),
        ("awaiting", "f8"),
        ("exchange_weight", "f8"),
    ]
    return np.zeros(orbitals + 1, fields)


@inline
def list_shells(shells: Shells, lo: Bits, hi: Bits) -> int:
    """List the open shells, with nothing awaiting them; returns their number."""
    n, b, left = 0, 0, lo ^ hi
    while left:
        orbital, left = lowest(left), without_lowest(left)
        shell, down = shells[index(n)], has(hi, orbital)
        shell.orbital, shell.shelf, shell.down, shell.b, shell.awaiting = orbital, shelf(b, down), down, b, 0.0
        n, b = n + 1, b + 1 - 2 * down
    return n


@inline
def _factors(segments: Segments, shells: Shells, p: int, flip: int) -> tuple[float, float]:
    """What shell p multiplies the awaiting amplitudes by, and the integrals that it adds to them."""
    entry = signed(shells[p].shelf) + 2 * LEVEL + (signed(shells[p].down) ^ flip)
    return segments[index(entry + CARRY)], segments[index(entry + START)] * SCALAR_PRODUCT


@inline
def _end(spins: Spins, shells: Shells, n: int, p: int) -> int:
    """From this shell on, nothing awaits the measurement while the sweep passes shell p."""
    return min(n, p + 1 + signed(spins.reach[shells[p].orbital]) - signed(shells[p].orbital))


@inline
def _sweep_past(spins: Spins, shells: Shells, n: int, p: int, flip: int) -> None:
    carry, start = _factors(spins.segments, shells, p, flip)
    orbital = shells[p].orbital
    for q in range(p + 1, _end(spins, shells, n, p)):
        shell = shells[index(q)]
        shell.awaiting = carry * shell.awaiting + start * spins.exchange[orbital, shell.orbital]


@inline
def spin_energy(spins: Spins, shells: Shells, lo: Bits, hi: Bits) -> float:
    """The diagonal element."""
    n, energy = list_shells(shells, lo, hi), 0.0
    for p in range(n):
        energy += shells[p].awaiting * spins.segments[index(FINISH + 2 * LEVEL + shells[p].shelf + shells[p].down)]
        _sweep_past(spins, shells, n, p, 0)
    return energy


@routine
def weigh_exchanges(spins: Spins, shells: Shells, lo: Bits, hi: Bits) -> int:
    """List the open shells with their `exchange_weight`; returns their number."""
    n = list_shells(shells, lo, hi)
    for p in range(n):
        carry, start = _factors(spins.segments, shells, p, 1)
        weight, orbital = 0.0, shells[p].orbital
        for q in range(p + 1, _end(spins, shells, n, p)):
            weight += abs(carry * shells[index(q)].awaiting + start * spins.exchange[orbital, shells[index(q)].orbital])
        shells[p].exchange_weight = weight
        _sweep_past(spins, shells, n, p, 0)
    return n


@routine
def exchange_chain(spins: Spins, shells: Shells, sites: Sites, member: int, lo: Bits, hi: Bits, first: int) -> Chain:
    """The chain of the bras whose first recoupled shell is number `first` among the open ones."""
    n = list_shells(shells, lo, hi)
    for p in range(first + 1):
        _sweep_past(spins, shells, n, p, int(p == first))
    while n > first + 1 and shells[n - 1].awaiting == 0.0:
        n -= 1
    active = (lo ^ hi) & up_to(lo, shells[n - 1].orbital) & ~up_to(lo, shells[first].orbital)
    changed = bit(lo, shells[first].orbital) | active & hi
    for q in range(first + 1, n):
        shell, site = shells[index(q)], sites[place_of(q - first - 1, member)]
        site.link, site.orbital = link_index(EXCHANGE, PASS, signed(shell.b), signed(shell.down)), shell.orbital
        site.coupling = shell.awaiting
    at = LEVEL_LANE + 1 - 2 * signed(shells[first].down)
    return Chain(n - first - 1, at, 1.0, 0.0, False, lo ^ changed, hi ^ changed, active)
