"""Running `dmrg_reference` in the Python that has block2, also in the orbitals that one of our runs has chosen."""

import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hpcguga.chemistry.integrals.fcidump import read_fcidump, write_fcidump
from hpcguga.machinery.checkpoint.reading import read_summary
from hpcguga.method.hamiltonian.basis import OrbitalBasis


class Level(NamedTuple):
    dimension: int
    energy: float
    core_seconds: float  # with those of the smaller bond dimensions


def climb(python: Path, fcidump: Path, multiplicity: int, start: str, dimensions: Sequence[int]) -> str:
    """What block2 prints as it climbs these bond dimensions from the CSF `start`, in the file's orbitals."""
    command = [python, Path(__file__).with_name("dmrg_reference.py"), fcidump, "--as-given", "--irrep", 1]
    command += ["--multiplicity", multiplicity, "--start", start, "--bond-dimensions", *dimensions]
    alone = {key: value for key, value in os.environ.items() if key != "LD_LIBRARY_PATH"}
    return subprocess.check_output(list(map(str, command)), text=True, env=alone)


def levels(printed: str) -> list[Level]:
    found = re.findall(r"M = +(\d+) +energy (\S+).*after (\d+)", printed)
    return [Level(int(dimension), float(energy), float(seconds)) for dimension, energy, seconds in found]


def in_our_orbitals(fcidump: Path, folder: Path, state: str) -> Path:
    """A FCIDUMP in the orbitals and the order of a state that was run in this folder."""
    saved = read_summary(folder / "run.run/checkpoint.h5")["states"][state]["stages"]["orbitals"]
    system, path = read_fcidump(str(fcidump)), folder / "ours.fcidump"
    write_fcidump(path, replace(system, integrals=OrbitalBasis.restored(saved).apply(system.integrals)))
    return path
