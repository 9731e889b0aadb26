"""Whole runs to an accuracy, against full CI."""

from dataclasses import replace

import pytest

from hpcguga import InputError
from hpcguga.cli import main
from hpcguga.commands.runs import open_run
from hpcguga.machinery import memory
from hpcguga.machinery.statistics.estimate import DRIFTING
from hpcguga.method.convergence.measurement import Measurements
from tests.pipeline.runs import N2, N_ATOM

DOUBLET = {"name": "doublet", "multiplicity": 2, "irrep": 8}
QUARTET = {"name": "quartet", "multiplicity": 4, "irrep": 8}
FULL_CI = {"doublet": -54.380165997, "quartet": -54.480115054}  # by PySCF
REQUEST = 3e-4


@pytest.fixture
def atom(job):
    job.change(system={"fcidump": N_ATOM, "orbital_order": "file"}, state=[DOUBLET, QUARTET], energy={"trial_size": 30})
    job.change(run={"walkers": 100, "max_steps": None, "accuracy": "0.3 mEh"})
    return job


def test_the_walkers_grow_until_the_gap_is_accurate_and_a_tighter_request_goes_on(atom):
    result = atom.run()
    (gap,), (doublet, quartet) = result.gaps, (state["ladder"] for state in result.json["states"])
    assert (result.status, result.stop_reason, result.forecast) == ("finished", "accuracy", None)
    assert (
        gap.reliable
        and gap.corrected_error <= REQUEST
        and abs(gap.corrected_gap - FULL_CI["quartet"] + FULL_CI["doublet"]) < 2.5 * gap.corrected_error
    )
    assert doublet[0]["corrected_error"] > 2 * REQUEST  # so the first rung would not have done
    assert doublet[0]["walkers"] == 100 and doublet[-1]["walkers"] > quartet[-1]["walkers"]
    assert atom.run().states == atom.run(run={"accuracy": 0.01}).states == result.states

    tighter = atom.run(run={"accuracy": 0.8 * gap.corrected_error})
    assert tighter.stop_reason == "accuracy" and tighter.gaps[0].corrected_error <= 0.8 * gap.corrected_error
    assert tighter.json["states"][0]["ladder"][: len(doublet) - 1] == doublet[:-1]


def test_a_run_that_stops_short_has_a_forecast_and_goes_on_with_the_same_bits(atom):
    whole = (straight := atom.beside("straight")).run().json
    assert atom.run(run={"max_steps": 100}).forecast["walkers"] is None
    short = atom.run(run={"max_steps": 900})
    assert short.stop_reason == "max_steps" and "The accuracy is not reached; forecast: " in atom.log
    assert 1 / 4 < short.forecast["walker_steps"] / whole["timing"]["walker_steps"] < 4
    assert short.forecast["walkers"] > 100 and short.forecast["core_seconds"] > short.json["timing"]["setup_seconds"]
    atom.run()
    assert all(atom.walk(name) == straight.walk(name) for name in ("doublet", "quartet"))


def test_too_little_memory_stops_the_run_and_loses_nothing(atom, monkeypatch):
    atom.change(state=[DOUBLET])
    with monkeypatch.context() as patch:
        patch.setattr(
            "hpcguga.pipeline.footprint.walk.walkers", lambda job: 1e12 * (job.sizes["doublet"].walkers > 100)
        )
        stopped = atom.run()
    assert (stopped.status, stopped.stop_reason) == ("stopped", "memory") and memory.available_bytes() < 1e12
    assert 1000.25 < stopped.forecast["gigabytes"] < 1001  # the program is counted too
    assert stopped.states[0].corrected_error > REQUEST
    (state,) = atom.run().states
    assert abs(state.corrected_energy - FULL_CI["doublet"]) < 2.5 * state.corrected_error <= 2.5 * REQUEST


def test_analyse_accepts_the_short_rungs_that_the_run_accepted(atom, capsys):
    (state,) = atom.run(state=[QUARTET], run={"accuracy": 0.01}).states
    assert main(["analyse", str(atom.directory)]) == 0
    assert state.reliable and state.steps < 1000 and "UNRELIABLE" not in capsys.readouterr().out
    assert main(["analyse", str(atom.directory), "--from-step", str(state.steps - 100)]) == 0
    assert "UNRELIABLE" in capsys.readouterr().out


def test_the_goal_may_change_between_runs(atom):
    atom.change(state=[QUARTET])
    plain = {"accuracy": None, "target_error": 1e-3}
    first = atom.run(run=plain, stopping={"min_steps": 200}).states[0]
    grown = atom.run(run={"accuracy": first.corrected_error / 4}).json["states"][0]
    assert grown["ladder"][0]["walkers"] == 100 and len(grown["ladder"]) > 1
    assert atom.log.count("equilibrating again") == len(grown["ladder"]) - 1  # so the first average was kept
    again = atom.run(run=plain | {"walkers": grown["ladder"][-1]["walkers"]}, stopping={"min_steps": 200})
    assert again.stop_reason == "target_error" and "forecast" not in again.json


