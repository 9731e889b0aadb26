"""The basis functions of an element: from PySCF's library or the Basis Set Exchange, and fit for all electrons."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import gto, scf

from hpcguga.errors import InputError
from hpcguga.options import suggestion

# Of the 1s binding energy. In both libraries, all-electron bases give over 0.95, and nearly all others under 0.8.
_LEAST_BINDING = 0.94


def shells_of(basis: str | dict[str, str], element: str, has_nucleus: bool) -> list[Any]:
    """In PySCF's format. A ghost has no core, so any basis will do for it."""
    name = basis if isinstance(basis, str) else {key.capitalize(): item for key, item in basis.items()}.get(element)
    if name is None:
        raise InputError(f"'basis' has no entry for {element}. Add one.")
    shells = _from_pyscf(name, element) or _from_exchange(name, element)
    if has_nucleus and (_comes_with_pseudopotential(name, element) or not holds_core(shells, element)):
        raise InputError(
            f"basis '{name}' lacks the core functions of {element}, so it needs a pseudopotential. "
            "Choose an all-electron basis, such as cc-pvdz or, for a heavy element, ano-rcc-vdzp with x2c = true."
        )
    return shells


@contextlib.contextmanager
def _looking_up() -> Iterator[None]:
    """PySCF has many ways to say that it has no such entry."""
    failures = RuntimeError, LookupError, ValueError, TypeError, OSError, AssertionError
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(*failures):
        yield


def _from_pyscf(name: str, element: str) -> list[Any]:
    if not os.path.isfile(name.split("@")[0]):  # PySCF would take a stray file of this name for the basis
        with _looking_up():
            return list(gto.basis.load(name, element))
    return []


def _from_exchange(name: str, element: str) -> list[Any]:
    try:
        import basis_set_exchange
    except ModuleNotFoundError:
        raise InputError(
            f"basis '{name}' is not known to PySCF for {element}. Check its name, or run "
            "`pip install basis-set-exchange`, which has many more."
        ) from None
    try:
        return list(gto.basis.parse(basis_set_exchange.get_basis(name, [element], fmt="nwchem", header=False)))
    except (KeyError, RuntimeError):
        known = [known.lower() for known in basis_set_exchange.get_all_basis_names()]
        near = suggestion(name, known)
        remedy = near if name not in known and near.startswith("Did") else "Choose another."
        raise InputError(f"basis '{name}' is not known for {element}. {remedy}") from None


def _comes_with_pseudopotential(name: str, element: str) -> bool:
    """Whether the library's entry has one that replaces electrons. A few such bases have tight functions even so."""
    whole = name.split("@")[0]
    if gto.mole.bse_predefined_ecp(whole, element)[1]:
        return True
    if not os.path.isfile(whole):
        with _looking_up():
            return bool(gto.basis.load_ecp(whole, element)[0])
    return False


def holds_core(shells: list[Any], element: str) -> bool:
    """Whether the s functions bind one electron to the bare nucleus about as an exact 1s orbital does, by Z² / 2.

    Functions that were contracted for a relativistic Hamiltonian do so only with one.
    """
    charge, s_shells = gto.charge(element), [shell for shell in shells if shell[0] == 0]
    if charge <= 2 or not s_shells:
        return charge <= 2
    ion = gto.Mole(atom=[(element, (0, 0, 0))], basis={element: s_shells}, charge=charge - 1, spin=1, verbose=0)
    plain = scf.hf.SCF(ion.build(parse_arg=False))
    weights, vectors = np.linalg.eigh(plain.get_ovlp())
    orthonormal = vectors[:, weights > 1e-9] / np.sqrt(weights[weights > 1e-9])
    levels = (np.linalg.eigvalsh(orthonormal.T @ s.get_hcore() @ orthonormal)[0] for s in (plain, plain.sfx2c1e()))
    return any(-level > _LEAST_BINDING * charge**2 / 2 for level in levels)
