"""Stopping at the target error, ladders, and the gaps and differences that follow."""

import math

import h5py
import pytest

from tests.models import hubbard_chain
from tests.oracle import lowest_energy
from tests.pipeline.runs import SINGLET

CHAIN = hubbard_chain(4, 2.0)  # its wide gaps make for short runs
SPINS = [{"multiplicity": 1}, {"multiplicity": 3}]
EXACT = {"singlet": lowest_energy(CHAIN, 4, 0), "triplet": lowest_energy(CHAIN, 4, 2)}


@pytest.fixture
def to_target(job):
    job.change(**job.fcidump(CHAIN, 4) | {"state": SPINS}, stopping={"min_steps": 200})
    job.change(run={"max_steps": None, "target_error": 3e-3})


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
    longer = job.run(state=SPINS[:1], difference=None, stopping={"min_steps": singlet.steps}).states[0]
    tighter = job.run(state=SPINS[:1], difference=None, run={"target_error": 0.9 * longer.error}).states[0]
    assert singlet.steps < longer.steps < tighter.steps and tighter.error <= 0.9 * longer.error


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
        result = job.run(stopping={"rung_steps": limit})
        rungs = result.json["states"][0]["ladder"]
        assert (result.stop_reason, [(r["walkers"], r["reliable"]) for r in rungs]) == (
            "max_steps",
            [(100, False), (200, False)],
        )
        assert job.statistics.query("replica == 0").groupby("epoch")["sampling"].sum().tolist() == [100, limit]


def test_after_a_change_a_ladder_ends_at_its_top_again(job):
    job.change(state=[SINGLET], run={"walkers": [100, 300], "max_steps": None}, stopping={"rung_steps": 100})
    job.run()
    (state,) = job.run(rdm={"enabled": True}).states
    with h5py.File(job.directory / "rdm.h5", locking=False) as file:
        assert file["singlet"].attrs["walkers"] == 300 and state.walkers > 200
