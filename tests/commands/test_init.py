import shutil
from pathlib import Path

import pytest

from hpcguga.api import load_config_alone
from hpcguga.commands.init import examples
from tests.commands.conftest import CONFIGS, ROOT, snapshot

pytestmark = pytest.mark.usefixtures("_in_empty_folder")


@pytest.fixture
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "name", ["molpro.fcidump", "gzip.fcidump.gz", "psi4_old_no_isym.fcidump", "pyscf_zero_based.fcidump"]
)
def test_the_config_for_a_fcidump_is_valid(command, name):
    shutil.copy(ROOT / "tests/data/fcidump/accept" / name, odd := Path(f'a "b" \\ é.{name}'))
    command("init", odd, "--output", "jobs/new.toml")
    assert "is valid" in command("check", "jobs/new.toml")


def test_what_is_commented_out_is_valid_too(command):
    command("init", CONFIGS / "n_atom_vdz.fcidump")
    lines = (config := Path("n_atom_vdz.toml")).read_text().splitlines()
    config.write_text("\n".join(line.removeprefix("# ") if " = " in line or "[[" in line else line for line in lines))
    assert "sextet" in command("check", config)


def test_every_example_is_a_config(command):
    assert {"n_atom", "n_atom_vtz"} <= examples().keys() and "n2_dmrg" not in command("init", "--list")
    for name in examples():
        command("init", "--example", name)
        fcidump = load_config_alone(Path(f"{name}.toml")).tables["system"].fcidump
        assert fcidump is None or Path(fcidump).is_file()


def test_the_batch_script_is_an_example(command, refusal):
    assert "\nslurm " in command("init", "--list") and "sbatch slurm.sbatch" in command("init", "--example", "slurm")
    assert Path("slurm.sbatch").read_bytes() == (CONFIGS / "slurm.sbatch").read_bytes()
    assert "slurm.sbatch exists" in refusal("init", "--example", "slurm.sbatch")


def test_nothing_is_overwritten(command, refusal):
    command("init", "--example", "n_atom")
    command("init", "--example", "n_atom", "--output", "second.toml")
    Path("n_atom_vdz.fcidump").write_text("mine")
    Path("link.toml").symlink_to("nowhere")
    before = snapshot(Path())
    assert "n_atom.toml exists" in refusal("init", "--example", "n_atom")
    assert "not the example's" in refusal("init", "--example", "n_atom", "--output", "third.toml")
    assert "link.toml exists" in refusal("init", CONFIGS / "n_atom_vdz.fcidump", "--output", "link.toml")
    assert "n_atom_vdz.fcidump" in refusal("init", "n_atom_vdz.fcidump")
    assert "Did you mean 'n_atom'" in refusal("init", "--example", "natom")
    assert "--list" in refusal("init")
    assert "directory" in refusal("init", ".")
    assert snapshot(Path()) == before
