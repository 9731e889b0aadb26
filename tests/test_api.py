"""`import hpcguga` and `hpcguga.run`."""

import json
import shutil
import signal
import subprocess
import sys

import pytest

import hpcguga
from tests.pipeline.runs import CAS, FULL_CI, ROOT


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
