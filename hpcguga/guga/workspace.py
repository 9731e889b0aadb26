"""The scratch space of the kernels: one for each process and width, whatever the Hamiltonian."""

import functools
from typing import Any, NamedTuple

from numpy.typing import NDArray

from hpcguga.guga.chain import Sites, make_sites, make_stack
from hpcguga.guga.lottery import Sums, make_sums
from hpcguga.guga.memo import MOST_BRAS, Memo, make_memo
from hpcguga.guga.spin_flips import Shells, make_shells


class Workspace(NamedTuple):
    sites: Sites
    stack: NDArray[Any]
    shells: Shells
    sums: Sums
    memo: Memo


@functools.cache
def workspace(width: int) -> Workspace:
    """No result depends on what is left in it, and kernels keep Python's global lock, so it can be shared."""
    orbitals = 64 * width
    chain = make_sites(orbitals), make_stack(orbitals, width), make_shells(orbitals)
    return Workspace(*chain, make_sums(max(orbitals, MOST_BRAS)), make_memo())
