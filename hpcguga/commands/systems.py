"""The systems and states of a config, in one process and without touching its output directory."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hpcguga.hamiltonian import molecule
from hpcguga.hamiltonian.arrangement import tables_of
from hpcguga.hamiltonian.integrals import Integrals, key_indices
from hpcguga.hamiltonian.loading import Loaded, load_states, load_system
from hpcguga.hamiltonian.requests import SystemOptions
from hpcguga.hamiltonian.state import State
from hpcguga.pipeline.config import Config


@contextlib.contextmanager
def prepared_file(options: molecule.MoleculeOptions, directory: Path, where: str) -> Iterator[Path]:
    """A molecule's file in an output directory or, if it has none yet, in a temporary one."""
    with tempfile.TemporaryDirectory(prefix="hpcguga-") as scratch:
        for path in (directory / "integrals").glob("molecule-*.h5"):
            Path(scratch, path.name).symlink_to(path.absolute())
        yield molecule.prepare(options, Path(scratch), where).resolve()


def states_of(config: Config) -> dict[str, State]:
    """The states by name, each in the order that it was given, if any.

    Their tables give only diagonal elements, and so are small whatever the system.
    """
    states = load_states(config.tables["system"], config.lists["state"], lambda source: _load(source, config))
    for name, state in states.items():
        if state.given_frame and state.given_frame.key:
            integrals = state.given_frame.apply(state.integrals)
            states[name] = state.in_frame(state.given_frame, integrals, tables_of(_diagonal_part(integrals)))
    return states


def _load(source: SystemOptions, config: Config) -> Loaded:
    if source.molecule:
        with prepared_file(source.molecule, config.directory, f"{config.name}: molecule") as path:
            system = dataclasses.replace(load_system(source, path), name=path.name)
    else:
        system = load_system(source, None)
    return system, system.integrals.digest(), tables_of(_diagonal_part(system.integrals))


def _diagonal_part(integrals: Integrals) -> Integrals:
    p, q, r, s = key_indices(integrals.keys)
    kept = (p == q) & (r == s) | (p == r) & (q == s)
    return dataclasses.replace(integrals, keys=integrals.keys[kept], values=integrals.values[kept])
