"""The occupations that a state may have, and the mean fields that they relax to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.csf import occupations_of
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.hamiltonian.rotation import merged
from hpcguga.orbitals.relaxation import MeanField, Relaxed
from hpcguga.selected_ci.seeds import high_spin_csfs, lowest_csfs, parallel_occupations, some_csfs
from hpcguga.states.state import State

_LEAST_GAIN, _WINDOW = 5e-3, 0.05  # hartree: what relaxing must gain, and how near the lowest CSF it must come


def survey(state: State, plain: Hamiltonian, relax: bool, keep_all: bool = False) -> tuple[NDArray[Any], list[Relaxed]]:
    """Rows of occupations, and the low minima, lowest first: those that gain by relaxing, unless `keep_all`."""
    tables, labels = plain.tables, plain.sectors
    low = lowest_csfs(tables, labels, some_csfs(state, state.space()), size=4)
    high = high_spin_csfs(tables, labels, np.concatenate([pool[:1] for pool in low.values()]))
    own_low, own_high = ([p[:1] for s, p in pools.items() if state.irrep in (None, s & 7)] for pools in (low, high))
    starts = occupations_of(np.concatenate(own_low[:3] + own_high[:2]), state.orbitals)
    minima: list[Relaxed] = []
    if relax:
        field = MeanField(state.system.integrals, labels)
        # A stretched bond has its best orbitals with all shells open, and that occupation may be of another irrep.
        parallel = [parallel_occupations(tables, starts[0], exaggerate) for exaggerate in (False, True)]
        for found in sorted(map(field.relax, np.unique([starts[0], *parallel], axis=0)), key=lambda x: x.energy):
            is_new = not minima or found.energy > minima[-1].energy + _LEAST_GAIN
            if is_new and (keep_all or found.gain > _LEAST_GAIN) and found.energy < own_low[0]["energy"][0] + _WINDOW:
                minima.append(found)
    return np.unique(starts, axis=0), minima


def fits(state: State, rotation: NDArray[np.float64] | None, occupations: NDArray[Any]) -> bool:
    """Whether CSFs with these occupations of the rotated orbitals can have the state's spin and irrep."""
    irreps = state.system.integrals.irreps
    shells = irreps[occupations == 1]
    difference = 0 if state.irrep is None else state.irrep ^ np.bitwise_xor.reduce(shells)
    return len(shells) >= state.two_s and not merged(difference, irreps, rotation)
