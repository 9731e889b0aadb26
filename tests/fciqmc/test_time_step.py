"""The choice of τ, against sorted samples and against the oracle's matrix."""

import numpy as np
import pytest

from hpcguga.fciqmc.time_step import BINS, UPPER_EDGES, TimeStepRule, mean
from hpcguga.integrals.fcidump import read_fcidump
from tests import oracle
from tests.pipeline.runs import CAS, SINGLET

BIN = 1 / 32  # the widest, relative to its edge


@pytest.mark.parametrize("coverage", [0.5, 0.99, 0.9999, 1.0])
@pytest.mark.parametrize("max_spawn", [0.5, 3.0])
def test_the_covered_attempts_spawn_at_most_max_spawn(coverage, max_spawn):
    ratios = np.random.default_rng(0).lognormal(2, 1, 200_000)
    counts = np.bincount(np.searchsorted(UPPER_EDGES, np.pad(ratios, (0, 50_000))), minlength=BINS)
    tau = TimeStepRule(coverage, max_spawn).choose(counts, column_sum=0.0)
    assert tau * np.quantile(ratios, coverage) == pytest.approx(max_spawn, rel=BIN)
    assert mean(counts) == pytest.approx(0.8 * ratios.mean(), rel=BIN)


def test_the_column_sum_limits_the_step_and_nothing_to_spawn_does_not():
    nothing = np.zeros(BINS, np.int64)
    assert TimeStepRule(0.9999, 3.0).choose(nothing, column_sum=12.0) == pytest.approx(0.05)
    assert TimeStepRule(0.9999, 3.0).choose(nothing, column_sum=0.0) == 10.0


def test_the_options_reach_the_walk(job):
    def first_tau(**options):
        return job.run(fresh=True, state=[SINGLET], run={"max_steps": 1}, tau=options).states[0].tau

    tau = first_tau(max_spawn=0.01)
    assert first_tau(max_spawn=0.02) == pytest.approx(2 * tau)
    assert first_tau(max_spawn=0.01, method="worst-case") <= tau < first_tau(max_spawn=0.01, coverage=0.5)


def test_with_any_spawn_allowed_the_step_follows_the_column_of_the_only_csf(job):
    matrix = oracle.hamiltonian(read_fcidump(CAS).integrals, 6, 0)
    column = oracle.sectors(6)[6, 0].index((3, 3, 3, 0, 0, 0))
    column_sum = abs(np.delete(matrix[column], column)).sum()
    changes = {"state": [{"reference": "222"}], "run": {"max_steps": 1}, "tau": {"max_spawn": 1e3}}
    tau = job.run(**changes, energy={"trial_terms": 1}).states[0].tau
    assert tau == pytest.approx(0.6 / column_sum, rel=2 * BIN)
