import shutil
from pathlib import Path

import pytest
from mpi4py import MPI  # noqa: F401 (started here, since a subcommand would load it without starting it)

import hpcguga
from hpcguga.cli import main

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
LADDER = f"""
system.fcidump = "{CONFIGS / "n_atom_vdz.fcidump"}"
state = [{{ name = "quartet", multiplicity = 4, irrep = 8 }}, {{ name = '=2, "$D_"', multiplicity = 2, irrep = 8 }}]
difference = [{{ name = "twice", terms = {{ quartet = 2 }} }}]
energy.trial_size = 30
stopping.min_steps = 300
run = {{ walkers = [200, 400], target_error = 3e-3, max_steps = 20_000 }}
"""


@pytest.fixture
def command(capsys):
    """Run a subcommand that must succeed; returns what it printed."""

    def run(*words):
        status, (out, err) = main(list(map(str, words))), capsys.readouterr()
        assert (status, err) == (0, "")
        return out

    return run


@pytest.fixture
def refusal(capsys):
    """Run a subcommand that must refuse its input; returns the one message."""

    def run(*words):
        status, (out, err) = main(list(map(str, words))), capsys.readouterr()
        assert (status, out, err.count("\n")) == (2, "", 1), err
        return err

    return run


@pytest.fixture(scope="session")
def _ladder(tmp_path_factory):
    config = tmp_path_factory.mktemp("ladder") / "ladder.toml"
    config.write_text(LADDER)
    assert hpcguga.run(config, quiet=True).stop_reason == "target_error"
    return config.parent


@pytest.fixture
def ladder(_ladder, tmp_path):
    """The output directory of a finished ladder, beside its config, to do with as the test likes."""
    return shutil.copytree(_ladder, tmp_path / "copy") / "ladder.run"


def snapshot(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


def cells(text, first):
    """The cells of the last line of a printed table that starts with `first`."""
    line = [line for line in text.splitlines() if line.startswith(first + "  ")][-1]
    return [cell.strip() for cell in line.split("  ") if cell.strip()]
