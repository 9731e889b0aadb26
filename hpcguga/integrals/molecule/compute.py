"""All that is done with PySCF: from the options to the contents of a prepared file, and from these to Molden."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyscf
from numpy.typing import NDArray
from pyscf import ao2mo, gto, lib, scf
from pyscf.tools import molden

from hpcguga.errors import InputError
from hpcguga.integrals.integrals import MAX_ORBITALS, integral_keys
from hpcguga.integrals.molecule.mole import build, check_multiplicity, irrep_names
from hpcguga.integrals.molecule.options import MoleculeOptions
from hpcguga.integrals.molecule.orbitals import Orbitals, casscf, hartree_fock, localised
from hpcguga.integrals.molecule.window import counts_text, doubts, select

NEGLIGIBLE = 1e-12
BUFFER_MEGABYTES = 500
BLOCK_VALUES = 10**7


def contents(options: MoleculeOptions, scratch: Path) -> dict[str, Any]:
    """The datasets of a prepared file, by name. PySCF's scratch files take no locks, which a cluster may not have."""
    with lib.temporary_env(lib.param, H5F_WRITE_KWARGS=lib.param.H5F_WRITE_KWARGS | {"locking": False}):
        return _contents(options, scratch)


def _contents(options: MoleculeOptions, scratch: Path) -> dict[str, Any]:
    mol, space = build(options), options.active_space
    if (size := space.size if space else mol.nao) > MAX_ORBITALS:
        raise InputError(f"{size} orbitals are more than {MAX_ORBITALS}. Choose fewer with 'active_space'.")
    solver, first, orbitals = hartree_fock(mol, options)
    found: dict[str, Any] = {"hartree_fock_energy": orbitals.energy}
    mean_field_irrep = orbitals.irrep
    notices = [_describe_hartree_fock(mol, first, orbitals)]
    if options.casscf:
        orbitals = casscf(solver, orbitals, options.casscf)
        found["casscf_energy"] = orbitals.energy
        notices.append(_describe_casscf(mol, orbitals, options.casscf.electrons, options.casscf.size))
    warnings: list[str] = []
    closed: list[int] = []
    active = list(range(len(orbitals.irreps)))
    if space:
        closed, active, _ = select(mol, orbitals.irreps, orbitals.occupations, space, "active_space")
        check_multiplicity(orbitals.two_s + 1, space.electrons, space.size, "'active_space'")
        by_count = isinstance(space.orbitals, int) and space.closed is None
        warnings += doubts(orbitals.occupations, orbitals.energies, closed, active, by_count)
        below, within = (counts_text(Counter(orbitals.irreps[part].tolist())) for part in (closed, active))
        notices.append(f"Active orbitals: {within}. Closed below them: {below}.")
    core, coefficients = orbitals.coefficients[:, closed], orbitals.coefficients[:, active]
    if space and space.localise:
        coefficients = localised(mol, coefficients)
        names, irreps, irrep = {"A": 0}, np.zeros(len(active), np.uint8), 0
    else:
        names = irrep_names(mol)
        irreps, irrep = np.array([names[name] for name in orbitals.irreps[active]], np.uint8), names[orbitals.irrep]
        found |= {"orbital_energies": orbitals.energies[active], "occupations": orbitals.occupations[active]}
    found["core"], one_body = _fold(solver, core, coefficients)
    solver.reset()  # frees the atomic-orbital integrals
    found["keys"], found["values"] = _two_body(mol, coefficients, irreps, scratch / "transformed.h5")
    return found | {
        "one_body": np.where(irreps[:, None] == irreps, one_body, 0.0),
        "irreps": irreps,
        "irrep_names": json.dumps(names),
        "electrons": mol.nelectron,
        "two_s": orbitals.two_s,
        "irrep": irrep,
        "hartree_fock_two_s": mol.spin,
        "hartree_fock_irrep": names[mean_field_irrep] if len(names) > 1 else 0,
        "notices": json.dumps(notices),
        "warnings": json.dumps(warnings),
        "closed_coefficients": core,
        "coefficients": coefficients,
        "molecule": json.dumps({"atom": mol._atom, "basis": mol._basis, "charge": mol.charge, "spin": mol.spin}),
        "pyscf_version": pyscf.__version__,
    }


