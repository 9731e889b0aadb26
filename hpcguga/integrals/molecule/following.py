"""Orbitals that go on from those of a nearby geometry, so that a curve is smooth and walkers can be carried."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from hpcguga.errors import InputError
from hpcguga.integrals.molecule.mole import irrep_names
from hpcguga.integrals.molecule.orbital_files import irreps_of
from hpcguga.integrals.molecule.orbital_set import EMPTY, FULL, Orbitals, Partition, orthonormal
from hpcguga.integrals.molecule.window import counts_text

_LEAST_OVERLAP = 0.7  # of any active orbital with the active space before


@dataclass(frozen=True, eq=False)
class Previous:
    """The orbitals of a prepared file, moved along with their atoms and made orthonormal again."""

    mean_field: tuple[NDArray[np.float64], NDArray[np.float64]]  # all orbitals, and their occupations
    casscf: list[NDArray[np.float64]] | None  # closed, active and virtual
    closed: NDArray[np.float64]
    active: NDArray[np.float64]
    occupations: NDArray[np.float64]  # of the active ones; none if they were localised


def previous(mol: Any, path: str) -> Previous:
    with h5py.File(path, "r", locking=False) as file:
        if "scf" not in file:
            raise InputError(f"'follow': {path} was made by version 0.1. Prepare that molecule again.")
        before, group = json.loads(file["molecule"][()]), json.loads(file["point_group"][()])
        coefficients, occupations, irreps = (file[f"scf/{name}"][()] for name in ("mo_coeff", "mo_occ", "irreps"))
        closed, active = file["closed_coefficients"][()], file["coefficients"][()]
        filled = file["occupations"][()] if "occupations" in file else np.zeros(0)
        casscf = None
        if "mcscf" in file:
            ends = file["mcscf/edges"][()]
            casscf = np.split(file["mcscf/mo_coeff"][()], ends, axis=1)
    now = [symbol for symbol, _ in mol._atom], mol.nao, mol.nelectron
    if now != ([symbol for symbol, _ in before["atom"]], len(coefficients), round(occupations.sum())):
        raise InputError(f"orbitals cannot follow those of {path}, which has other atoms, electrons or another basis.")
    found = irreps_of(mol, coefficients)
    if group != mol.groupname or found is None or [*map(irrep_names(mol).get, found)] != irreps.tolist():
        raise InputError(
            f"orbitals cannot follow those of {path}: the point group or its axes have changed, from {group} to "
            f"{mol.groupname}. Keep the axes fixed, and give a 'point_group' that all geometries have."
        )
    edges = [np.sum(occupations > FULL), np.sum(occupations >= EMPTY)]
    moved = orthonormal(mol, closed, active)
    return Previous(
        (orthonormal(mol, *np.split(coefficients, edges, axis=1)), occupations),
        None if casscf is None else np.split(orthonormal(mol, *casscf), ends, axis=1),
        moved[:, : closed.shape[1]],
        moved[:, closed.shape[1] :],
        filled,
    )


def most_alike(mol: Any, orbitals: Orbitals, before: Previous) -> Partition:
    """The closed and the active orbitals by their overlap with those before, whatever their order by energy is now."""
    functions = mol.intor("int1e_ovlp") @ orbitals.coefficients
    spaces = before.closed, before.active
    weights = [((space.T @ functions) ** 2).sum(axis=0) for space in spaces]
    places, chosen = linear_sum_assignment(np.repeat(weights, [space.shape[1] for space in spaces], axis=0), True)
    is_closed = places < before.closed.shape[1]
    return Partition(orbitals, sorted(chosen[is_closed].tolist()), sorted(chosen[~is_closed].tolist()))


def alignment(
    mol: Any, active: Orbitals, before: Previous, frozen: Sequence[int], is_local: bool
) -> tuple[NDArray[np.float64], list[str]]:
    """The rotation of the `active` orbitals that makes each most like the one that had its place, and any doubts.

    With the overlap ⟨new|old⟩ = U s Vᵀ that is U Vᵀ, within each irrep and filling. It changes no exact energy, since
    the orbitals to be `frozen` stay as they are. Localised orbitals change only their order and signs.
    """
    count = len(active.irreps)
    irreps = active.irreps if is_local else irreps_of(mol, before.active)
    if before.active.shape[1] != count or irreps is None or not (is_local or len(before.occupations)):
        raise InputError(
            f"the active space has {count} orbitals, but had {before.active.shape[1]} at the geometry before, or was "
            "localised there. Keep it the same, as by another 'avas_threshold'."
        )
    overlap = active.coefficients.T @ mol.intor("int1e_ovlp") @ before.active
    free = [place for place in range(count) if place not in frozen]
    rotation = np.eye(count)
    rotation[free, free] = 0
    if is_local:
        rows, columns = (np.take(free, x) for x in linear_sum_assignment(overlap[np.ix_(free, free)] ** 2, True))
        rotation[rows, columns] = np.copysign(1, overlap[rows, columns])
    else:
        for rows, columns in _blocks(active, irreps, before.occupations, free):
            left, _, right = np.linalg.svd(overlap[np.ix_(rows, columns)])
            rotation[np.ix_(rows, columns)] = left @ right
    least = np.linalg.svd(overlap, compute_uv=False).min()
    doubt = (
        f"an active orbital overlaps those of the geometry before by only {least:.2f}, so the curve may jump here. "
        "Take smaller steps, or a larger active space."
    )
    return rotation, [doubt] * bool(least < _LEAST_OVERLAP)


def _blocks(active: Orbitals, irreps: NDArray, occupations: NDArray, free: list[int]) -> list[tuple[Any, Any]]:
    """The places of the new and of the old orbitals that may mix. Within an irrep, the fullest go with the fullest."""
    now, then = Counter(active.irreps[free].tolist()), Counter(irreps[free].tolist())
    if now != then:
        raise InputError(
            f"the unfrozen active orbitals are {counts_text(now)}, but were {counts_text(then)} at the geometry "
            "before. Choose them by irrep."
        )
    blocks: list[tuple[Any, Any]] = []
    for name in now:
        rows = sorted((p for p in free if active.irreps[p] == name), key=lambda p: -active.occupations[p])
        columns = sorted((p for p in free if irreps[p] == name), key=lambda p: -occupations[p])
        edges = np.flatnonzero(np.diff(active.fillings[rows])) + 1
        blocks += zip(np.split(np.array(rows), edges), np.split(np.array(columns), edges), strict=True)
    return blocks
