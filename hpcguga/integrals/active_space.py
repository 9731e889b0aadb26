"""A system from the arguments that PySCF gives to a CI solver."""

from typing import Any

import numpy as np

from hpcguga.errors import InputError
from hpcguga.integrals.integrals import Integrals, integral_keys, key_indices
from hpcguga.integrals.system import System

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


def check_angular_momentum(orbsym: Any, irrep: int | None, rdm1: Any, rdm2: Any) -> None:
    """Refuse a state of a linear molecule that has a higher Λ than its `irrep`, which an Abelian group cannot tell.

    In PySCF's groups Dooh and Coov, `orbsym` names the partner of each degenerate orbital, and its ids give |m|.
    """
    partners = getattr(orbsym, "degen_mapping", None)
    if partners is None or irrep is None or sorted(partners) != list(range(len(partners))):
        return  # an active space that splits a pair has no Λ

    def momentum(ids: Any) -> Any:
        return ids // 10 * 2 + np.isin(ids % 10, (2, 3, 6, 7))

    ids, rotation = np.array(orbsym), np.zeros_like(rdm1)
    rotation[np.arange(len(ids)), partners] = momentum(ids) * np.where(np.isin(ids % 10, (0, 2, 5, 7)), 1, -1)
    squared = -np.einsum("pq,rs,pqrs", rotation, rotation, rdm2) - np.sum(rotation @ rotation * rdm1)
    if squared > momentum(irrep) ** 2 + 3:
        raise InputError(
            f"A root has Λ = {np.sqrt(squared):.0f}, which is not that of wfnsym: FCIQMCSolver knows only the Abelian "
            'subgroup. Build the molecule with symmetry="D2h" or "C2v", and count the roots there.'
        )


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
