"""Runs with spin–orbit coupling, against all determinants of their spaces and against each other."""

from itertools import combinations

import numpy as np
import pytest

from hpcguga.chemistry.integrals.molecule import molecule_of
from hpcguga.machinery.errors import InputError
from hpcguga.machinery.units import UNITS
from hpcguga.method.guga.coupling import SpinCoupling
from hpcguga.method.hamiltonian.basis import OrbitalBasis
from hpcguga.method.orbitals.choice import Choice
from hpcguga.method.trial.model_spaces import CLOSE
from hpcguga.stages.orbitals import OrbitalChoice
from tests.magnetism import determinants
from tests.magnetism.determinants import G_ELECTRON
from tests.orbitals.test_optimisation import random_rotation

WAVENUMBER = UNITS["cm-1"]
ENABLED = {"enabled": True}
BENT = "S 0 0 0; H 0.1 1.3 0.5; H 1.2 -0.6 0.9"  # without symmetry


def roots(**counts):
    spins = {"singlets": 1, "doublets": 2, "triplets": 3, "quartets": 4, "quintets": 5}
    return [{"multiplicity": spins[name], "roots": count} for name, count in counts.items()]


def molecule(job, atoms, electrons, orbitals, states, **options):
    space = {"electrons": electrons, "orbitals": orbitals}
    given = {"atoms": atoms, "unit": "angstrom", "basis": "6-31g", "active_space": space} | options
    job.change(system={"fcidump": None, "molecule": given}, state=states, spin_orbit=ENABLED)
    job.change(energy={"trial_size": None}, magnetism={"temperatures": [2, 300], "fields": [0.2]})


def exact(job, electrons):
    newest = max((job.directory / "integrals").glob("molecule*.h5"), key=lambda path: path.stat().st_mtime)
    return determinants.hamiltonian_and_moment(molecule_of(newest), electrons)


@pytest.mark.parametrize(
    ("electrons", "charge", "states"),
    [
        pytest.param(4, 0, roots(singlets=20, triplets=15, quintets=1), marks=pytest.mark.exhaustive),
        (5, -1, roots(doublets=20, quartets=4)),
    ],
    ids=["even", "odd"],
)
def test_all_roots_give_the_levels_and_the_magnetism_of_all_determinants(job, monkeypatch, electrons, charge, states):
    """In rotated orbitals and with a bar, as the run may choose them for a large space."""
    basis = OrbitalBasis((2, 0, 3, 1), random_rotation(np.zeros(4, np.uint8)))
    monkeypatch.setattr(OrbitalChoice, "_choose", lambda *_: Choice(basis, SpinCoupling((2,))))
    molecule(job, BENT, electrons, 4, states, charge=charge)
    result = job.run()
    assert all(state["coupling_split"] == 2 and state["orbitals_relaxed"] for state in result.json["states"])
    hamiltonian, moment = exact(job, electrons)
    levels, spin_free = np.array(result.spin_orbit["levels"]), np.array([state.energy for state in result.states])
    assert abs(levels - determinants.levels(hamiltonian)).max() < 3e-7
    assert abs(levels[:, None] - spin_free + spin_free.min()).min(axis=1).max() > 1e-5
    assert electrons % 2 == 0 or abs(levels[::2] - levels[1::2]).max() < 1e-13
    expected = [determinants.magnetisation(hamiltonian, moment, kelvin, 0.2, np.eye(3)) for kelvin in (2, 300)]
    assert result.magnetism["magnetisation"][0] == pytest.approx(expected, rel=2e-4, abs=1e-8)


def test_the_fluorine_atom_has_its_fine_structure_and_lande_factor(job):
    molecule(job, "F 0 0 0", 5, 3, roots(doublets=3), basis="cc-pvdz")
    found = job.run(casscf=ENABLED | {"average": True}).spin_orbit
    assert np.array(found["levels"]) * WAVENUMBER == pytest.approx([0] * 4 + [376] * 2, abs=1)
    assert found["g"] == pytest.approx([(2 + G_ELECTRON) / 3] * 3, abs=1e-3) and found["multiplet"] == 4
    assert found["d"] is None and "levels 5 to 6" in job.log and "no D and E" in job.log


def test_a_missing_component_is_warned_of_until_it_is_added(job):
    molecule(job, "F 0 0 0", 5, 3, roots(doublets=2))
    for _ in ("new", "continued"):
        assert any("from 'doublet 1'" in text for text in job.run().spin_orbit["warnings"])
    assert "a root that is not listed" in job.log
    assert not any("component" in text for text in job.run(state=roots(doublets=3)).spin_orbit["warnings"])


