"""The peak memory of a run, foreseen without its set-up."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga import memory
from hpcguga.density.accumulator import BYTES_PER_ELEMENT
from hpcguga.density.unique import count_elements
from hpcguga.gpu import choice
from hpcguga.guga.csf import bare
from hpcguga.guga.tables import BYTES_PER_INTEGRAL
from hpcguga.hamiltonian.arrangement import Hamiltonian, arranged
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.hamiltonian.matrix import diagonals
from hpcguga.hamiltonian.rotation import count_integrals
from hpcguga.orbitals.factors import Factors
from hpcguga.orbitals.starts import localised_freely
from hpcguga.orbitals.survey import fits, survey
from hpcguga.pipeline.config import Config
from hpcguga.population.budget import bytes_needed
from hpcguga.selected_ci.seeds import lowest_csfs, some_csfs
from hpcguga.states.loading import families
from hpcguga.states.state import State
from hpcguga.trial.foresight import Needs, foresee
from hpcguga.trial.search import default_start

_PROGRAM_BYTES = 2.4e8  # Python, NumPy, Numba and the kernels, once these are compiled
_TABLE_BYTES_ON_GPU = 80  # for an integral: two entries each of the table of doubles and of the alias table
_LARGE_SPACE = 1e6  # CSFs: in a smaller one, H T is small in any orbitals


def memory_needs(
    config: Config, states: dict[str, State], references: dict[str, tuple[int, NDArray[Any]]], ranks: int, nodes: int
) -> dict[str, float]:
    """Bytes over all nodes, by what they are for. `references` has each state's irrep and lowest CSF."""
    systems = {state.system.digest: state.system for state in states.values()}.values()
    tables = sum(len(system.integrals.keys) for system in systems)
    tables += sum(len(lowest.system.integrals.keys) for lowest, *_ in families(states) if _may_move(lowest))
    trials = [_trial_needs(config, state, *references[name]) for name, state in states.items()]
    walkers = sum(bytes_needed(config.run, state, state.space(state.given_basis)) for state in states.values())
    matrices = sum(map(_rdm_bytes, states.values())) if getattr(config.tables.get("rdm"), "enabled", False) else 0.0
    matrices += sum(_transition_bytes(state) * (len(state.peers) - 1) / 2 for state in states.values() if state.peers)
    parts = {
        "program": _PROGRAM_BYTES * ranks,
        "integral tables": BYTES_PER_INTEGRAL * tables * nodes,
        "trial functions' connected spaces": sum(trial.kept for trial in trials),
        "walkers": walkers,
        "density matrices": matrices,
        "more during the set-up": max(trial.passing for trial in trials) - walkers - matrices,
    }
    if config.run.device == "gpu":
        on_gpu = sum(choice.bytes_needed(config.run, state) for state in states.values())
        share = (on_gpu + parts["trial functions' connected spaces"]) / ranks + _TABLE_BYTES_ON_GPU * tables
        choice.require(choice.device_of(0), share, f"With {ranks} rank{'s' * (ranks > 1)} and a GPU for each, the walk")
    return {name: size for name, size in parts.items() if size > 0}


def _may_move(state: State) -> bool:
    """Whether it may walk in orbitals of its own, with tables of their own."""
    return state.given_basis is None or bool(state.given_basis.key)


def _has_room(integrals: int) -> bool:
    return 2 * BYTES_PER_INTEGRAL * integrals <= memory.available_bytes()


def _trial_needs(config: Config, state: State, irrep: int, reference: NDArray[Any]) -> Needs:
    options = config.tables.get("energy")  # a plug-in may have others
    size: Any = getattr(options, "trial_size", "auto")
    start: Any = getattr(options, "start_size", "auto")
    if start == "auto":
        start = default_start(int(np.max(state.request.walkers or config.run.walkers))) if size == "auto" else 0
    limits = None if size == "auto" else size, getattr(options, "trial_terms", 1), start
    integrals = state.system.integrals
    whole = state.space(state.given_basis).counts[irrep]
    if not _has_room(len(integrals.keys)):
        return foresee(None, reference, whole, *limits)
    hamiltonian = arranged(integrals, state.given_basis or OrbitalBasis.plain(state.orbitals))
    if state.may_optimise and not state.given_basis and whole > _LARGE_SPACE:
        hamiltonian, reference = _on_atoms(state, hamiltonian, reference)
        whole = state.space(hamiltonian.basis).size(hamiltonian.basis.irrep(integrals.irreps, irrep))
    return foresee(hamiltonian.tables, reference, whole, *limits)


def _on_atoms(state: State, plain: Hamiltonian, reference: NDArray[Any]) -> tuple[Hamiltonian, NDArray[Any]]:
    """With the open shells of a mean field on single atoms, if that gives a lower CSF. Less symmetry is more terms."""
    integrals = state.system.integrals
    for field in survey(state, plain, relax=True, keep_all=True)[1][:1]:
        factors = Factors(integrals, plain.sectors)
        rotation = localised_freely(factors, factors.cleaned(field.rotation), [field.occupations == 1])
        basis = OrbitalBasis(plain.basis.order, rotation)
        if fits(state, rotation, field.occupations) and _has_room(count_integrals(basis.irreps(integrals.irreps))):
            local = arranged(integrals, basis)
            pools = lowest_csfs(local.tables, local.irreps.astype(np.uint64), some_csfs(state, state.space(basis)))
            irrep = basis.irrep(integrals.irreps, state.irrep)
            for lowest in [bare(pool[:1]) for own, pool in pools.items() if irrep in (None, own)][:1]:
                if diagonals(local.tables, lowest)[0] < diagonals(plain.tables, reference)[0]:
                    return local, lowest
    return plain, reference


def _transition_bytes(state: State) -> float:
    """Of one pair: the symmetric and the antisymmetric sums."""
    return 2 * BYTES_PER_ELEMENT * count_elements(state.orbitals)


def _rdm_bytes(state: State) -> float:
    """The sums, as much again while they become matrices, and the tables that they are sampled by."""
    dummies = count_integrals(state.system.integrals.irreps)
    return 2 * BYTES_PER_ELEMENT * count_elements(state.orbitals) + BYTES_PER_INTEGRAL * dummies
