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
from scipy.special import factorial

from hpcguga.errors import InputError
from hpcguga.guga.csf import to_steps
from hpcguga.guga.space import CsfSpace
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.states.state import State

MOST_SHELLS = 12  # open ones: the pairs of determinants grow fourfold with each
_MOSTLY = 0.6


def source_irrep(state: State, hamiltonian: Hamiltonian, vector: NDArray[Any], warn: Callable[[str], None]) -> int:
    """That of the leading CSF. Raises InputError if the state asks for another."""
    weights = irrep_weights(state.system.integrals.irreps, hamiltonian.basis, hamiltonian.tables.space, vector)
    irrep = int(weights.argmax()) if state.irrep is None else state.irrep
    if weights[irrep] < _MOSTLY and state.irrep is not None:
        raise InputError(
            f"state '{state.name}': its optimised orbitals mix irreps, and the lowest state in them is not clearly of "
            f"irrep {state.label(irrep)}. Give [system] optimise_orbitals = false and no `start_from`, and use --fresh."
        )
    if weights[irrep] < _MOSTLY:
        warn(f"{state.name}: its irrep is uncertain, since its optimised orbitals mix irreps. Give `irrep` to fix it.")
    return irrep


def irrep_weights(
    irreps: NDArray[np.uint8], basis: OrbitalBasis, space: CsfSpace, csf: NDArray[Any]
) -> NDArray[np.float64]:
    """Of the source's eight irreps in csf[0]; all zero if it has too many open shells."""
    steps = to_steps(csf[:1], len(irreps))[0]
    full, shells = np.flatnonzero(steps == 3), np.flatnonzero((steps == 1) | (steps == 2))
    if len(shells) > MOST_SHELLS:
        return np.zeros(8)
    rotation = np.eye(len(irreps)) if basis.rotation is None else basis.rotation
    orbitals = rotation[:, basis.order][:, [*full, *shells]]
    rises = np.where(steps[shells] == 1, 1, -1)
    ups, downs, coefficients = _determinants(rises, int(np.sum(shells < space.split)), space.two_s or int(rises.sum()))
    characters, expectations = hadamard(8), {}
    for signs in characters[:, irreps]:
        if (key := signs.tobytes()) not in expectations:
            overlaps = orbitals.T @ (signs[:, None] * orbitals)
            expectations[key] = coefficients @ (_minors(overlaps, len(full), ups) * _minors(overlaps, len(full), downs))
    return np.asarray(
        characters @ [expectations[signs.tobytes()] @ coefficients for signs in characters[:, irreps]] / 8
    )


def _determinants(rises: NDArray[Any], before: int, two_s: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray]:
    """For M = S: the open shells of either spin in each determinant, with the α ones first, and its coefficient.

    Each shell `rises` by ±1. Those `before` the spectator are coupled from the left, and the others from the right.
    """
    ups = np.array([*combinations(range(len(rises)), (len(rises) + two_s) // 2)], np.intp)
    spins = np.full((len(ups), len(rises)), -1)
    np.put_along_axis(spins, ups, 1, axis=1)
    coefficients = (-1.0) ** (np.cumsum(spins < 0, axis=1) * (spins > 0)).sum(axis=1)
    sides = (rises[:before], spins[:, :before]), (-rises[before:][::-1], spins[:, before:][:, ::-1])
    for side, (own_rises, own_spins) in enumerate(sides):
        # Clebsch–Gordan coefficients add one electron after another. Twice the spin is then b, and its projection m.
        b, m = np.cumsum(own_rises), np.cumsum(own_spins, axis=1)
        raised, lowered = (b + own_spins * m) / np.maximum(2 * b, 1), (b + 2 - own_spins * m) / (2 * b + 4)
        sizes = np.sqrt(np.where(own_rises > 0, raised, lowered).clip(0) * (np.abs(m) <= b))
        coefficients *= (sizes * np.where(own_rises > 0, 1, -own_spins)).prod(axis=1)
        # ⟨j m, j' m'|S S⟩ ∝ (−1)^(j − m) √[(j + m)! (j' + m')! / (j − m)! (j' − m')!]
        above, below = ((own_rises.sum() + sign * own_spins.sum(axis=1)).clip(0) // 2 for sign in (1, -1))
        coefficients *= np.sqrt(factorial(above) / factorial(below)) * (-1.0) ** (below * (side == 0))
    return ups, np.nonzero(spins < 0)[1].reshape(len(ups), -1), coefficients / np.linalg.norm(coefficients)


def _minors(overlaps: NDArray[np.float64], full: int, strings: NDArray[np.intp]) -> NDArray[np.float64]:
    """The overlap of each string with each, where all have the first `full` orbitals too."""
    core = overlaps[:full, :full]
    if abs(shared := np.linalg.det(core)) < 1e-8:  # R moves a full orbital away, and little of the CSF stays
        return np.zeros((len(strings),) * 2)
    rest = overlaps[full:, full:] - overlaps[full:, :full] @ np.linalg.solve(core, overlaps[:full, full:])
    return np.array([shared * np.linalg.det(rest[own][:, strings].swapaxes(0, 1)) for own in strings])
