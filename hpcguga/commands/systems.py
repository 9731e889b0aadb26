"""The systems and states of a config, in one process and without touching its output directory."""

import contextlib
import dataclasses
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from hpcguga.integrals.system import System
from hpcguga.pipeline.config import Config
from hpcguga.results import RESULT
from hpcguga.states.loading import load_states, load_system, prepare_molecule
from hpcguga.states.requests import SystemOptions
from hpcguga.states.state import State


def hamiltonians_in(directory: Path) -> set[str]:
    """The digests of those that the run in an output directory has, if there is one."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return {state["hamiltonian"] for state in json.loads((directory / RESULT).read_bytes())["states"]}
    return set()


@contextlib.contextmanager
def prepared_file(source: SystemOptions, directory: Path, where: str) -> Iterator[Path]:
    """A molecule's file in an output directory or, if it has none yet, in a temporary one."""
    with tempfile.TemporaryDirectory(prefix="hpcguga-") as scratch:
        for path in (directory / "integrals").glob("molecule-*.h5"):
            Path(scratch, path.name).symlink_to(path.absolute())
        yield prepare_molecule(source, Path(scratch), hamiltonians_in(directory), where).resolve()


def states_of(config: Config, look: Callable[[System], None] | None = None) -> dict[str, State]:
    """By name. `look` is shown each molecule while its file exists."""
    transitions = getattr(config.tables.get("rdm"), "transitions", False)
    return load_states(
        config.tables["system"], config.lists["state"], lambda source: _load(source, config, look), transitions
    )


def _load(source: SystemOptions, config: Config, look: Callable[[System], None] | None) -> System:
    if not source.molecule:
        return load_system(source, None)
    with prepared_file(source, config.directory, f"{config.name}: molecule") as path:
        system = dataclasses.replace(load_system(source, path), name=path.name)
        if look:
            look(system)
        return system