def test_an_excited_state_grows_with_the_one_below_and_a_difference_counts(job):
    roots = [{"name": f"root {n}", "multiplicity": 1, "irrep": 1, "excitation": n} for n in range(2)]
    job.change(stopping={"min_steps": 400}, state=roots, difference=[{"name": "tenfold", "terms": {"root 1": 10}}])
    result = job.run(run={"walkers": 100, "max_steps": None, "accuracy": 0.02})
    exact = job.beside("exact").run(energy={"trial_size": None}).differences[0].value
    (tenfold,), (lower, upper) = result.differences, (state["ladder"] for state in result.json["states"])
    assert abs(tenfold.corrected_value - exact) < 3 * tenfold.corrected_error <= 3 * 0.02
    assert lower[-1]["walkers"] == upper[-1]["walkers"] > 100


@pytest.mark.parametrize(("energy", "grows"), [({}, True), ({"start_size": 0}, False)])
def test_the_selected_ci_grows_with_the_walkers_unless_its_size_is_given(atom, energy, grows):
    atom.change(
        system={"fcidump": N2},
        state=[{"multiplicity": 7, "irrep": 5}],
        energy={"trial_size": None, "trial_terms": 2_000_000} | energy,
        run={"accuracy": 1.0},
    )
    atom.run()
    atom.run(run={"walkers": [100, 16_000], "max_steps": atom.result["states"][0]["steps"] + 1})
    assert (len(open_run(atom.directory).saved()["septet"]["trial"]["trial"]["whole"]) > 2000) == grows


def test_an_exact_state_needs_no_step(job):
    result = job.run(energy={"trial_size": None}, run={"accuracy": "1 cm-1"})
    assert result.stop_reason == "accuracy" and result.forecast is None and {s.steps for s in result.states} == {0}


def test_a_walk_without_the_initiator_rule_only_needs_less_noise(job):
    job.change(system={"fcidump": None, "lattice": {"model": "heisenberg", "shape": [10]}}, state=None)
    (state,) = job.run(run={"walkers": 100, "max_steps": None, "accuracy": 0.003}).states
    assert abs(state.corrected_energy + 4.258035207) < 3 * state.corrected_error <= 0.009  # exact diagonalisation


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run": {"accuracy": "0.3 kcal"}}, "0.2 kcal/mol"),
        ({"run": {"accuracy": "0,3 mEh"}}, "0.3 mEh"),
        ({"run": {"accuracy": 0}}, "at least 1e-7"),
        ({"run": {"accuracy": 1e-3, "replicas": 1}}, "replicas = 2"),
        ({"run": {"accuracy": 1e-3}, "correction": {"every": 0}}, "every = 0"),
        (
            {"run": {"accuracy": "1 mEh"}, "state": None}
            | {"system": {"fcidump": None, "lattice": {"model": "heisenberg", "shape": [4]}}},
            "without a unit",
        ),
    ],
)
def test_what_is_refused(job, changes, message):
    with pytest.raises(InputError, match=message):
        job.run(**changes)


def test_an_order_to_double_the_steps_stops_at_rung_steps(atom, monkeypatch):
    verdict = Measurements.verdict
    monkeypatch.setattr(Measurements, "verdict", lambda *own: replace(verdict(*own), problems=(DRIFTING,)))
    atom.run(state=[DOUBLET], run={"max_steps": 1100}, stopping={"rung_steps": 500, "min_steps": 400})
    assert atom.statistics.query("replica == 0").groupby("epoch")["sampling"].sum().tolist()[0] == 500


def test_a_rung_outlasts_the_drift_of_the_one_below_also_after_a_restart(atom, monkeypatch):
    def drifting_at_first(measurements, name):
        clock = measurements.population.schedule.clocks[name]
        return replace(
            verdict(measurements, name), problems=(DRIFTING,) * (clock.walkers == 100 and clock.sampled < 900)
        )

    verdict = Measurements.verdict
    monkeypatch.setattr(Measurements, "verdict", drifting_at_first)
    atom.change(state=[DOUBLET], stopping={"min_steps": None})
    atom.run(run={"max_steps": 1900})
    ladder = atom.run(run={"accuracy": "0.5 mEh"}).json["states"][0]["ladder"]
    assert len(ladder) > 1 and all(rung["steps"] >= 1000 for rung in ladder)
