"""From the config's `[system]` and `[[state]]` tables to the states of a run."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hpcguga.errors import InputError
from hpcguga.guga.csf import words_for
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian import molecule
from hpcguga.hamiltonian.fcidump import read_fcidump
from hpcguga.hamiltonian.frozen_core import freeze
from hpcguga.hamiltonian.lattice import lattice_system
from hpcguga.hamiltonian.requests import StateOptions, SystemOptions
from hpcguga.hamiltonian.state import State, resolve, with_lower_states
from hpcguga.hamiltonian.system import System

Loaded = tuple[System, str, Tables]  # with the digest of its integrals


def load_system(source: SystemOptions, prepared: Path | None) -> System:
    """With its core frozen. `prepared` is the file of its molecule, if it has one."""
    if prepared:
        system = molecule.load(prepared)
    elif source.lattice:
        system = lattice_system(source.lattice)
    elif source.fcidump:
        system = read_fcidump(source.fcidump, source.symmetry)
    else:
        raise InputError('The config names no integrals. Give fcidump = "…" or a molecule or lattice under [system].')
    return freeze(system, source.frozen_core)


def load_states(
    shared: SystemOptions, requests: Sequence[StateOptions], load: Callable[[SystemOptions], Loaded]
) -> dict[str, State]:
    """By name, in the source's own orbitals. Each source is loaded once."""
    listed, requests = bool(requests), requests or (StateOptions(),)
    sources = [request.system(shared) for request in requests]
    loaded = {key: load(source) for key, source in {source.key: source for source in sources}.items()}
    width = max(words_for(system.integrals.orbitals) for system, _, _ in loaded.values())
    states: dict[str, State] = {}
    for request, source in zip(requests, sources, strict=True):
        state = resolve(request, source, *loaded[source.key], width, listed)
        if states.setdefault(state.name, state) is not state:
            raise InputError(f"Two states are called '{state.name}'. Give each [[state]] a `name` of its own.")
    return with_lower_states(states)
