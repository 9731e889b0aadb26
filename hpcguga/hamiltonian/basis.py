"""The orbitals that a walk takes place in: those of the source, perhaps rotated a little, in some order."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcguga.integrals.integrals import Integrals

MOST_ROTATED = 64  # orbitals: a rotation takes a full array of integrals
_ROUNDING = 1e-12  # what a rotation leaves of an integral that a symmetry forbids


@dataclass(frozen=True, eq=False)
class OrbitalBasis:
    """Place k of a CSF is column order[k] of `rotation`, or orbital order[k] itself. No energy level depends on it."""

    order: tuple[int, ...]  # of the unfrozen orbitals, counted from 0
    rotation: NDArray[np.float64] | None = None  # orthogonal, and mixing no irreps

    @classmethod
    def plain(cls, orbitals: int) -> Self:
        return cls(tuple(range(orbitals)))

    @property
    def key(self) -> str:
        """A name for this basis; empty if it is plain."""
        if self.rotation is None and self.order == tuple(range(len(self.order))):
            return ""
        rotation = b"" if self.rotation is None else np.ascontiguousarray(self.rotation, "<f8").tobytes()
        return hashlib.sha256(repr(self.order).encode() + rotation).hexdigest()[:16]

    def apply(self, integrals: Integrals) -> Integrals:
        if not self.key:
            return integrals
        if (u := self.rotation) is not None:
            one_body, two_body = u.T @ integrals.one_body @ u, rotated(integrals.dense(), u)
            one_body = (one_body + one_body.T) / 2
            for array in (one_body, two_body):
                array[np.abs(array) < _ROUNDING] = 0.0
            turned = Integrals.from_dense(integrals.core, one_body, two_body, integrals.irreps)
            integrals = replace(turned, largest_occupation=integrals.largest_occupation)
        return integrals.reordered(self.order)

    def save(self) -> dict[str, Any]:
        """A copy, since this basis may live in shared memory that goes with its run."""
        return {"order": list(self.order), "rotation": None if self.rotation is None else self.rotation.copy()}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        return cls(tuple(saved["order"]), saved["rotation"])


def rotated(tensor: NDArray[np.float64], rotation: NDArray[np.float64]) -> NDArray[np.float64]:
    """Σ tensor[p, q, …] rotation[p, i] rotation[q, j] …"""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, rotation, (0, 0))
    return tensor
