"""H T, its energy and its second-order energy, against the oracle's matrix."""

import numpy as np
import pytest
from mpi4py import MPI

from hpcguga.machinery.world import World
from hpcguga.method.fciqmc import ONE
from hpcguga.method.guga.coupling import USUAL, SpinCoupling
from hpcguga.method.guga.csf import to_text
from hpcguga.method.guga.sieve import Sieve
from hpcguga.method.selected_ci import connected, screening, selection
from hpcguga.method.selected_ci.connected import HARTREE, connect, quantised
from hpcguga.method.selected_ci.screening import screened_product
from hpcguga.method.trial.function import Trial
from tests.selected_ci.problems import ALONE, Problem, molecule_like


@pytest.fixture(scope="module", params=[(6, 0), (5, 1), (8, 2)], ids=str)
def problem(request):
    return Problem(molecule_like(6, 1), *request.param)


def leading(problem, size):
    """The largest entries of the lowest state."""
    return quantised(problem.csfs, np.linalg.eigh(problem.matrix)[1][:, 0])[:size]


def test_the_product_has_every_entry(problem):
    found = connect(ALONE, problem.tables, leading(problem, 7), np.inf)
    vector, places = problem.dense(found.vector), found.store.find(problem.csfs)
    product = np.where(places >= 0, found.store.slots["incoming"][places] / HARTREE, 0.0)
    assert product + found.origin * vector == pytest.approx(problem.matrix @ vector, abs=1e-10)
    assert found.energy == pytest.approx(vector @ problem.matrix @ vector / (vector @ vector), abs=1e-10)


def test_the_second_order_energy_and_the_csfs_to_add(problem):
    found = connect(ALONE, problem.tables, leading(problem, 7), np.inf)
    vector = problem.dense(found.vector) / np.sqrt(found.norm)
    outside = np.flatnonzero(vector == 0)
    couplings, diagonal = (problem.matrix @ vector)[outside], problem.matrix.diagonal()[outside]
    levels, mixed = np.linalg.eigh([[[found.energy, v], [v, d]] for v, d in zip(couplings, diagonal, strict=True)])
    coefficients = np.abs(mixed[:, 1, 0] / mixed[:, 0, 0])
    second_order, additions = found.improve(ALONE, problem.tables, 5)
    assert second_order == pytest.approx((levels[:, 0] - found.energy).sum() / (1 + coefficients @ coefficients))
    assert to_text(additions) == to_text(problem.csfs[outside[np.argsort(-coefficients)[:5]]])


def test_a_product_beyond_the_budget_is_not_made(problem):
    vector = leading(problem, 7)
    terms = np.count_nonzero(np.abs(problem.matrix[problem.dense(vector) != 0]) > 1e-13)
    assert connect(ALONE, problem.tables, vector, terms).terms == terms
    assert connect(ALONE, problem.tables, vector, terms - 1) is None


def dense_product(found, csfs):
    places = found.store.find(csfs)
    return np.where(places >= 0, found.store.slots["incoming"][places] / HARTREE, 0.0)


@pytest.mark.parametrize("coupling", [USUAL, SpinCoupling((3,)), SpinCoupling((2, 4))], ids=["left", "bar", "blocks"])
def test_a_rounded_product_is_exact_within_t_and_right_on_average_outside(coupling, monkeypatch):
    problem = Problem(molecule_like(6, 1), 6, 0)
    tables, csfs = coupling.applied(problem.tables, 0), problem.csfs
    csfs = csfs if coupling is USUAL else connect(ALONE, tables, quantised(csfs[:1], np.ones(1)), np.inf).store.slots
    vector = quantised(csfs[np.argsort(-np.bitwise_count(csfs["lo"] ^ csfs["hi"])[:, 0])[:8]], np.arange(1.0, 9))
    whole, draws = connect(ALONE, tables, vector, np.inf), []
    reached = whole.store.slots
    for key in range(600):
        monkeypatch.setattr(connected, "sieve_for", lambda *_, key=key: Sieve(0.1, True, np.uint64(key)))
        found = connect(ALONE, tables, vector, np.inf, is_rounded=True)
        assert found.terms < whole.terms / 2 and found.energy == pytest.approx(whole.energy, abs=1e-10)
        draws.append(dense_product(found, reached))
    misses, inside = np.array(draws) - dense_product(whole, reached), reached["amplitude"] != 0
    assert np.abs(misses[:, inside]).max() < 1e-10
    signs = np.sign(dense_product(whole, reached))[~inside]
    lost = (misses[:, ~inside] * signs).sum(axis=1)  # what dropping the small terms would make negative
    assert abs(lost.mean()) < 4 * lost.std() / 600**0.5 < 0.05 * np.abs(dense_product(whole, reached)[~inside]).sum()
    often = misses[:, np.count_nonzero(draws, axis=0) > 30]
    often = often[:, often.std(axis=0) > 1e-9]
    assert np.mean(np.square(often.mean(axis=0) / often.std(axis=0))) * 600 == pytest.approx(1, abs=0.5)


