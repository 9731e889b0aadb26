"""A state's trial function, with its reference and what its first walkers are put on."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.matrix import diagonals
from hpcguga.selected_ci.connected import Connected, connect
from hpcguga.walkers.store import as_words, from_words

if TYPE_CHECKING:
    from hpcguga.world import World

_SCALARS, _VECTORS = ("irrep", "estimate", "spacing", "exact", "is_rebuilt"), ("reference", "vector", "whole")


@dataclass(frozen=True)
class Trial:
    """Vectors are entries as in a store, with a norm of about ONE, and the same on all ranks."""

    irrep: int  # counted from 0
    estimate: float  # of the energy, with second order
    spacing: float  # an estimate of the distance to the next state of this symmetry; infinite if none was seen
    reference: NDArray[Any]  # one CSF
    reference_energy: float  # its diagonal element
    vector: NDArray[Any]
    connected: Connected | None  # None if the rows are too long: the vector is then the reference alone
    exact: bool
    whole: NDArray[Any]  # the vector before it was cut to its size
    is_rebuilt: bool = False  # from walkers that had left another; the estimate is then no higher than that one's
    is_new: bool = False  # whether it was searched for just now, and so has the next three
    admixed: list[NDArray[Any]] = field(default_factory=list)  # to the whole one, in the first walkers
    by_irrep: dict[int, float] = field(default_factory=dict)  # the estimates that the irrep was chosen by
    close_irreps: tuple[int, ...] = ()  # other irreps that may be lower

    @property
    def energy(self) -> float:
        return self.connected.energy if self.connected else self.reference_energy

    def save(self) -> dict[str, Any]:
        scalars = {name: getattr(self, name) for name in _SCALARS}
        vectors = {name: as_words(getattr(self, name)) for name in _VECTORS}
        return scalars | vectors | {"connected": self.connected is not None}

    @classmethod
    def restored(cls, world: "World", tables: Tables, width: int, saved: dict[str, Any]) -> Self:
        """The trial function that `save` described. Collective."""
        found: dict[str, Any] = {name: saved[name] for name in _SCALARS}
        found |= {name: from_words(saved[name], width) for name in _VECTORS}
        connected = connect(world, tables, found["vector"], np.inf) if saved["connected"] else None
        return cls(**found, reference_energy=float(diagonals(tables, found["reference"])[0]), connected=connected)
