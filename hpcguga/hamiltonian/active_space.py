"""A system from the arguments that PySCF gives to a CI solver."""

from typing import Any

import numpy as np

from hpcguga.errors import InputError
from hpcguga.hamiltonian.integrals import Integrals, integral_keys, key_indices
from hpcguga.hamiltonian.system import System

_FORBIDDEN = 1e-6  # the largest integral that the labels may forbid


def spin_of(nelec: Any, default: int) -> int:
    """Twice the M of a pair of electron counts; `default` for one number."""
    return int(nelec[0] - nelec[1]) if np.ndim(nelec) else default


def active_system(
    h1e: Any, eri: Any, ecore: float, norb: int, nelec: Any, two_s: int | None, orbsym: Any, wfnsym: Any, mol: Any
) -> System:
    """`eri` may be whole, or packed by four- or eightfold symmetry. Irreps are PySCF's, and count from 0."""
    electrons = int(np.sum(nelec))
    two_m = abs(spin_of(nelec, electrons % 2))
    two_s = two_m if two_s is None else two_s
    if two_s < two_m or (two_s - two_m) % 2:
        raise InputError(
            f"nelec = {nelec} cannot have multiplicity {two_s + 1}. "
            f"Give one of {two_m + 1}, {two_m + 3}, …, or change nelec."
        )
    if np.iscomplexobj(h1e) or np.iscomplexobj(eri) or np.shape(h1e) != (norb, norb):
        raise InputError("FCIQMCSolver needs real integrals over one set of spatial orbitals. Use RHF or ROHF.")
    irreps = np.zeros(norb, np.uint8) if orbsym is None or not len(orbsym) else (np.array(orbsym) % 10).astype(np.uint8)
    one_body, (keys, values) = np.array(h1e, float), _distinct(np.ravel(eri), norb)
    allowed, alike = np.bitwise_xor.reduce(irreps[key_indices(keys)]) == 0, irreps[:, None] == irreps
    if not (np.isfinite(one_body).all() and np.isfinite(values).all() and np.allclose(one_body, one_body.T, 0, 1e-8)):
        raise InputError("FCIQMCSolver needs finite integrals, and a symmetric h1e.")
    if max(np.abs(values[~allowed]).max(initial=0), np.abs(one_body[~alike]).max(initial=0)) > _FORBIDDEN:
        raise InputError("The integrals do not have the symmetry of `orbsym`. Set the solver's orbsym to None.")
    kept = allowed & (values != 0)
    integrals = Integrals(float(ecore), (one_body + one_body.T) / 2 * alike, keys[kept], values[kept], irreps)
    irrep = _irrep(wfnsym, mol) if orbsym is not None else None
    return System(integrals, "the active space", electrons, two_s, irrep, label_base=0)


def _distinct(eri: Any, orbitals: int) -> tuple[Any, Any]:
    """The keys of all distinct integrals, ascending, and their values."""
    high, low = np.tril_indices(orbitals)
    left, right = np.tril_indices(len(high))
    indices = high[left], low[left], high[right], low[right]
    if eri.size == orbitals**4:
        eri = eri.reshape((orbitals,) * 4)[indices]
    elif eri.size == len(high) ** 2:
        eri = eri.reshape(len(high), -1)[left, right]
    elif eri.size != len(left):
        raise InputError(
            f"{eri.size} two-electron integrals do not fit {orbitals} orbitals in any of PySCF's packings."
        )
    return integral_keys(*indices), np.asarray(eri, float)


def _irrep(wfnsym: Any, mol: Any) -> int | None:
    if isinstance(wfnsym, str):
        from pyscf import symm

        if mol is None:
            raise InputError(f"wfnsym = '{wfnsym}' needs the point group. Make the solver as FCIQMCSolver(mol).")
        try:
            return int(symm.irrep_name2id(mol.groupname, wfnsym))
        except (KeyError, RuntimeError):
            raise InputError(f"There is no irrep '{wfnsym}' in {mol.groupname}. Use one of {mol.irrep_name}.") from None
    return None if wfnsym is None else int(wfnsym)