@pytest.mark.exhaustive
def test_a_pseudopotential_brings_its_own_coupling(job):
    """The measured splitting of the iodine atom is 7,603 cm⁻¹. A first-order theory falls short of it."""
    molecule(job, "I 0 0 0", 5, 3, roots(doublets=3), basis="crenbl", ecp="crenbl")
    found = job.run(casscf=ENABLED | {"average": True}).spin_orbit
    assert np.array(found["levels"]) * WAVENUMBER == pytest.approx([0] * 4 + [7603] * 2, rel=0.12, abs=1)


def test_the_zero_field_splitting_of_nh_with_and_without_dynamic_correlation(job):
    """Only the singlet Σ couples to the triplet, so D goes as the inverse of their gap."""
    molecule(job, "N 0 0 0; H 0.6 0.6 0.6", 2, 2, roots(triplets=1, singlets=3), multiplicity=3)
    result = job.run(rdm=ENABLED, dynamic_correlation={"methods": ["AC0"]})
    found, top, lowest = result.spin_orbit, result.states[3], result.states[0]
    assert found["d"] == pytest.approx(determinants.levels(exact(job, 2)[0])[1], rel=1e-3) and abs(found["e"]) < 1e-12
    assert found["d_axes"][2] == pytest.approx([3**-0.5] * 3, abs=1e-6)
    gaps = [top.energy - lowest.energy, np.subtract(*(s.dynamic_correlation["AC0"]["energy"] for s in (top, lowest)))]
    assert found["dynamic_correlation"]["AC0"]["d"] / found["d"] == pytest.approx(gaps[0] / gaps[1], rel=1e-3)
    assert abs(gaps[0] / gaps[1] - 1) > 0.02 and "chi_t_AC0" in (job.directory / "magnetism.csv").read_text()


def walked(job, steps, **changes):
    molecule(job, "C 0 0 0; H 0 1 0.45; H 0 -1.05 0.4", 6, 6, roots(triplets=3, singlets=2), multiplicity=3)
    job.change(spawning={"initiator_threshold": 0}, run={"walkers": 1500, "target_error": 0, "max_steps": steps})
    return job.run(**changes)


def test_walks_agree_with_the_exact_states_within_their_errors(job):
    solved, walk = walked(job.beside("solved"), 0), walked(job, 900, energy={"trial_size": 12})
    assert all(state.error for state in walk.states) and not any(state.error for state in solved.states)
    first, second = next(pair for pair in combinations(walk.states[:3], 2) if pair[0].irrep == pair[1].irrep)
    assert second.energy - first.energy > CLOSE and f"{first.name}, {second.name}: these lie close" in job.log
    for table, key in [*(("spin_orbit", key) for key in ("levels", "g", "d", "e")), ("magnetism", "chi_t")]:
        value, error = (np.array(walk.json[table][name]) for name in (key, f"{key}_error"))
        assert (abs(value - solved.json[table][key]) <= 4 * error + 1e-12).all() and error.any()


@pytest.mark.exhaustive
def test_restarts_and_ranks_change_no_bit(job):
    straight = walked(job.beside("straight"), 420, energy={"trial_size": 12}).spin_orbit
    walked(job, 350, energy={"trial_size": 12})
    assert job.launch(2, run={"max_steps": 420}, energy={"trial_size": 12}).returncode == 0
    assert job.result["spin_orbit"] == straight and straight["g_error"][0] > 0


OTHER = {"atoms": "F 0 0 0", "unit": "bohr", "basis": "sto-3g"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system": {"molecule": None, "lattice": {"model": "hubbard", "shape": [3], "u": 1.0}}}, "Give a molecule"),
        ({"state": [{}]}, "Add `roots`"),
        ({"state": [{}, {"name": "other", "molecule": OTHER}]}, "one molecule"),
        ({"system": {"molecule": OTHER | {"atoms": "I 0 0 0", "basis": "lanl2dz", "ecp": "lanl2dz"}}}, "no spin-orbit"),
        ({"casscf": ENABLED}, "average = true"),
        ({"magnetism": {"g": 2.0}}, "computes it"),
    ],
)
def test_refusals(job, changes, message):
    molecule(job, "F 0 0 0", 5, 3, roots(doublets=3), basis="sto-3g")
    with pytest.raises(InputError, match=message):
        job.run(**changes)
