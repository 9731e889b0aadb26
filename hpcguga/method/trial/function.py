"""A state's trial function, with its reference and what its first walkers are put on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import fsum
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcguga.method.fciqmc import ONE
from hpcguga.method.fciqmc.initiator import WALKERS_PER_FORCED, WALKERS_PER_FORCED_OF_LONG
from hpcguga.method.guga.tables import Tables
from hpcguga.method.hamiltonian.matrix import diagonals
from hpcguga.method.orbitals.places import SlowMode
from hpcguga.method.selected_ci.connected import Connected, connect
from hpcguga.method.walkers.store import as_words, from_words, store_of

if TYPE_CHECKING:
    from hpcguga.machinery.world import World

_SCALARS = "irrep", "estimate", "spacing", "exact", "is_rebuilt", "is_solved", "is_enlarged"
_VECTORS, _TEXTS = ("reference", "vector", "whole"), ("doubts", "warnings")
_SAME_RIVAL = 0.1  # of the weight of an admixed state


@dataclass(frozen=True)
class Trial:
    """A state's trial function T (`vector`), and the selected CI that it was cut from (`whole`).

    Vectors are entries as in a store, with a norm of about ONE, and the same on all ranks."""

    irrep: int  # counted from 0
    estimate: float  # of the energy, with second order
    spacing: float  # an estimate of the distance to the next state of this symmetry; infinite if none was seen
    reference: NDArray[Any]  # one CSF
    reference_energy: float  # its diagonal element
    vector: NDArray[Any]
    connected: Connected | None  # None if the rows are too long: the vector is then the reference alone
    exact: bool
    whole: NDArray[Any]  # the whole selected CI, whose leading CSFs make the vector
    is_rebuilt: bool = False  # from walkers that had left another; the estimate is then no higher than that one's
    is_solved: bool = False  # whether `whole` is the wanted root of the whole space
    is_enlarged: bool = False  # whether `whole` was grown beyond the vector, to give more forced initiators
    doubts: tuple[str, ...] = ()  # that it is the wanted state; they make its energy unreliable
    warnings: tuple[str, ...] = ()
    modes: tuple[SlowMode, ...] = ()  # by which the walkers may yet move to other parts of the system
    is_new: bool = False  # whether it was searched for just now, and so has the next four
    admixed: list[NDArray[Any]] = field(default_factory=list)  # to `whole`, in the first walkers
    by_irrep: dict[int, float] = field(default_factory=dict)  # the estimates that the irrep was chosen by
    close_irreps: tuple[int, ...] = ()  # other irreps that may be lower
    above: tuple["Trial", ...] = ()  # those of the next roots, if they were grown together with it

    @property
    def energy(self) -> float:
        return self.connected.energy if self.connected else self.reference_energy

    @property
    def rounding_error(self) -> float:
        """What the rounding of H T adds to the error of a projected energy, however long the walk is."""
        return self.connected.rounding_error if self.connected else 0.0

    def forced_initiators(self, walkers: int) -> NDArray[Any]:
        if self.is_enlarged:
            return self.whole[: walkers // WALKERS_PER_FORCED_OF_LONG]
        return self.vector[: walkers // WALKERS_PER_FORCED]

    def without_rivals(self, above: Sequence["Trial"]) -> Self:
        """The trial function without those `admixed` states that walk as the roots `above` it.

        Such a root would have to mix with this one to stay orthogonal. If a symmetry forbids that, it dies out.
        """

        def share(vector: NDArray[Any]) -> float:
            own = vector["amplitude"] / np.linalg.norm(vector["amplitude"] * 1.0)
            return fsum(fsum(own * store_of(upper.whole).amplitudes(vector) / ONE) ** 2 for upper in above)

        return replace(self, admixed=[vector for vector in self.admixed if share(vector) < _SAME_RIVAL])

    def save(self) -> dict[str, Any]:
        scalars = {name: getattr(self, name) for name in _SCALARS}
        scalars |= {name: list(getattr(self, name)) for name in _TEXTS}
        scalars["modes"] = [list(mode) for mode in self.modes]
        vectors = {name: as_words(getattr(self, name)) for name in _VECTORS}
        product = {
            "connected": self.connected is not None,
            "is_rounded": bool(self.connected and self.connected.is_rounded),
        }
        return scalars | vectors | product

    def save_as_new(self) -> dict[str, Any]:
        """As `save`, with what only the first walkers and the first report need."""
        admixed = {str(n): as_words(vector) for n, vector in enumerate(self.admixed)}
        others = {"admixed": admixed, "above": {str(n): trial.save_as_new() for n, trial in enumerate(self.above)}}
        return self.save() | others | {"by_irrep": [*self.by_irrep.items()], "close": self.close_irreps}

    @classmethod
    def restored(cls, world: "World", tables: Tables, width: int, saved: dict[str, Any]) -> Self:
        """The trial function that `save` or `save_as_new` described. Collective."""
        found: dict[str, Any] = {name: saved[name] for name in _SCALARS}
        found |= {name: tuple(saved[name]) for name in _TEXTS}
        found["modes"] = tuple(SlowMode(*mode) for mode in saved["modes"])
        found |= {name: from_words(saved[name], width) for name in _VECTORS}
        if "admixed" in saved:
            found["admixed"] = [from_words(words, width) for words in saved["admixed"].values()]
            above = saved["above"]
            found["above"] = tuple(cls.restored(world, tables, width, above[str(n)]) for n in range(len(above)))
            found |= {"is_new": True, "by_irrep": dict(saved["by_irrep"]), "close_irreps": tuple(saved["close"])}
        connected = connect(world, tables, found["vector"], np.inf, saved["is_rounded"]) if saved["connected"] else None
        return cls(**found, reference_energy=float(diagonals(tables, found["reference"])[0]), connected=connected)
