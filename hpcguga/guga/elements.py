"""Diagonal elements, and the element between two given CSFs. Phases are Shavitt's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.bits import below, count, lowest, without_lowest
from hpcguga.guga.chain import Sites, follow
from hpcguga.guga.csf import bare, carriers, hi_of, lo_of, occupation, phase_parity, width_of
from hpcguga.guga.excitations import double_chain, single_chain, weighted_by_occupation
from hpcguga.guga.native import Bits, index, signed
from hpcguga.guga.spin_flips import Shells, flip_chain, spin_energy
from hpcguga.guga.tables import Tables, pair_index
from hpcguga.guga.workspace import workspace
from hpcguga.jit import inline, kernel, routine

ELEMENT = np.dtype([("bra", "i4"), ("ket", "i4"), ("value", "f8")])


@routine
def diagonal(tables: Tables, shells: Shells, lo: Bits, hi: Bits) -> float:
    """⟨m|H|m⟩ = core + Σ n_p h_pp + Σ_{n_p=2} (pp|pp) + Σ_{p<q} n_p n_q [(pp|qq) − ½ (pq|qp)] + the spin energy."""
    orbitals = len(tables.singles)
    first, second, holes = carriers(lo, hi, orbitals)
    energy, left = spin_energy(tables.spins, shells, lo, hi), first | second
    while left:
        p, left = lowest(left), without_lowest(left)
        # The sum takes in p itself, so ½ n_p² (pp|pp) is put right to (pp|pp) for a full shell and 0 for an open one.
        field = weighted_by_occupation(tables.repulsion, p, first, second) - tables.repulsion[index(p), index(p)]
        energy += occupation(first, second, p) * (tables.orbital_energy[index(holes), index(p)] + field / 2)
    return energy + tables.orbital_energy[index(holes), orbitals]


@inline
def _surplus(lo: Bits, hi: Bits, other_lo: Bits, other_hi: Bits) -> tuple[Bits, Bits]:
    """The orbitals with a first electron that the other CSF lacks, and those with a second."""
    return (lo | hi) & ~(other_lo | other_hi), lo & hi & ~(other_lo & other_hi)


@inline
def electrons_moved(bra_lo: Bits, bra_hi: Bits, lo: Bits, hi: Bits) -> int:
    first, second = _surplus(lo, hi, bra_lo, bra_hi)
    return count(first) + count(second)


@inline
def _orbital_pair(first: Bits, second: Bits) -> tuple[int, int]:
    """The one or two orbitals of a surplus, the higher first."""
    both = first | second
    return lowest(without_lowest(both) if without_lowest(both) else both), lowest(both)


@inline
def orbitals_moved(bra_lo: Bits, bra_hi: Bits, lo: Bits, hi: Bits) -> tuple[int, int, int, int]:
    """The move i ≥ j → a ≥ b from the ket to the bra. One electron goes from i = j to a = b."""
    return _orbital_pair(*_surplus(lo, hi, bra_lo, bra_hi)) + _orbital_pair(*_surplus(bra_lo, bra_hi, lo, hi))


@inline
def _find_double(tables: Tables, i: int, j: int, a: int, b: int) -> int:
    """The place of a, b in the list of i, j, or −1."""
    low, end = signed(tables.double_start[pair_index(i, j)]), signed(tables.double_start[pair_index(i, j) + 1])
    high = end
    while low < high:
        middle = (low + high) >> 1
        if signed(tables.doubles[middle].r) << 16 | tables.doubles[middle].s < a << 16 | b:
            low = middle + 1
        else:
            high = middle
    return low if low < end and tables.doubles[low].r == a and tables.doubles[low].s == b else -1


@routine
def element(tables: Tables, sites: Sites, shells: Shells, bra_lo: Bits, bra_hi: Bits, lo: Bits, hi: Bits) -> float:
    """⟨bra|H|ket⟩ for two CSFs with the same electrons and spin."""
    moved = electrons_moved(bra_lo, bra_hi, lo, hi)
    if moved > 2:
        return 0.0
    if moved == 0:
        if lo == bra_lo:
            return diagonal(tables, shells, lo, hi)
        first = count((lo ^ hi) & below(lo, lowest(lo ^ bra_lo)))
        chain = flip_chain(tables.spins, shells, sites, 0, lo, hi, first)
    else:
        i, j, a, b = orbitals_moved(bra_lo, bra_hi, lo, hi)
        if moved == 2:
            place = _find_double(tables, i, j, a, b)
            if place < 0:
                return 0.0
            chain = double_chain(sites, 0, tables.doubles[place], lo, hi, i, j, a, b)
        else:
            single = tables.singles[i, a]
            if single.row < 0:
                return 0.0
            chain = single_chain(sites, 0, single, tables.single_fields, tables.single_spins, lo, hi, i, a)
    sign = 1 - 2 * (phase_parity(lo, hi) ^ phase_parity(bra_lo, bra_hi))
    return sign * follow(tables.links, sites, chain, bra_lo, bra_hi)


@kernel
def _diagonals(tables: Tables, shells: Shells, csfs: NDArray[Any], found: NDArray[np.float64]) -> None:
    for n in range(len(csfs)):
        found[n] = diagonal(tables, shells, lo_of(csfs[n]), hi_of(csfs[n]))


def diagonals(tables: Tables, csfs: NDArray[Any]) -> NDArray[np.float64]:
    """The diagonal element of each CSF."""
    found = np.empty(len(csfs))
    _diagonals(tables, workspace(width_of(csfs)).shells, bare(csfs), found)
    return found


@kernel
def _triangle(
    tables: Tables, sites: Sites, shells: Shells, csfs: NDArray[Any], kets: NDArray[np.int64], found: NDArray[Any]
) -> tuple[int, int]:
    """Fill `found` for as many whole kets as surely fit; returns the numbers of kets and of entries."""
    n = 0
    for done in range(len(kets)):
        ket = kets[done]
        if n + ket + 1 > len(found):
            return done, n
        lo, hi = lo_of(csfs[ket]), hi_of(csfs[ket])
        for bra in range(ket + 1):
            if electrons_moved(lo_of(csfs[bra]), hi_of(csfs[bra]), lo, hi) <= 2:
                found[n].value = element(tables, sites, shells, lo_of(csfs[bra]), hi_of(csfs[bra]), lo, hi)
                found[n].bra, found[n].ket = bra, ket
                n += found[n].value != 0.0
    return len(kets), n


def triangle(tables: Tables, csfs: NDArray[Any], kets: NDArray[np.int64]) -> NDArray[Any]:
    """The non-zero elements with bra ≤ ket, as records of `bra`, `ket` (places in `csfs`) and `value`."""
    work, csfs, kets = workspace(width_of(csfs)), bare(csfs), np.ascontiguousarray(kets)
    room = np.empty(len(csfs) + (1 << 16), ELEMENT)
    parts = [room[:0]]
    while len(kets):
        done, entries = _triangle(tables, work.sites, work.shells, csfs, kets, room)
        parts.append(room[:entries].copy())
        kets = kets[done:]
    return np.concatenate(parts)
