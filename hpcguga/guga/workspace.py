"""The scratch space of the kernels: one for each process and width, whatever the Hamiltonian."""

import functools
from typing import NamedTuple

from hpcguga.guga.chain import Sites, make_sites
from hpcguga.guga.memo import Memo, make_memo
from hpcguga.guga.spin_flips import Shells, make_shells


class Workspace(NamedTuple):
    sites: Sites
    shells: Shells
    memo: Memo


@functools.cache
def workspace(width: int) -> Workspace:
    """No result depends on what is left in it, and kernels keep Python's global lock, so it can be shared."""
    return Workspace(make_sites(64 * width, width), make_shells(64 * width), make_memo())
