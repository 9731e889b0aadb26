"""What has been chosen for a state: its orbitals, their order, and the coupling of their spins."""

from typing import Any, NamedTuple

from hpcguga.method.guga.coupling import USUAL, SpinCoupling
from hpcguga.method.hamiltonian.basis import OrbitalBasis

LITTLE = 0.25  # of the PT2 energy: a smaller gain is not worth the biases that cancel in shared orbitals


class Choice(NamedTuple):
    """The fields after the coupling are known only for orbitals that were optimised."""

    basis: OrbitalBasis
    coupling: SpinCoupling = USUAL
    occupations: tuple[int, ...] | None = None  # of the leading CSF
    name: str = ""  # of the state that they were optimised for in this set-up
    energy: float = 0.0  # of its small CI
    pt2_energy: float = 0.0
    warnings: tuple[str, ...] = ()

    def save(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        others = {"occupations": self.occupations and list(self.occupations), "warnings": list(self.warnings)}
        return self.basis.save() | self.coupling.save() | others

    def save_all(self) -> dict[str, Any]:
        return self.save() | {"optimum": [self.name, self.energy, self.pt2_energy]}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Choice":
        occupations = tuple(saved.get("occupations") or ()) or None
        found = cls(OrbitalBasis.restored(saved), SpinCoupling.restored(saved), occupations, *saved.get("optimum", ()))
        return found._replace(warnings=tuple(saved.get("warnings", ())))
