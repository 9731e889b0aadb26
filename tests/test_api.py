"""`import hpcguga` and `hpcguga.run`."""

import copy
import gc
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
from mpi4py import MPI
from threadpoolctl import threadpool_info, threadpool_limits

import hpcguga
from tests.pipeline.runs import CAS, FULL_CI, ROOT, SINGLET, TRIPLET, Job, meddling


def test_importing_starts_neither_mpi_nor_numba():
    code = "import sys, hpcguga, hpcguga.plugin, hpcguga.cli; print({'mpi4py.MPI', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "set()\n"


def test_a_dict_and_a_file_give_the_same_result(tmp_path, monkeypatch, capsys):
    shutil.copy(CAS, tmp_path / "n2.fcidump")
    (tmp_path / "n2.toml").write_text('[system]\nfcidump = "n2.fcidump"\n')
    handler = signal.getsignal(signal.SIGINT)
    result = hpcguga.run(tmp_path / "n2.toml", quiet=True)
    assert result.states[0].energy == pytest.approx(FULL_CI["singlet"], abs=1e-8)
    assert result.json == json.loads((tmp_path / "n2.run/result.json").read_text())
    assert capsys.readouterr().out == "" and signal.getsignal(signal.SIGINT) is handler
    monkeypatch.chdir(tmp_path)
    assert hpcguga.run({"system": {"fcidump": "n2.fcidump"}}).states == result.states
    assert (tmp_path / "hpcguga.run/checkpoint.h5").exists() and "Finished" in capsys.readouterr().out


def surroundings():
    gc.collect()  # or files that earlier tests left open might close in between
    loggers = {name: logger for name, logger in logging.root.manager.loggerDict.items() if hasattr(logger, "level")}
    return {
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "logging": (logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
        "loggers": {
            name: (own.level, list(own.handlers)) for name, own in loggers.items() if own.level or own.handlers
        },
        "warnings": list(warnings.filters),
        "hooks": (sys.stdout, sys.stderr, sys.excepthook, np.geterr(), os.getcwd(), dict(os.environ)),
        "threads": (threading.active_count(), [pool["num_threads"] for pool in threadpool_info()]),
        "files": len(os.listdir("/dev/fd")),
    }


def test_calls_leave_the_process_as_it_was_however_they_end(job):
    job.change(state=[SINGLET], run={"max_steps": 5})
    first = job.run()  # loads the libraries
    signal.signal(signal.SIGUSR1, lambda *_: None)
    with threadpool_limits(2):
        before = surroundings()
        assert job.run(fresh=True, **meddling("SIGINT", step=2)).stop_reason == "signal"
        assert surroundings() == before
        for error, changes in (
            (hpcguga.InputError, {"run": {"walkers": -1}}),
            (hpcguga.InputError, {"system": {"fcidump": "nowhere"}}),
            (hpcguga.RunError, meddling("refuse", step=2)),
            (ZeroDivisionError, meddling("raise", step=2)),
        ):
            with pytest.raises(error):
                job.run(fresh=True, **changes)
            assert surroundings() == before
        assert job.run(fresh=True).states == first.states
        assert surroundings() == before


def test_the_results_are_typed_and_pandas_reads_the_statistics(job):
    config = job.tables(run={"max_steps": 5}, difference=[{"name": "twice", "terms": {"singlet": 2}}])
    untouched = copy.deepcopy(config)
    with ThreadPoolExecutor(1) as pool:  # as some notebooks and servers would
        result = pool.submit(hpcguga.run, config, quiet=True).result()
    assert config == untouched
    kinds = [type(item) for item in (result, *result.states, *result.gaps, *result.differences)]
    assert kinds == [hpcguga.Result, hpcguga.StateResult, hpcguga.StateResult, hpcguga.Gap, hpcguga.Difference]
    table = pandas.read_csv(job.directory / "statistics.csv").set_index(["state", "step", "replica"])
    assert len(table) == 2 * 5 * 2 and table.index.is_unique and {kind.kind for kind in table.dtypes} == {"i", "f"}
    assert table.sort_index().loc["triplet", 5].walkers.mean() == pytest.approx(result.states[1].walkers)


@pytest.mark.mpi(min_size=2)
def test_groups_of_ranks_run_side_by_side(tmp_path):
    world = MPI.COMM_WORLD
    group = world.Split(world.rank % 2)
    job = Job(group.bcast(tmp_path) / f"group{world.rank % 2}", state=[(SINGLET, TRIPLET)[world.rank % 2]])
    result = job.run(group)
    assert result.json["timing"]["ranks"] == group.size
    assert result.states == job.beside(f"alone{world.rank}").run().states
    assert set(world.allgather(result.states[0].name)) == {"singlet", "triplet"}
    group.Free()
