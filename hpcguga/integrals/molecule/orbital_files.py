"""Orbitals from a Molden file or a PySCF chkfile, over the molecule's own basis, or the reason why they do not fit."""

import contextlib
import functools
import io
import json
import operator
import tempfile
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray
from pyscf import gto
from pyscf.tools import molden

from hpcguga.errors import InputError
from hpcguga.integrals.molecule.mole import irrep_names
from hpcguga.integrals.molecule.orbital_set import (
    EMPTY,
    FULL,
    Orbitals,
    completed,
    eigh_within,
    fock_matrix,
    irrep_spans,
    orthonormal,
)
from hpcguga.text import as_text

_SAME_PLACE = 1e-3  # bohr
_ORTHONORMAL = 1e-3  # files may have as few as five decimals
_IMPURITY = 1e-5  # the most weight that an orbital may have outside its irrep
_ELECTRONS = 0.05  # by which the occupations may miss their sum


class Stored(NamedTuple):
    """Orbitals in the order of their file."""

    coefficients: NDArray[np.float64]
    occupations: NDArray[np.float64]
    energies: NDArray[np.float64]


def read(mol: Any, path: str) -> Stored:
    """The orbitals of a file, which may be only some, over the atomic orbitals of `mol`."""
    where = f"'orbitals_from': {path}"
    try:
        theirs, coefficients, occupations, energies = _chkfile(path) if h5py.is_hdf5(path) else _molden(path)
        if coefficients is None:
            raise ValueError("it has no orbitals")
        if isinstance(coefficients, tuple) or np.ndim(coefficients) != 2 or np.iscomplexobj(coefficients):
            raise NotImplementedError
    except NotImplementedError:
        raise InputError(
            f"{where} has unrestricted or complex orbitals. Give those of RHF, ROHF or CASSCF, or natural orbitals."
        ) from None
    except Exception as error:  # PySCF's reader has no errors of its own
        raise InputError(
            f"{where} cannot be read as a Molden file or a chkfile of PySCF ({type(error).__name__}: {error}). "
            "Write it again."
        ) from None
    _check_atoms(mol, theirs, where)
    count = coefficients.shape[1]
    occupations, energies = (x if np.shape(x) == (count,) else np.zeros(count) for x in (occupations, energies))
    return Stored(_in_our_basis(mol, theirs, coefficients, where), _checked(mol, occupations, where), energies)


def _chkfile(path: str) -> tuple[Any, Any, Any, Any]:
    """CASSCF's orbitals, if it has any. PySCF's own reader would evaluate the file's text as Python."""
    with h5py.File(path, "r", locking=False) as file:
        group, dumped = file["mcscf" if "mcscf" in file else "scf"], json.loads(file["mol"][()])
        if "mo_coeff__from_list__" in group:  # a set for each spin
            raise NotImplementedError
        arrays = [group[name][()] if name in group else None for name in ("mo_coeff", "mo_occ", "mo_energy")]
    mol = gto.Mole(
        atom=[(symbol, [*map(float, position)]) for symbol, position in dumped["_atom"]],
        basis={symbol: list(shells) for symbol, shells in dumped["_basis"].items()},
        cart=dumped.get("cart", False),
        unit="bohr",
        spin=None,
        verbose=0,
    )
    return mol.build(parse_arg=False), arrays[0], arrays[1], arrays[2]


def _molden(path: str) -> tuple[Any, Any, Any, Any]:
    """PySCF's reader takes only the name of a plain text file, and remarks on each section that it does not need."""
    with open(path, "rb") as stream, as_text(stream) as text, tempfile.NamedTemporaryFile("wb") as plain:
        plain.writelines(line.encode("ascii", "replace") for line in text)
        plain.flush()
        with contextlib.redirect_stderr(io.StringIO()):
            mol, energies, coefficients, occupations, *_ = molden.load(plain.name)
    return mol, coefficients, occupations, energies


def _check_atoms(mol: Any, theirs: Any, where: str) -> None:
    """They may be listed in another order."""
    remedy = "Give the atoms as that file has them, in the same position and orientation."
    if theirs.natm != mol.natm:
        raise InputError(f"{where} has {theirs.natm} atoms, and the molecule {mol.natm}. {remedy}")
    for atom in range(mol.natm):
        distances = np.linalg.norm(theirs.atom_coords() - mol.atom_coord(atom), axis=1)
        own, nearest = mol.atom_pure_symbol(atom), theirs.atom_pure_symbol(int(distances.argmin()))
        if distances.min() > _SAME_PLACE or (nearest != own and mol.atom_charge(atom)):
            raise InputError(
                f"{where} is of another geometry: its nearest atom to {own}{atom + 1} is {nearest}, "
                f"{distances.min():.4f} bohr away. {remedy}"
            )


