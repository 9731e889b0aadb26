"""`check_stage` passes sound stages, and names the fault of each faulty one."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI

from hpcguga import InputError
from hpcguga.plugin import Rows, Stage, check_stage
from tests.pipeline.probes import FixedStep, Needy, PlainOptions

SHORT = {"run": {"max_steps": 8, "walkers": 50}, "state": [{"multiplicity": 7}, {"multiplicity": 5, "irrep": 1}]}


class Sound(Stage):
    """Adds up the occupied CSFs over the steps."""

    name, columns = "own", ("seen",)

    def __init__(self, states, walkers, schedule, sums, statistics, saved, world, directory):
        self.walkers, self.schedule, self.statistics, self.saved = walkers, schedule, statistics, saved
        self.comm, self.directory = world.comm, directory
        self.slots = {name: sums.reserve(1) for name in states}
        self.seen = {name: saved.get(name, {}).get("seen", 0) for name in states}

    def occupied(self, name):
        return self.walkers[name][0].slots["amplitude"][self.walkers[name][0].slots["amplitude"] != 0]

    def step(self):
        for name in self.schedule.active:
            self.slots[name].local[0] = len(self.occupied(name))

    def gain(self, name):
        return int(self.slots[name].total[0])

    def update(self):
        for name in self.schedule.active:
            self.seen[name] += self.gain(name)
            self.statistics.put(name, **self.cells(name))

    def cells(self, name):
        return {"seen": self.seen[name]}

    def save(self, state):
        return {"seen": self.seen[state], "amplitudes": Rows(self.occupied(state)[:, None])}

    def report(self, state):
        return {"seen": np.int64(self.seen[state])}


def faulty(**attributes):
    return type("Faulty", (Sound,), attributes)


def count_reports(self, state):
    self.seen[state] += 1
    return {}


TICKS = itertools.count()
FAULTS = {
    "restarts differ.* at step 3 of septet .* seen is 1, not 3": faulty(save=lambda self, state: {}),
    "restarts differ.* statistics.csv": faulty(report=count_reports),
    "restarts differ.* result.json, at septet/last": faulty(report=lambda self, state: {"last": self.gain(state)}),
    "restarts differ.* checkpoint.h5, at septet/stages/own/new": faulty(
        save=lambda self, state: Sound.save(self, state) | {"new": not self.saved}
    ),
    "two equal runs differ": faulty(gain=lambda self, name: next(TICKS)),
    "straight run.*not JSON serializable": faulty(save=lambda self, state: {"seen": {1}}),
    "straight run.*does not name them": faulty(cells=lambda self, name: {"seen": 1, "other": 2}),
    "'unused', but never puts": faulty(columns=("seen", "unused")),
    "numbers into the column 'seen'": faulty(cells=lambda self, name: {"seen": ["a", "b"]}),
    "`report` before the first step.*not JSON serializable": faulty(report=lambda self, state: {"seen": 1j}),
    "`report` before the first step.*ZeroDivision": faulty(report=lambda self, state: {"seen": 1 / self.seen[state]}),
    "`summary`.*rank 0 alone.*ommunicator": faulty(summary=lambda self: {"all": self.comm.allreduce(1)}),
    "'walkers' in its `report`.*stage 'population'": faulty(report=lambda self, state: {"walkers": 1}),
    "'status' in its `summary`.*the run": faulty(summary=lambda self: {"status": "fine"}),
    "writes own.txt during the set-up": faulty(connect=lambda self: (self.directory / "own.txt").touch()),
    "state added.*KeyError": faulty(connect=lambda self: self.saved and [self.saved[name] for name in self.seen]),
}


@pytest.mark.parametrize("stage", [Sound, FixedStep])
def test_a_sound_stage_passes_added_or_in_place_of_another(stage):
    check_stage(stage, SHORT)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault):
    with pytest.raises(AssertionError, match=f"Stage 'own' .*{fault}"):
        check_stage(FAULTS[fault], SHORT)


def test_the_default_job_restarts_during_the_sampling():
    def gain(self, name):
        self.sampled = getattr(self, "sampled", 0) + (self.schedule.clocks[name].sampled > 0)
        return self.sampled

    with pytest.raises(AssertionError, match=r"restarts differ.* at step 352 "):
        check_stage(faulty(gain=gain))


@pytest.mark.parametrize(
    ("stage", "config", "why"),
    [
        ("own.py:Sound", None, "is not a stage"),
        (PlainOptions, None, "a dataclass"),
        (Needy, None, "needs 'walker'"),
        (Sound, "job.toml", "a dict of tables"),
        (Sound, {"own": {"size": 1}}, "unknown key 'size'"),
        (Sound, {"run": 5}, "must be a table"),
        (Sound, {"run": {"max_steps": 7}}, "at least 8"),
        (Sound, {"output": {"directory": "here"}}, "temporary folder"),
    ],
)
def test_bad_input_is_refused(stage, config, why):
    with pytest.raises(InputError, match=why):
        check_stage(stage, config)


@pytest.mark.mpi(min_size=2)
def test_on_several_ranks_their_number_must_change_nothing():
    own_count = faulty(gain=lambda self, name: len(self.occupied(name)))
    with pytest.raises(AssertionError, match=f"on {MPI.COMM_WORLD.size} ranks differ"):
        check_stage(own_count, SHORT)
    with pytest.raises(AssertionError, match="never puts"):
        check_stage(faulty(columns=("seen", "unused")), SHORT)
    check_stage(Sound, SHORT)
