"""Degenerate problems, failed walks, stopping, ladders and differences."""

import math

import numpy as np
import pytest

from hpcguga.errors import RunError
from tests.models import hubbard_chain, listed_integrals, random_integrals
from tests.oracle import lowest_energy
from tests.pipeline.runs import N2, SINGLET, meddling, replacing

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
CHAIN = hubbard_chain(4, 2.0)  # its wide gaps make for short runs
SPINS = [{"multiplicity": 1}, {"multiplicity": 3}]
EXACT = {"singlet": lowest_energy(CHAIN, 4, 0), "triplet": lowest_energy(CHAIN, 4, 2)}


@pytest.fixture
def to_target(job):
    job.change(**job.fcidump(CHAIN, 4) | {"state": SPINS}, gaps={"min_steps": 200})
    job.change(run={"max_steps": None, "target_error": 3e-3})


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


def test_replicas_that_disagree_make_a_result_unreliable(job):
    result = job.run(run={"walkers": 2000, "max_steps": 1500}, **replacing("energy", "OneReplicaHigher"))
    assert "the replicas disagree" in result.states[0].problems and "the replicas disagree" in job.log
    assert not result.states[0].reliable and not result.gaps[0].reliable


@pytest.mark.usefixtures("to_target")
def test_target_error_gaps_and_differences(job):
    job.change(difference=[{"name": "mix", "terms": {"triplet": 2, "singlet": -0.5}}])
    result = job.run()
    (singlet, triplet), (gap,), (mix,) = result.states, result.gaps, result.differences
    assert (result.status, result.stop_reason) == ("finished", "target_error")
    assert all(s.reliable and abs(s.energy - EXACT[s.name]) < 5 * s.error <= 0.015 for s in result.states)
    assert (gap.from_, gap.to, gap.gap) == ("singlet", "triplet", triplet.energy - singlet.energy)
    assert gap.error == pytest.approx(math.hypot(singlet.error, triplet.error))
    assert mix.value == pytest.approx(2 * triplet.energy - singlet.energy / 2, abs=1e-12) and mix.reliable
    assert mix.error == pytest.approx(math.hypot(2 * triplet.error, singlet.error / 2))

    assert job.run().states == job.run(run={"target_error": 0.1}).states == result.states
    longer = job.run(state=SPINS[:1], difference=None, gaps={"min_steps": singlet.steps}).states[0]
    tighter = job.run(state=SPINS[:1], difference=None, run={"target_error": 0.9 * longer.error}).states[0]
    assert singlet.steps < longer.steps < tighter.steps and tighter.error <= 0.9 * longer.error


def test_the_statistics_give_the_reported_estimators(job):
    state = job.run(run={"max_steps": 600}).json["states"][0]
    rows = job.statistics.query("state == 'singlet'").tail(2 * state["sampled_steps"])
    projected = rows.trial_origin.iloc[0] + rows.trial_numerator.sum() / rows.trial_denominator.sum()
    assert (state["energy"], state["shift"]) == pytest.approx((projected, rows["shift"].mean()), abs=1e-9)


@pytest.mark.usefixtures("to_target")
def test_a_ladder_is_the_same_across_restarts(job):
    job.change(run={"walkers": [300, 900]})
    straight = job.beside("straight")
    result = straight.run().json
    singlet, triplet = (state["ladder"] for state in result["states"])
    assert [rung["walkers"] for rung in singlet] == [300, 900] and result["states"][0]["energy"] == singlet[1]["energy"]
    gaps = [upper["energy"] - lower["energy"] for lower, upper in zip(singlet, triplet, strict=True)]
    assert [rung["gap"] for rung in result["gaps"][0]["ladder"]] == gaps
    lower = straight.statistics.query("state == 'singlet' and epoch == 0")
    assert lower.sampling.is_monotonic_increasing

    for steps in (int(lower.step.max()), int(lower.step.max()) + 250):
        state = job.run(run={"max_steps": steps}).states[0]
        assert state.energy == singlet[0]["energy"] and state.sampled_steps > 200 and state.reliable
    job.run()
    assert all(job.walk(state) == straight.walk(state) for state in EXACT)


@pytest.mark.usefixtures("to_target")
def test_a_finished_run_becomes_a_rung_and_the_missing_ones_are_run(job):
    job.change(state=SPINS[:1])
    alone = job.run(run={"walkers": 600}).states[0]
    state = job.run(run={"walkers": [300, 600, 1200]}).json["states"][0]
    assert [rung["walkers"] for rung in state["ladder"]] == [300, 600, 1200]
    assert state["ladder"][1]["energy"] == alone.energy and job.statistics.epoch.max() == 2
    changed = job.run(run={"walkers": [300, 600, 1200], "seed": 2, "max_steps": state["steps"] + 1}).json["states"][0]
    assert changed["ladder"] == [] and changed["energy"] is None


def test_rung_steps_end_a_rung_as_it_is_and_raising_them_reopens_the_top(job):
    job.change(state=[SINGLET], run={"walkers": [100, 200], "max_steps": None, "target_error": 1e-7})
    for limit in (100, 150):
        result = job.run(gaps={"rung_steps": limit})
        rungs = result.json["states"][0]["ladder"]
        assert (result.stop_reason, [(r["walkers"], r["reliable"]) for r in rungs]) == (
            "max_steps",
            [(100, False), (200, False)],
        )
        assert job.statistics.query("replica == 0").groupby("epoch")["sampling"].sum().tolist() == [100, limit]
