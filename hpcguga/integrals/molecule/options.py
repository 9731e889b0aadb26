"""The options of `[system.molecule]` and `[state.molecule]`."""

import re
from dataclasses import dataclass
from typing import Any

from hpcguga.integrals.molecule.geometry import Atom, parse_atoms, read_xyz
from hpcguga.options import (
    REQUIRED,
    Kind,
    choice,
    either,
    flag,
    integer,
    list_of,
    option,
    path,
    subtable,
    table_of,
    text,
)


def _basis_name(value: Any) -> str:
    name = text.convert(value).strip().lower()
    if not re.fullmatch(r"[\w +*(),.@-]+", name):  # PySCF would evaluate a basis given as lines of text
        raise ValueError
    return name


def _spin_pair(value: Any) -> tuple[int, ...]:
    alpha, beta = list_of(integer(0)).convert(value)
    if alpha < beta:
        raise ValueError
    return alpha, beta


_BASIS = Kind('the name of a basis, such as "cc-pvdz"', _basis_name)
_SPIN_PAIR = Kind("a pair [alpha, beta] with alpha ≥ beta", _spin_pair)
_COUNTS = table_of(integer(0))


@dataclass(frozen=True)
class Window:
    """Some electrons in some orbitals, above closed orbitals that hold all other electrons."""

    electrons: int = option(REQUIRED, integer(1), "The active electrons.")
    orbitals: int | dict[str, int] = option(
        REQUIRED, either(integer(1), _COUNTS), "The active orbitals: how many, or how many of each irrep."
    )
    closed: dict[str, int] | None = option(
        None, _COUNTS, "The doubly occupied orbitals below them, by irrep. Default: the lowest."
    )

    def __post_init__(self) -> None:
        if self.electrons > 2 * self.size:
            raise ValueError(f"{self.electrons} electrons do not fit in {self.size} orbitals. Give more orbitals.")

    @property
    def size(self) -> int:
        return self.orbitals if isinstance(self.orbitals, int) else sum(self.orbitals.values())


@dataclass(frozen=True)
class CasscfOptions(Window):
    """A CASSCF calculation that starts from the Hartree-Fock orbitals."""

    multiplicity: int | None = option(None, integer(1), "2S + 1 of its state. Default: that of the molecule.")
    irrep: str | None = option(None, text, "The name of its state's irrep. Default: that of the Hartree-Fock state.")
    roots: int = option(1, integer(1), "Average over this many of the lowest states of that spin and irrep.")


@dataclass(frozen=True)
class ActiveSpaceOptions(Window):
    """The orbitals that the walk sees."""

    localise: bool = option(False, flag, "Localise the active orbitals (Pipek-Mezey). They then have no irreps.")


@dataclass(frozen=True)
class MoleculeOptions:
    """A molecule, and how its orbitals are made.

    Prepared files are named by the options that differ from their defaults, so a default must keep its meaning.
    """

    basis: str | dict[str, str] = option(
        REQUIRED, either(_BASIS, table_of(_BASIS)), "The basis set: one name, or a name for each element."
    )
    atoms: str | None = option(None, text, 'Symbols and Cartesian coordinates, as in "N 0 0 0; N 0 0 2.1".')
    xyz: str | None = option(None, path, "An XYZ file, in angstrom, in place of `atoms`.")
    unit: str | None = option(None, choice("bohr", "angstrom"), "The unit of `atoms`; it has no default.")
    charge: int = option(0, integer(), "The total charge.")
    multiplicity: int | None = option(
        None, integer(1), "2S + 1 of the Hartree-Fock state: RHF for 1, else ROHF. Default: 1 or 2."
    )
    ghosts: tuple[int, ...] = option((), list_of(integer(1)), "Atoms, counted from 1, that bring only their basis.")
    point_group: str = option(
        "auto",
        choice("auto", "none", "c1", "ci", "cs", "c2", "c2v", "c2h", "d2", "d2h"),
        'The Abelian point group; "auto" finds it.',
    )
    x2c: bool = option(False, flag, "Scalar relativity, by the spin-free one-electron X2C Hamiltonian.")
    occupations: dict[str, int | tuple[int, int]] | None = option(
        None, table_of(either(integer(0), _SPIN_PAIR)), "Hartree-Fock electrons by irrep. Default: the lowest levels."
    )
    casscf: CasscfOptions | None = subtable(CasscfOptions, "Use CASSCF natural orbitals in place of Hartree-Fock's.")
    active_space: ActiveSpaceOptions | None = subtable(
        ActiveSpaceOptions, "Keep only these orbitals; those below are folded in before the integrals are transformed."
    )

    def __post_init__(self) -> None:
        if (self.atoms is None) == (self.xyz is None):
            raise ValueError("give either 'atoms' or 'xyz'" + (", not both." if self.atoms else "."))
        if self.xyz is not None and self.unit == "bohr":
            raise ValueError("an XYZ file is in angstrom. Remove 'unit', or give the coordinates in 'atoms'.")
        if self.atoms is not None:
            if self.unit is None:
                raise ValueError('\'unit\' is missing. Give "bohr" or "angstrom".')
            parse_atoms(self.atoms)

    def geometry(self) -> list[Atom]:
        """All atoms, ghosts too, in `unit` or else in angstrom."""
        return read_xyz(self.xyz) if self.xyz is not None else parse_atoms(self.atoms or "")
