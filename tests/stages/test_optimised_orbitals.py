"""Optimised orbitals make a state compact, and change nothing that the user reads, even if they mix irreps."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from pyscf import fci

from hpcguga.chemistry.integrals.fcidump import read_fcidump
from hpcguga.machinery import memory
from hpcguga.machinery.errors import InputError
from hpcguga.method.convergence.average import OTHER_IRREP
from hpcguga.method.orbitals import optimiser, small_ci
from hpcguga.plugin import Stage
from hpcguga.stages import orbitals
from tests import oracle
from tests.density.test_matrices import written
from tests.pipeline.runs import CAS, N2, QUINTET, SINGLET, TRIPLET, Job

INTEGRALS = read_fcidump(CAS, True).integrals


@pytest.fixture
def small(job, monkeypatch):
    """Stretched N2 with six orbitals, optimised as if it were large."""
    monkeypatch.setattr(orbitals, "_SMALL_SPACE", 0)
    monkeypatch.setattr(small_ci, "SIZE", 8)
    job.change(state=[SINGLET], run={"walkers": 20_000, "max_steps": 0}, energy={"trial_size": 2000})
    return job


def basis(job, name="singlet"):
    with h5py.File(job.directory / "checkpoint.h5", locking=False) as file:
        saved = file[f"states/{name}/stages/orbitals"]
        return saved["order"][()], saved["rotation"][()]


def mixes_irreps(job, name="singlet"):
    rotation = basis(job, name)[1]
    return isinstance(rotation, np.ndarray) and rotation[INTEGRALS.irreps[:, None] != INTEGRALS.irreps].any()


@pytest.mark.parametrize("irrep", [1, None])
def test_a_stretched_bond_gives_up_its_symmetry_unseen(small, irrep):
    state = {"name": "singlet", "multiplicity": 1} | ({"irrep": irrep} if irrep else {})
    (state,) = small.run(state=[state], rdm={"enabled": True}).json["states"]
    assert mixes_irreps(small) and (state["irrep"], state["csfs"], state["reference"]) == (1, 32, "uuuddd")
    solver, found = fci.direct_spin0.FCI().set(conv_tol=1e-13), written(small)
    energy, vector = solver.kernel(INTEGRALS.one_body, INTEGRALS.dense(), 6, 6, ecore=INTEGRALS.core)
    assert [state["energy"], found["energy"]] == pytest.approx([energy] * 2, abs=1e-7)
    for key, exact in zip(("rdm1", "rdm2"), solver.make_rdm12(vector, 6, 6), strict=True):
        assert abs(found[key] - exact).max() < 1e-5


@pytest.mark.parametrize(("two_s", "irrep"), [(0, 5), (2, 1), (2, 5), (4, 5), (2, 3)])
def test_an_irrep_is_kept_where_a_lower_state_would_merge_with_it(small, two_s, irrep):
    (state,) = small.run(state=[{"multiplicity": two_s + 1, "irrep": irrep}]).states
    assert state.irrep == irrep
    assert state.energy == pytest.approx(oracle.lowest_energy(INTEGRALS, 6, two_s, irrep - 1), abs=1e-7)


@pytest.mark.parametrize(("size", "triplet_shares"), [(16, True), (8, False)])
def test_a_ladder_shares_its_orbitals_and_another_state_has_its_own(small, monkeypatch, size, triplet_shares):
    """Eight CSFs cannot hold the triplet's ionic ones, so it then gains much from orbitals of its own."""
    monkeypatch.setattr(small_ci, "SIZE", size)
    states = [TRIPLET, QUINTET, {"name": "other", "multiplicity": 3, "irrep": 3}, SINGLET]
    for found in small.run(state=states).states:
        exact = oracle.lowest_energy(INTEGRALS, 6, found.multiplicity - 1, found.irrep - 1)
        assert found.energy == pytest.approx(exact, abs=1e-7)
    shared = [all(map(np.array_equal, basis(small, state["name"]), basis(small))) for state in states]
    assert shared == [triplet_shares, True, False, True]
    assert [state["irrep"] for state in small.result["states"]] == [5, 1, 3, 1]


def test_mixed_orbitals_are_refused_for_states_that_they_cannot_tell_apart(small):
    small.run(state=[{"name": "singlet", "multiplicity": 1}])
    files, heir = small.files(), small.beside("heir")
    with pytest.raises(InputError, match="no state above it"):
        small.run(state=[{"name": "singlet", "multiplicity": 1}, {"multiplicity": 1, "excitation": 1}])
    assert files.items() <= small.files().items()
    with pytest.raises(InputError, match="not clearly of irrep 5"):
        heir.run(state=[SINGLET | {"irrep": 5}], run={"start_from": str(small.directory)})


def test_walkers_that_leave_their_trial_function_in_mixed_orbitals_are_doubted(small):
    small.change(energy={"trial_size": 4}, run={"max_steps": 30})
    assert OTHER_IRREP not in small.run().states[0].problems
    assert OTHER_IRREP in small.run(fresh=True, pipeline={"add": [f"{__file__}:Remaker"]}).states[0].problems


class Remaker(Stage):
    name = "remaker"

    def __init__(self, remake_trial, population):
        remake_trial("singlet", population.stores["singlet"][0])


def test_optimising_can_be_turned_off_and_a_restart_keeps_the_orbitals(small):
    small.run(system={"optimise_orbitals": False})
    assert not mixes_irreps(small) and "optimising the" not in small.log
    small.run()
    assert not mixes_irreps(small) and "optimising the" not in small.log
    for other in ({"relax_orbitals": False}, {"orbital_order": "file"}):
        assert not small.run(fresh=True, system=other).json["states"][0]["orbitals_relaxed"]


def test_too_little_memory_is_refused_with_a_remedy(small, monkeypatch):
    monkeypatch.setattr(optimiser, "BYTES_PER_INTEGRAL", memory.available_bytes())
    with pytest.raises(InputError, match="optimise_orbitals = false"):
        small.run()
    assert small.run(system={"optimise_orbitals": False}).states[0].error == 0


def test_a_trial_function_misses_far_less_in_optimised_orbitals(job):
    job.change(system={"fcidump": N2}, state=[SINGLET], run={"walkers": 5000, "max_steps": 0})
    job.change(energy={"trial_size": 100})
    optimised, relaxed = (
        job.run(fresh=True, system={"optimise_orbitals": flag}).json["states"][0]["trial_energy"] + 108.8467667
        for flag in (True, False)
    )
    assert 0 < optimised < relaxed / 3


@pytest.mark.mpi
def test_the_orbitals_have_the_same_bits_on_any_number_of_ranks(tmp_path, monkeypatch):
    monkeypatch.setattr(optimiser, "_WORTH_A_TEAM", 0)
    world = MPI.COMM_WORLD
    tables = {"system": {"fcidump": N2}, "state": [SINGLET], "run": {"walkers": 12_000, "max_steps": 0}}
    one, every = (Job(world.bcast(tmp_path) / name, **tables) for name in ("one", "all"))
    if world.rank == 0:
        one.run()
    every.run(world)
    assert all(np.array_equal(*pair) for pair in zip(basis(one), basis(every), strict=True))
