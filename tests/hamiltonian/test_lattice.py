"""Lattice models against exact diagonalisation in a basis of spin-orbital occupations, which shares no code."""

from itertools import combinations, product

import numpy as np
import pytest

from hpcguga.errors import InputError
from hpcguga.hamiltonian.lattice import LatticeOptions, lattice_system


def spectrum(model, sites, bonds, coupling, up, down):
    """All energies with these numbers of electrons of each spin. Bit 2p + σ is site p with spin σ."""
    masks = (
        [sum(1 << 2 * p + s for p in own) for own in combinations(range(sites), n)] for s, n in enumerate((up, down))
    )
    states = [a | b for a, b in product(*masks) if model == "hubbard" or not a & b >> 1]
    place, matrix = {state: n for n, state in enumerate(states)}, np.zeros((len(states),) * 2)

    def add(state, factor, *moves):
        moved = state
        for made, lost in moves:
            if not moved >> lost & 1 or (moved := moved ^ 1 << lost) >> made & 1:
                return
            factor *= (-1) ** ((moved & (1 << lost) - 1).bit_count() + (moved & (1 << made) - 1).bit_count())
            moved |= 1 << made
        if moved in place:
            matrix[place[moved], place[state]] += factor

    for state in states:
        for p in range(sites * (model == "hubbard")):
            add(state, coupling, (2 * p, 2 * p), (2 * p + 1, 2 * p + 1))
        for (p, q), s, t in product(bonds, (0, 1), (0, 1)):
            if model != "heisenberg":
                add(state, -1.0, (2 * p + s, 2 * q + s) if t else (2 * q + s, 2 * p + s))
            if model != "hubbard":  # S_p·S_q = ½ Σ c†ps cpt c†qt cqs − ¼ n_p n_q
                add(state, coupling / 2, (2 * q + t, 2 * q + s), (2 * p + s, 2 * p + t))
                add(state, -coupling / (2 if model == "t-j" else 4), (2 * q + t,) * 2, (2 * p + s,) * 2)
    return np.linalg.eigvalsh(matrix)


def lowest(model, sites, bonds, coupling, electrons, two_s):
    """The lowest energy with M = S that has no partner with M = S + 1."""
    own, above = (
        spectrum(model, sites, bonds, coupling, (electrons + m) // 2, (electrons - m) // 2) for m in (two_s, two_s + 2)
    )
    return own[np.argmax(np.append(abs(own[: len(above)] - above) > 1e-9, True))]


LADDER = [(0, 1), (2, 3), (4, 5), (0, 2), (2, 4), (1, 3), (3, 5)]
CASES = {
    "hubbard": ({"shape": [3, 2], "u": 4.0}, 6, LADDER, 4.0, 6),
    "heisenberg": ({"shape": [10], "periodic": True}, 10, [(p, (p + 1) % 10) for p in range(10)], 1.0, 10),
    "t-j": ({"shape": [3, 2], "periodic": True, "j": 0.5, "electrons": 4}, 6, [*LADDER, (0, 4), (1, 5)], 0.5, 4),
}


@pytest.mark.parametrize("trial_size", [5, 2000])
@pytest.mark.parametrize("model", CASES)
def test_two_spins_of_each_model(job, model, trial_size):
    table, *problem = CASES[model]
    job.change(system={"fcidump": None, "lattice": {"model": model, **table}}, energy={"trial_size": trial_size})
    job.change(state=[{"multiplicity": 1}, {"multiplicity": 3}], spawning={"initiator_threshold": 0})
    result = job.run(run={"walkers": 6000, "max_steps": 1200})
    for state in result.states:
        assert abs(state.energy - lowest(model, *problem, state.multiplicity - 1)) < 4 * state.error + 1e-7 < 0.05


def test_the_draws_of_a_spin_model_never_fill_a_site(job):
    job.change(system={"fcidump": None, "lattice": {"model": "t-j", "shape": [6, 2], "j": 0.4, "electrons": 10}})
    (state,) = job.run(state=[{"multiplicity": 1}], run={"walkers": 2000}).json["states"]
    assert state["csfs"] == 66 * 42  # the places of two holes, times the singlets of ten spins
    assert all(lo & hi == 0 for replica in job.walk("singlet")[0] for lo, hi, _ in replica)


def test_the_fit_of_a_spin_ladder(job):
    """Every spin of one half is coupled alike to every spin of the other: H = J S_A·S_B."""
    bonds = [[a, b] for a in (1, 2, 3) for b in (4, 5, 6)]
    job.change(system={"fcidump": None, "lattice": {"model": "heisenberg", "bonds": bonds, "j": 0.02}})
    result = job.run(state=[{"multiplicity": m} for m in (7, 1, 3, 5)], energy={"trial_size": None})
    (fit,) = result.json["spin_ladders"]
    assert fit["states"] == ["singlet", "triplet", "quintet", "septet"] and "antiferromagnetic" in job.log
    assert (fit["j"], fit["error"], fit["misfit"]) == pytest.approx((0.02, 0, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "periodic", "bonds"),
    [
        ((1,), True, 0),
        ((2,), True, 1),
        ((3,), True, 3),
        ((4, 2), True, 12),
        ((4, 3), (False, True), 21),
        ((5, 1), True, 5),
    ],
)
def test_periodic_sides(shape, periodic, bonds):
    pairs = LatticeOptions("heisenberg", shape, periodic).pairs()
    assert len(pairs) == len({frozenset(pair) for pair in pairs.tolist() if pair[0] != pair[1]}) == bonds


def test_the_integrals_grow_with_the_bonds_and_know_their_projection():
    system = lattice_system(LatticeOptions("t-j", (20, 20), j=0.0))
    assert len(lattice_system(LatticeOptions("t-j", (20, 20), j=0.3)).integrals.keys) == 2 * 760
    assert system.integrals.digest() != lattice_system(LatticeOptions("hubbard", (20, 20), u=0.0)).integrals.digest()


@pytest.mark.parametrize(
    ("table", "state", "message"),
    [
        ({"model": "hubbard", "shape": [4]}, {}, "takes `u`"),
        ({"model": "t-j", "shape": [4], "j": 1, "u": 1}, {}, "no `u`"),
        ({"model": "heisenberg"}, {}, "one of `shape` and `bonds`"),
        ({"model": "heisenberg", "bonds": [[1, 2], [2, 1]]}, {}, "listed once"),
        ({"model": "heisenberg", "shape": [30, 30]}, {}, "at most 512"),
        ({"model": "heisenberg", "shape": [4], "electrons": 2}, {}, "from 4 to 4"),
        ({"model": "t-j", "shape": [4], "j": 1, "electrons": 6}, {}, "from 0 to 4"),
        ({"model": "t-j", "shape": [4], "j": 1}, {"reference": "22"}, "two electrons"),
        ({"model": "hubbard", "shape": [4], "u": 1}, {"frozen_core": 1}, "no core"),
    ],
)
def test_refusals(job, table, state, message):
    with pytest.raises(InputError, match=message):
        job.run(system={"fcidump": None, "lattice": table}, state=[state])
