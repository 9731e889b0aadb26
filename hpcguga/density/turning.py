"""Density matrices from the walk's rotated orbitals back into the source's, one symmetry at a time.

Γ_pqrs = S + A, where S is symmetric and A antisymmetric under p ↔ q. Each is a square matrix over the pairs p ≥ q.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from hpcguga.density.unique import count_elements, locate
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.hamiltonian.rotation import count_integrals, pair_blocks

if TYPE_CHECKING:
    from hpcguga.world import World

_BYTES_PER_INTEGRAL, _BYTES_PER_ELEMENT = 200, 16


def turning_bytes(basis: OrbitalBasis, irreps: NDArray[np.uint8]) -> int:
    """What rank 0 needs at the most."""
    if basis.rotation is None:
        return 0
    return _BYTES_PER_INTEGRAL * count_integrals(basis.irreps(irreps)) + _BYTES_PER_ELEMENT * count_elements(
        len(irreps)
    )


def gathered(world: "World", own: NDArray[Any], count: int) -> NDArray[np.float64]:
    """On rank 0 all `count` classes, from each rank's own; on the others, none. Collective."""
    whole = np.zeros(count * (world.rank == 0))
    for rank, part in enumerate(world.comm.gather(own) or ()):
        whole[rank :: world.size] = part
    return whole


class Turner:
    """Undoes the rotation of a basis, but not its order. `irreps` are the source's. Rank 0 does the work."""

    def __init__(self, world: "World", basis: OrbitalBasis, irreps: NDArray[np.uint8]) -> None:
        assert basis.rotation is not None
        self._world, self._count = world, count_elements(len(irreps))
        self._back = block_diag(basis.rotation[np.ix_(basis.order, basis.order)].T, 1.0)
        self._blocks = []
        labels = np.append(irreps[list(basis.order)], 0)
        for block in pair_blocks(np.append(basis.irreps(irreps), 0)) if world.rank == 0 else ():
            p, q = block.p, block.q
            # Where the walk gave up a symmetry, what that forbids is noise.
            allowed = (labels[p] ^ labels[q])[:, None] == labels[p] ^ labels[q]
            along, against = (locate(p[:, None], q[:, None], *pair) for pair in ((p, q), (q, p)))
            self._blocks.append((block, allowed, along, against))

    def turn(self, own: NDArray[Any]) -> NDArray[np.float64]:
        """This rank's classes. Collective."""
        world = self._world
        world.listen()
        whole = gathered(world, own, self._count)
        for block, allowed, *both in self._blocks:
            along, against = (whole[classes] * factors for classes, factors in both)
            symmetric = block.rotate((along + against) / 2, self._back)
            antisymmetric = block.rotate((along - against) / 2, self._back, sign=-1)
            for (classes, factors), sign in zip(both, (1, -1), strict=True):
                whole[classes] = allowed * (symmetric + sign * antisymmetric) / factors
        return np.asarray(world.comm.scatter([whole[rank :: world.size] for rank in range(world.size)]))