@pytest.mark.mpi
def test_a_rounded_product_depends_neither_on_the_ranks_nor_on_a_restart(monkeypatch):
    monkeypatch.setattr(connected, "LEAST_TERM", 1e-2)
    problem, world = Problem(molecule_like(6, 1), 6, 0), World(MPI.COMM_WORLD)
    vector = leading(problem, 30)
    alone = connect(ALONE, problem.tables, vector, np.inf, is_rounded=True)
    saved = Trial(0, 0.0, 1.0, vector[:1], 0.0, vector, alone, False, vector).save()
    shared = Trial.restored(world, problem.tables, 1, saved).connected
    product = world.sum(np.rint(dense_product(shared, problem.csfs) * HARTREE).astype(np.int64)) / HARTREE
    assert (product == dense_product(alone, problem.csfs)).all() and shared.terms == alone.terms
    assert (product != dense_product(connect(ALONE, problem.tables, vector, np.inf), problem.csfs)).any()


def test_t_outgrows_the_budget_of_an_exact_product(problem, monkeypatch):
    monkeypatch.setattr(connected, "LEAST_TERM", 1e-2)
    vector = leading(problem, 60)
    ci = selection.SelectedCI(ALONE, problem.tables, connect(ALONE, problem.tables, vector, np.inf).terms / 2)
    found = ci.connected(vector)
    assert found.is_rounded and len(found.vector) > ci.within_budget(len(vector))
    dense = problem.dense(found.vector)
    assert found.energy == pytest.approx(dense @ problem.matrix @ dense / (dense @ dense), abs=1e-10)


def test_long_rows_are_judged_by_a_sample_of_their_moves(monkeypatch):
    problem = Problem(molecule_like(12, 1), 12, 0)
    vector = quantised(USUAL.extremes(np.ones(12, np.int64), 0, 1), np.array([0.8, 0.6]))
    whole = screening.sample_of(problem.tables, vector, 1e9, whole_rows=True)
    monkeypatch.setattr(screening, "_LONG_ROW", 10)
    sampled = screening.sample_of(problem.tables, vector, 1e9, whole_rows=True)
    assert sampled.row_lengths != whole.row_lengths
    assert sampled.row_lengths == pytest.approx(whole.row_lengths, rel=0.3)
    assert sampled.threshold(2000) == pytest.approx(whole.threshold(2000), rel=0.5)


def test_a_screened_product_has_exactly_the_large_terms(problem):
    vector = leading(problem, 15)
    terms = problem.matrix * problem.dense(vector)
    outside, least = problem.dense(vector) == 0, np.quantile(np.abs(terms[np.abs(terms) > 1e-13]), 0.6) * 1.001
    found = screened_product(ALONE, problem.tables, vector, 0.0, [vector[:1], vector[1:]], least, np.inf)
    product = dense_product(found, problem.csfs)
    wanted = (terms * (np.abs(terms) >= least)).sum(axis=1)
    assert np.mean(np.abs(product - wanted)[outside] < 1e-10) > 0.9  # an element can exceed the sum of its integrals
    assert np.mean(np.abs(product - terms.sum(axis=1))[outside] < 1e-10) < 0.5


def test_screening_keeps_the_variational_energy_and_nearly_all_of_the_second_order(problem, monkeypatch):
    monkeypatch.setattr(selection, "_TERMS_FOR_PT2", 0)
    vector = leading(problem, 15)
    state = selection.Candidate(vector, vector["amplitude"] / ONE)
    whole = connect(ALONE, problem.tables, state.entries, np.inf)
    selection.SelectedCI(ALONE, problem.tables).perturb(state, 15, 1)
    assert state.energy == pytest.approx(whole.energy, abs=1e-9)
    assert 1e-6 < abs(state.pt2_energy / whole.improve(ALONE, problem.tables, 1)[0] - 1) < 0.1


def test_the_error_of_a_rounded_product_is_about_the_scatter_of_the_projected_energy(monkeypatch):
    monkeypatch.setattr(connected, "LEAST_TERM", 3e-3)
    problem = Problem(molecule_like(6, 1), 6, 0)
    vector, exact = leading(problem, 40), np.linalg.eigh(problem.matrix)[1][:, 0]
    energies = []
    for key in range(40):
        monkeypatch.setattr(connected, "sieve_for", lambda least, _, key=key: Sieve(least, True, np.uint64(key)))
        found = connect(ALONE, problem.tables, vector, np.inf, is_rounded=True)
        energies.append(dense_product(found, problem.csfs) @ exact / (problem.dense(vector) @ exact))
    assert np.std(energies) < found.rounding_error < 5 * np.std(energies)
    assert connect(ALONE, problem.tables, vector, np.inf).rounding_error == 0
