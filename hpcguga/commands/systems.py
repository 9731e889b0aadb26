"""The systems and states of a config, in one process and without touching its output directory."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hpcguga.errors import InputError
from hpcguga.guga.csf import words_for
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian import molecule
from hpcguga.hamiltonian.fcidump import read_fcidump
from hpcguga.hamiltonian.frozen_core import freeze
from hpcguga.hamiltonian.integrals import Integrals, key_indices
from hpcguga.hamiltonian.lattice import lattice_system
from hpcguga.hamiltonian.requests import StateOptions, SystemOptions
from hpcguga.hamiltonian.state import State, resolve, tables_of, with_lower_states
from hpcguga.hamiltonian.system import System
from hpcguga.pipeline.config import Config


@contextlib.contextmanager
def prepared_file(options: molecule.MoleculeOptions, directory: Path, where: str) -> Iterator[Path]:
    """A molecule's file in an output directory or, if it has none yet, in a temporary one."""
    with tempfile.TemporaryDirectory(prefix="hpcguga-") as scratch:
        for path in (directory / "integrals").glob("molecule-*.h5"):
            Path(scratch, path.name).symlink_to(path.absolute())
        yield molecule.prepare(options, Path(scratch), where).resolve()


def load_states(config: Config) -> dict[str, State]:
    """The states by name. Their tables give only diagonal elements, and so are small whatever the system."""
    requests = config.lists["state"] or (StateOptions(),)
    sources = [request.system(config.tables["system"]) for request in requests]
    systems = {key: _load(source, config) for key, source in {repr(source): source for source in sources}.items()}
    loaded = {key: (s, s.integrals.digest(), _diagonal_tables(s.integrals)) for key, s in systems.items()}
    width = max(words_for(system.integrals.orbitals) for system in systems.values())
    states: dict[str, State] = {}
    for request, source in zip(requests, sources, strict=True):
        state = resolve(request, *loaded[repr(source)], width, bool(config.lists["state"]))
        if states.setdefault(state.name, state) is not state:
            raise InputError(f"Two states are called '{state.name}'. Give each [[state]] a `name` of its own.")
    return with_lower_states(states)


def _load(source: SystemOptions, config: Config) -> System:
    if source.molecule:
        with prepared_file(source.molecule, config.directory, f"{config.name}: molecule") as path:
            system = dataclasses.replace(molecule.load(path), name=path.name)
    elif source.lattice:
        system = lattice_system(source.lattice)
    elif source.fcidump:
        system = read_fcidump(source.fcidump, source.symmetry)
    else:
        raise InputError(
            f'{config.name} names no integrals. Give fcidump = "…" or a molecule or lattice under [system].'
        )
    return freeze(system, source.frozen_core)


def _diagonal_tables(integrals: Integrals) -> Tables:
    p, q, r, s = key_indices(integrals.keys)
    kept = (p == q) & (r == s) | (p == r) & (q == s)
    return tables_of(dataclasses.replace(integrals, keys=integrals.keys[kept], values=integrals.values[kept]))
