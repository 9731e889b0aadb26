"""The systems and states of a config, in one process and without touching its output directory."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hpcguga.integrals import molecule
from hpcguga.integrals.system import System
from hpcguga.pipeline.config import Config
from hpcguga.states.loading import load_states, load_system
from hpcguga.states.requests import SystemOptions
from hpcguga.states.state import State


@contextlib.contextmanager
def prepared_file(options: molecule.MoleculeOptions, directory: Path, where: str) -> Iterator[Path]:
    """A molecule's file in an output directory or, if it has none yet, in a temporary one."""
    with tempfile.TemporaryDirectory(prefix="hpcguga-") as scratch:
        for path in (directory / "integrals").glob("molecule-*.h5"):
            Path(scratch, path.name).symlink_to(path.absolute())
        yield molecule.prepare(options, Path(scratch), where).resolve()


def states_of(config: Config) -> dict[str, State]:
    """By name."""
    return load_states(config.tables["system"], config.lists["state"], lambda source: _load(source, config))


def _load(source: SystemOptions, config: Config) -> System:
    if not source.molecule:
        return load_system(source, None)
    with prepared_file(source.molecule, config.directory, f"{config.name}: molecule") as path:
        return dataclasses.replace(load_system(source, path), name=path.name)