def _in_our_basis(mol: Any, theirs: Any, coefficients: NDArray, where: str) -> NDArray[np.float64]:
    """C = S⁻¹ ⟨ours|theirs⟩ C', so that the order and the norms of the file's functions do not matter."""
    if theirs.nao != mol.nao:
        if theirs.cart and theirs.nao_nr(cart=False) == mol.nao:
            raise InputError(f"{where} has Cartesian functions (6d, 10f). Make it with spherical ones.")
        raise InputError(
            f"{where} has {theirs.nao} basis functions, and the molecule {mol.nao}. "
            "Give the 'basis' that it was made in."
        )
    if len(coefficients) != theirs.nao or not _misfit(coefficients, theirs.intor("int1e_ovlp")) < _ORTHONORMAL:
        raise InputError(
            f"{where} has orbitals that are not orthonormal in its own basis. It is cut short, or its program does not "
            "follow Molden's conventions. Write it again, or convert it, as with Molden2AIM."
        )
    overlap = mol.intor("int1e_ovlp")
    cross = gto.intor_cross("int1e_ovlp_sph", mol, theirs)  # if theirs are Cartesian, they are only s and p
    ours = np.linalg.solve(overlap, cross @ coefficients)
    if (misfit := _misfit(ours, overlap)) > _ORTHONORMAL:
        raise InputError(
            f"{where} is in another basis: in the molecule's, its orbitals miss being orthonormal by {misfit:.2g}. "
            "Give the 'basis' that it was made in."
        )
    return ours


def _misfit(coefficients: NDArray, overlap: NDArray) -> float:
    return float(np.abs(coefficients.T @ overlap @ coefficients - np.eye(coefficients.shape[1])).max())


def _checked(mol: Any, occupations: NDArray, where: str) -> NDArray[np.float64]:
    """A file without occupations, or with only the α electrons of PySCF's `molden.from_mo`, is filled in its order."""
    if abs(occupations.sum() - mol.nelectron) < _ELECTRONS:
        return np.asarray(occupations, float)
    places = np.arange(len(occupations))
    alpha, beta = mol.nelec
    if alpha <= len(places) and (not occupations.any() or (occupations == (places < alpha)).all()):
        return (places < alpha).astype(float) + (places < beta)
    raise InputError(
        f"{where} holds {occupations.sum():.2f} electrons, and the molecule {mol.nelectron}. Give the 'charge' and "
        "'ecp' that it was made with, and a file with all occupied orbitals. A state may have its own `electrons`."
    )


def irreps_of(mol: Any, coefficients: NDArray) -> NDArray[np.str_] | None:
    """None unless each orbital lies within one irrep."""
    spans, functions = irrep_spans(mol), mol.intor("int1e_ovlp") @ coefficients
    weights = np.array([((span.T @ functions) ** 2).sum(axis=0) for span in spans.values()])
    is_pure = (weights.max(axis=0) > (1 - _IMPURITY) * weights.sum(axis=0)).all()
    return np.array(list(spans), str)[weights.argmax(axis=0)] if is_pure else None


def whole_set(solver: Any, stored: Stored, irreps: NDArray[np.str_], two_s: int | None) -> Orbitals:
    """Exactly orthonormal and symmetric, with empty orbitals added for those that the file lacks.

    Their state is the determinant of the first orbitals. Without `two_s`, it has as many open shells as the file.
    """
    mol, count = solver.mol, len(irreps)
    overlap, pure = mol.intor("int1e_ovlp"), stored.coefficients.copy()
    for name, span in irrep_spans(mol).items():
        pure[:, irreps == name] = span @ span.T @ overlap @ pure[:, irreps == name]
    coefficients, irreps = completed(mol, orthonormal(mol, pure), irreps)
    places = np.arange(len(irreps))
    occupations = np.append(stored.occupations, np.zeros(len(irreps) - count))

    fock = coefficients.T @ fock_matrix(solver, (coefficients * occupations) @ coefficients.T) @ coefficients
    energies, turn = eigh_within(fock, irreps, np.minimum(places, count))  # turns only the added ones
    ranks = np.append(stored.energies.round(9), energies[count:].round(9))
    order = np.lexsort((ranks, places >= count, -occupations.round(4)))
    coefficients, occupations, irreps = (coefficients @ turn)[:, order], occupations[order], irreps[order]

    if two_s is None:
        is_determinant = np.abs(occupations - occupations.round()).max() < 1e-4
        two_s = int(np.sum((occupations > EMPTY) & (occupations < FULL))) if is_determinant else mol.spin
    alpha, beta = (mol.nelectron + two_s) // 2, (mol.nelectron - two_s) // 2
    numbers = irrep_names(mol)
    irrep = list(numbers)[functools.reduce(operator.xor, (numbers[name] for name in irreps[beta:alpha]), 0)]
    energy = _determinant_energy(solver, coefficients[:, :alpha], coefficients[:, :beta])
    return Orbitals(coefficients, occupations, energies[order], irreps, energy, two_s, irrep, order)


def _determinant_energy(solver: Any, *occupied: NDArray) -> float:
    """E = Σ_σ tr D_σ (h + ½ J[D_α + D_β] − ½ K[D_σ])"""
    densities = np.array([orbitals @ orbitals.T for orbitals in occupied])
    coulomb, exchange = solver.get_jk(solver.mol, densities)
    return float(solver.energy_nuc() + np.sum(densities * (solver.get_hcore() + (sum(coulomb) - exchange) / 2)))
