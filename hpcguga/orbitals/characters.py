"""The irrep of a CSF whose orbitals mix irreps, as orbitals on one of two equivalent atoms do.

A symmetry operation R turns the orbitals into each other. The weight of the irrep γ in a CSF m is

    w_γ = (1/8) Σ_R χ_γ(R) ⟨m|R|m⟩

and ⟨m|R|m⟩ is a sum over pairs of the CSF's Slater determinants, of a determinant of overlaps for each spin.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard

from hpcguga.errors import InputError
from hpcguga.guga.csf import to_steps
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.states.state import State

MOST_SHELLS = 12  # open ones: the pairs of determinants grow fourfold with each
_MOSTLY = 0.6


def source_irrep(state: State, basis: OrbitalBasis, vector: NDArray[Any], warn: Callable[[str], None]) -> int:
    """That of the leading CSF. Raises InputError if the state asks for another."""
    weights = irrep_weights(state.system.integrals.irreps, basis, vector)
    irrep = int(weights.argmax()) if state.irrep is None else state.irrep
    if weights[irrep] < _MOSTLY and state.irrep is not None:
        raise InputError(
            f"state '{state.name}': its optimised orbitals mix irreps, and the lowest state in them is not clearly of "
            f"irrep {state.label(irrep)}. Give [system] optimise_orbitals = false and no `start_from`, and use --fresh."
        )
    if weights[irrep] < _MOSTLY:
        warn(f"{state.name}: its irrep is uncertain, since its optimised orbitals mix irreps. Give `irrep` to fix it.")
    return irrep


def irrep_weights(irreps: NDArray[np.uint8], basis: OrbitalBasis, csf: NDArray[Any]) -> NDArray[np.float64]:
    """Of the source's eight irreps in csf[0]; all zero if it has too many open shells."""
    steps = to_steps(csf[:1], len(irreps))[0]
    full, shells = np.flatnonzero(steps == 3), np.flatnonzero((steps == 1) | (steps == 2))
    if len(shells) > MOST_SHELLS:
        return np.zeros(8)
    rotation = np.eye(len(irreps)) if basis.rotation is None else basis.rotation
    orbitals = rotation[:, basis.order][:, [*full, *shells]]
    ups, downs, coefficients = _determinants(steps[shells])
    characters, expectations = hadamard(8), {}
    for signs in characters[:, irreps]:
        if (key := signs.tobytes()) not in expectations:
            overlaps = orbitals.T @ (signs[:, None] * orbitals)
            expectations[key] = coefficients @ (_minors(overlaps, len(full), ups) * _minors(overlaps, len(full), downs))
    return np.asarray(
        characters @ [expectations[signs.tobytes()] @ coefficients for signs in characters[:, irreps]] / 8
    )


def _determinants(steps: NDArray[np.uint8]) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """For M = S: the open shells of either spin in each determinant, with the α ones first, and its coefficient."""
    rises = np.where(steps == 1, 1, -1)
    ups = np.array([*combinations(range(len(steps)), int(np.sum(steps == 1)))], np.intp)
    spins = np.full((len(ups), len(steps)), -1)
    np.put_along_axis(spins, ups, 1, axis=1)
    # The Clebsch–Gordan coefficients of adding one electron, with twice the spin b and twice its projection m after it.
    b, m = np.cumsum(rises), np.cumsum(spins, axis=1)
    squares = np.where(rises > 0, (b + spins * m) / np.maximum(2 * b, 1), (b + 2 - spins * m) / (2 * b + 4))
    factors = np.sqrt(np.maximum(squares, 0) * (np.abs(m) <= b)) * np.where(rises > 0, 1, -spins)
    swaps = (np.cumsum(spins < 0, axis=1) * (spins > 0)).sum(axis=1)
    return ups, np.nonzero(spins < 0)[1].reshape(len(ups), -1), factors.prod(axis=1) * (-1.0) ** swaps


def _minors(overlaps: NDArray[np.float64], full: int, strings: NDArray[np.intp]) -> NDArray[np.float64]:
    """The overlap of each string with each, where all have the first `full` orbitals too."""
    core = overlaps[:full, :full]
    if abs(shared := np.linalg.det(core)) < 1e-8:  # R moves a full orbital away, and little of the CSF stays
        return np.zeros((len(strings),) * 2)
    rest = overlaps[full:, full:] - overlaps[full:, :full] @ np.linalg.solve(core, overlaps[:full, full:])
    return np.array([shared * np.linalg.det(rest[own][:, strings].swapaxes(0, 1)) for own in strings])
