"""Degenerate problems, failed walks, and the estimators that are reported."""

import numpy as np
import pytest

from hpcguga.machinery.errors import RunError
from hpcguga.method.convergence.average import ASTRAY_BELOW, NO_LOWER
from hpcguga.method.selected_ci import connected
from tests.models import hubbard_chain, listed_integrals, random_integrals
from tests.oracle import lowest_energy
from tests.pipeline.runs import N2, SINGLET, TRIPLET, meddling, replacing

DIAGONAL = listed_integrals(np.diag([0.3, -1.0, -0.4]), {(p, p, p, p): 0.5 for p in range(3)}, core=2.0)
DEGENERATE = {
    "one CSF": (random_integrals(3, 1), 3, 3),
    "no electrons": (random_integrals(3, 2), 0, 0),
    "a full shell": (random_integrals(3, 3), 6, 0),
    "one orbital": (random_integrals(1, 4), 1, 1),
    "no off-diagonal element": (DIAGONAL, 4, 0),
    "no integrals": (listed_integrals(np.zeros((2, 2)), {}, core=1.0), 2, 0),
    "a trial function that spans the space": (hubbard_chain(4, 4.0), 4, 0),
}


@pytest.mark.parametrize(("target", "limit", "steps"), [(1e-4, None, 0), (0, None, 0), (0, 250, 250)])
@pytest.mark.parametrize("problem", DEGENERATE)
def test_degenerate_problems_give_the_exact_answer_and_stop(job, problem, target, limit, steps):
    job.change(**job.fcidump(*DEGENERATE[problem]), energy={"trial_size": None})
    result = job.run(run={"target_error": target, "max_steps": limit})
    (state,) = result.states
    assert (result.status, state.steps, state.reliable, state.error) == ("finished", steps, True, 0)
    assert state.energy == pytest.approx(lowest_energy(*DEGENERATE[problem]), abs=1e-8)


@pytest.mark.parametrize(
    ("why", "changes"),
    [("ran away", {"tau": {"method": "fixed", "value": 1000}}), ("died out", meddling("kill the walkers", 300))],
)
def test_a_failed_population_is_reported_and_never_averaged(job, why, changes):
    with pytest.raises(RunError, match=f"'singlet'.*{why}"):
        job.run(run={"max_steps": 400}, **changes)
    result = job.result
    assert result["status"] == "failed" and why in result["failure"] and why in job.log
    assert result["states"][0]["energy"] is None and not result["states"][0]["reliable"]
    assert result["gaps"][0]["gap"] is None and not (job.directory / "checkpoint.h5").exists()


def test_a_lost_denominator_is_reported_and_never_averaged(job):
    """Plain FCIQMC, with far too few walkers for its sign problem."""
    job.change(system={"fcidump": N2}, state=[SINGLET], spawning={"initiator_threshold": 0})
    job.change(run={"walkers": 100, "replicas": 1, "max_steps": 50_000})
    steps = []
    for _ in range(2):  # a restart knows it too
        with pytest.raises(RunError, match="No energy could be had for singlet"):
            job.run()
        (state,) = job.result["states"]
        assert state["energy"] is None and not state["reliable"]
        steps.append(state["steps"])
    assert steps[0] == steps[1] and "left the trial function" in job.log
    assert job.run(run={"walkers": 200, "max_steps": steps[0] + 5}).states[0].steps == steps[0] + 5


@pytest.fixture
def chain(job):
    """Its wide gaps make for short walks. Returns its triplet and its singlet."""
    job.change(**job.fcidump(hubbard_chain(4, 2.0), 4), energy={"trial_size": 6})
    return TRIPLET | {"irrep": 1}, SINGLET


def test_walkers_that_left_for_no_lower_state_are_unreliable_and_so_are_the_states_above(job, chain):
    triplet, singlet = chain
    job.change(state=[triplet, triplet | {"name": "upper", "excitation": 1}, singlet], stopping={"min_steps": 300})
    job.change(run={"walkers": 2000, "max_steps": None, "target_error": 0.01})
    result = job.run(**replacing("energy", "RebuiltAtOnce"))
    lower, upper, other = result.states
    assert result.stop_reason == "target_error" and [state.reliable for state in result.states] == [False, False, True]
    assert (NO_LOWER in lower.problems, upper.problems, other.problems) == (True, [ASTRAY_BELOW], [])


@pytest.mark.parametrize("walkers", [2000, [2000]])
def test_a_finished_excited_state_is_doubted_when_the_one_below_moves(job, chain, walkers):
    triplet, _ = chain
    upper = triplet | {"name": "upper", "excitation": 1, "walkers": walkers}
    job.change(state=[triplet | {"walkers": [1000, 1500, 2000]}, upper], stopping={"min_steps": 300})
    lower, upper = job.run(run={"max_steps": None, "target_error": 0.01}, **replacing("energy", "RebuiltLate")).states
    assert (lower.reliable, upper.reliable, upper.problems) == (True, False, [ASTRAY_BELOW])


def test_an_excited_state_fails_with_the_one_below(job):
    job.change(state=[TRIPLET, TRIPLET | {"name": "upper", "excitation": 1}, SINGLET])
    with pytest.raises(RunError, match="No energy could be had for triplet, upper;"):
        job.run(**replacing("stopping", "NeverAtRest"))
    assert [state["steps"] for state in job.result["states"]] == [13, 13, 40]


def test_replicas_that_disagree_make_a_result_unreliable(job):
    result = job.run(run={"walkers": 2000, "max_steps": 1500}, **replacing("energy", "OneReplicaHigher"))
    assert "the replicas disagree" in result.states[0].problems and "the replicas disagree" in job.log
    assert not result.states[0].reliable and not result.gaps[0].reliable


def test_the_statistics_give_the_reported_estimators(job):
    state = job.run(run={"max_steps": 600}).json["states"][0]
    rows = job.statistics.query("state == 'singlet'").tail(2 * state["sampled_steps"])
    projected = rows.trial_origin.iloc[0] + rows.trial_numerator.sum() / rows.trial_denominator.sum()
    assert (state["energy"], state["shift"]) == pytest.approx((projected, rows["shift"].mean()), abs=1e-9)


def test_the_rounding_of_h_t_is_in_the_error_and_gives_way_to_a_smaller_one(job, monkeypatch):
    monkeypatch.setattr(connected, "LEAST_TERM", 1e-2)
    job.change(system={"fcidump": N2, "optimise_orbitals": False}, state=[SINGLET], run={"walkers": 4000})
    job.change(energy={"trial_size": 400, "trial_terms": 60_000})
    rounded = job.run(run={"target_error": 0, "max_steps": 900}).json["states"][0]
    exact = job.run(run={"target_error": 1e-3, "max_steps": 1800}).json["states"][0]
    assert exact["trial_size"] < rounded["trial_size"] and "H T is not rounded" in job.log
    assert rounded["error"] > 5e-3 > 2 * exact["error"]  # the rounding alone has so much, if W is above 0.016
    assert abs(rounded["energy"] - exact["energy"]) < 3 * rounded["error"]