def _describe_hartree_fock(mol: Any, first: Orbitals, lowest: Orbitals) -> str:
    method = "ROHF" if mol.spin else "RHF"
    text = f"{method} energy {lowest.energy:.8f} in {mol.groupname}, with occupations {_occupations(mol, lowest)}."
    if excess := first.energy - lowest.energy:
        text += f" The iterations first ended {excess:.6f} higher, with {_occupations(mol, first)}."
    return text


def _occupations(mol: Any, orbitals: Orbitals) -> str:
    """As the option of that name has them."""
    counts = []
    for name in irrep_names(mol):
        alpha, beta = (np.sum((orbitals.irreps == name) & (orbitals.occupations > least)) for least in (0, 1))
        if alpha:
            counts.append(f"{name} = {2 * alpha}" if alpha == beta else f"{name} = [{alpha}, {beta}]")
    return ", ".join(counts)


def _describe_casscf(mol: Any, orbitals: Orbitals, electrons: int, size: int) -> str:
    """The energy, and the active electrons by angular momentum (Mulliken), which tell an atom's configuration."""
    active = (mol.nelectron - electrons) // 2 + np.arange(size)
    coefficients = orbitals.coefficients[:, active]
    populations = (coefficients * (mol.intor("int1e_ovlp") @ coefficients)) @ orbitals.occupations[active]
    momenta = np.repeat([mol.bas_angular(shell) for shell in range(mol.nbas)], np.diff(mol.ao_loc_nr()))
    shares = zip("spdf", np.bincount(momenta, populations), strict=False)
    return (
        f"CASSCF({electrons},{size}) energy {orbitals.energy:.8f} for multiplicity {orbitals.two_s + 1} in "
        f"{orbitals.irrep}, with active electrons {', '.join(f'{letter} {share:.2f}' for letter, share in shares)}."
    )


def _fold(solver: Any, core: NDArray, active: NDArray) -> tuple[float, NDArray[np.float64]]:
    """The constant and the one-body integrals, with the mean field of the doubly occupied orbitals `core`."""
    bare, density = solver.get_hcore(), 2 * core @ core.T
    field = np.zeros_like(bare)
    if core.size:
        coulomb, exchange = solver.get_jk(solver.mol, density)
        field = coulomb - exchange / 2
    one_body = active.T @ (bare + field) @ active
    return float(solver.energy_nuc() + np.sum(density * (bare + field / 2))), (one_body + one_body.T) / 2


def _two_body(mol: Any, coefficients: NDArray, irreps: NDArray, scratch: Path) -> tuple[NDArray, NDArray]:
    """Keys and values of the distinct integrals that symmetry allows. The transformation goes through the disk."""
    p, q = np.tril_indices(len(irreps))
    products = irreps[p] ^ irreps[q]
    keys, values = [], []
    with h5py.File(scratch, "w", locking=False) as file:
        ao2mo.outcore.full(mol, coefficients, file, "pairs", max_memory=BUFFER_MEGABYTES)
        rows = max(1, BLOCK_VALUES // len(p))
        for first in range(0, len(p), rows):
            last = min(first + rows, len(p))
            block = file["pairs"][first:last, :last]
            wanted = (products[first:last, None] == products[:last]) & (np.abs(block) > NEGLIGIBLE)
            left, right = np.nonzero(np.tril(wanted, first))
            keys.append(integral_keys(p[first + left], q[first + left], p[right], q[right]))
            values.append(block[left, right])
    return np.concatenate(keys), np.concatenate(values)


def solver_of(molecule: Mapping[str, Any], recipe: Mapping[str, Any]) -> Any:
    """A mean field without orbitals, for a prepared file's `molecule` and the options that made it."""
    mol = gto.Mole(**molecule, unit="bohr", verbose=0).build(parse_arg=False)
    solver = scf.hf.RHF(mol).set(chkfile=None)
    return solver.sfx2c1e() if recipe.get("x2c") else solver


def write_molden(mol: Any, coefficients: NDArray, occupations: NDArray, out: Path) -> None:
    molden.from_mo(mol, str(out), coefficients, occ=occupations)
