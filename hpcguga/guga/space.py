"""The space of CSFs that H acts in. It alone knows the running spin b, the phase, and which CSFs are allowed.

*Particles* are the electrons or, above half filling, the holes. Loops and choices over whichever is scarcer are
shorter, and meet fewer blocked orbitals.
"""

from typing import NamedTuple

from hpcguga.compiler.bits import below, count, has, only_if, running_parity, up_to
from hpcguga.compiler.jit import inline
from hpcguga.compiler.native import Bits


class CsfSpace(NamedTuple):
    """H conserves the electrons, the spin and the irrep, so a kernel reads those off the CSF that it is given."""

    orbitals: int
    largest_occupation: int = 2  # 1 in a spin model, where no hop may fill an orbital and no double does


@inline
def spin_below(lo: Bits, hi: Bits, orbital: int) -> int:
    """Shavitt's b: twice the spin of the orbitals below `orbital`."""
    lower = below(lo, orbital)
    return count(lo & lower) - count(hi & lower)


@inline
def phase_parity(lo: Bits, hi: Bits) -> int:
    """The parity of Σ b_p over orbitals with d = 2 or 3. Its sign turns Clebsch–Gordan phases into Shavitt's."""
    return count(hi & running_parity(lo ^ hi)) & 1


@inline
def particles(space: CsfSpace, lo: Bits, hi: Bits) -> tuple[Bits, Bits, bool]:
    """The orbitals with a particle, those with two, and whether the particles are holes."""
    holes = count(lo) + count(hi) > space.orbitals
    flip = only_if(up_to(lo, space.orbitals - 1), holes)
    return (lo ^ flip) | (hi ^ flip), (lo ^ flip) & (hi ^ flip), holes


@inline
def without_room(space: CsfSpace, taken: Bits, full: Bits) -> Bits:
    """The orbitals that cannot take another particle."""
    return full | only_if(taken, space.largest_occupation == 1)


@inline
def has_room(taken: Bits, full: Bits, r: int, s: int) -> bool:
    """Whether orbitals r and s can take a particle each."""
    return (has(full, r) | has(full, s) | (r == s) & has(taken, r)) == 0


@inline
def directed(holes: bool, p: int, q: int, r: int, s: int) -> tuple[int, int, int, int]:
    """The electrons' move i, j → a, b, if particles go from p, q to r, s."""
    return (r, s, p, q) if holes else (p, q, r, s)
