"""The memory that PySCF takes for a molecule. Importing this module needs no PySCF."""

import json
from math import comb
from pathlib import Path
from typing import NamedTuple

import h5py

from hpcguga import memory
from hpcguga.integrals.molecule.options import MoleculeOptions

_PYSCF_LIMIT = 4e9  # its `max_memory`: what does not fit into that, it makes anew or keeps on disk
_BUFFERS = 7.5e8  # the most of an integral transformation through the disk
_FITTED_PER_FUNCTION = 6  # auxiliary functions, as AutoAux makes them
_BLOCK = 3e8  # the most for a block of transformed integrals, while the allowed ones are picked from it
_BYTES_PER_INTEGRAL = 32  # a key and a value, and their copy
_VECTORS_PER_ROOT, _DAVIDSON_VECTORS = 12, 24  # of the exact solver; the second go to disk if they do not fit


class MoleculeSize(NamedTuple):
    functions: int  # of the basis
    closed: int
    active: int
    integrals: int
    is_fitted: bool
    exact_solver: float  # bytes, if it has a `casscf`

    def kept_integrals(self) -> float:
        """The bytes of the integrals over the basis, where PySCF keeps them in memory."""
        if self.is_fitted:  # the three-index integrals, and as much again while they are made
            return min(16 * _FITTED_PER_FUNCTION * self.functions * _pairs(self.functions), _PYSCF_LIMIT)
        return self.functions**4 * (self.functions**4 < _PYSCF_LIMIT)

    def transformation(self, pairs: int) -> float:
        """The bytes of the buffers for turning the integrals over the basis into those over so many pairs."""
        own = _pairs(self.functions)
        return min(_BUFFERS, 16 * own * (2 * pairs + own * (not self.is_fitted)))

    def orbital_optimisation(self) -> float:
        """The bytes of a CASSCF without its solver: (pq|tu) and (pt|qu), for active t and u."""
        mixed = self.functions * self.active
        return self.kept_integrals() + 32 * mixed**2 + self.transformation(mixed)

    def preparation(self) -> float:
        """The peak in bytes, from the SCF to the active integrals."""
        pairs = _pairs(self.active)
        first = self.orbital_optimisation() + self.exact_solver if self.exact_solver else self.kept_integrals()
        last = self.transformation(pairs) + min(_BLOCK, 30 * pairs**2) + _BYTES_PER_INTEGRAL * self.integrals
        return first + last if self.is_fitted else max(first, last)


def _pairs(orbitals: int) -> int:
    return orbitals * (orbitals + 1) // 2


def size_of(path: Path) -> MoleculeSize:
    """Of a prepared file that has been loaded."""
    with h5py.File(path, "r", locking=False) as file:
        options, exact = json.loads(file.attrs["options"]), 0.0
        functions, active = file["coefficients"].shape
        if "mcscf/edges" in file:
            first, last = file["mcscf/edges"][()].tolist()
            electrons, roots = int(file["electrons"][()]) - 2 * first, options["casscf"].get("roots", 1)
            exact = _exact_solver_bytes(last - first, electrons, int(file["two_s"][()]), roots)
        closed, is_fitted = file["closed_coefficients"].shape[1], bool(options.get("density_fitting"))
        return MoleculeSize(functions, closed, active, len(file["keys"]), is_fitted, exact)


def _determinants(orbitals: int, electrons: int, two_s: int) -> int:
    return comb(orbitals, (electrons + two_s) // 2) * comb(orbitals, max(0, electrons - two_s) // 2)


def _exact_solver_bytes(orbitals: int, electrons: int, two_s: int, roots: int) -> float:
    """Its vectors have all determinants, whatever their irrep."""
    vector = 8 * min(_determinants(orbitals, electrons, two_s), 10**100)
    return roots * _VECTORS_PER_ROOT * vector + min(roots * _DAVIDSON_VECTORS * vector, _PYSCF_LIMIT)


def require_exact_casscf(orbitals: int, electrons: int, two_s: int, roots: int) -> None:
    """Raise InputError unless PySCF's exact solver has room."""
    memory.require(
        _exact_solver_bytes(orbitals, electrons, two_s, roots),
        f"The exact solver of 'casscf', for {electrons} electrons in {orbitals} orbitals,",
        "Let the walk be the solver: give these orbitals as 'active_space' in place of 'casscf', "
        "and add a table [casscf] with enabled = true.",
    )


def refuse_before_scf(options: MoleculeOptions, functions: int, two_s: int, irreps: int) -> None:
    """Raise InputError for what the options alone show not to fit. The size of an `avas` is not known yet."""
    if (exact := options.casscf) and exact.electrons and exact.size <= functions:
        spin = two_s if exact.multiplicity is None else exact.multiplicity - 1
        require_exact_casscf(exact.size, exact.electrons, spin, exact.roots)
    orbitals = min(functions, options.active_space.size) if options.active_space else functions
    size = _BYTES_PER_INTEGRAL * _pairs(_pairs(orbitals)) / irreps  # the least, if all irreps have as many orbitals
    memory.require(size, f"Making the integrals of {orbitals} orbitals", "Choose fewer with 'active_space'.")
