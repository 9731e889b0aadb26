"""Stage 1: load the integrals, freeze the core, and say what each state is."""

from pathlib import Path
from typing import Any

from hpcguga import memory
from hpcguga.errors import InputError
from hpcguga.guga.csf import words_for
from hpcguga.guga.tables import BYTES_PER_INTEGRAL, Tables
from hpcguga.hamiltonian import molecule
from hpcguga.hamiltonian.fcidump import read_fcidump
from hpcguga.hamiltonian.frozen_core import freeze
from hpcguga.hamiltonian.lattice import lattice_system
from hpcguga.hamiltonian.requests import StateOptions, SystemOptions
from hpcguga.hamiltonian.state import State, resolve, tables_of, with_lower_states
from hpcguga.hamiltonian.system import System
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.world import World


class IntegralLoading(Stage):
    """Provides `states`, by name. States with the same source share their tables, and so do the ranks of a node."""

    name = "system"
    Options = SystemOptions
    provides = ("states",)

    def __init__(
        self,
        options: SystemOptions,
        requests: tuple[StateOptions, ...],
        world: World,
        directory: Path,
        schedule: Schedule,
        saved: dict[str, Any],
        log: Log,
        given: System | None = None,
    ) -> None:
        listed, requests = bool(requests), requests or (StateOptions(),)
        sources = [request.system(options) for request in requests]
        loaded = {}
        for source in sources:
            if repr(source) not in loaded:
                loaded[repr(source)] = _load(world, source, given, directory, log)
        width = max(words_for(system.integrals.orbitals) for system, _, _ in loaded.values())
        self.states: dict[str, State] = {}
        for request, source in zip(requests, sources, strict=True):
            state = resolve(request, *loaded[repr(source)], width, listed)
            if state.name in self.states:
                raise InputError(f"Two states are called '{state.name}'. Give each [[state]] a `name` of its own.")
            if not listed and state.system.irrep_note:
                log.info(state.system.irrep_note)
            self.states[state.name] = state
        self.states = with_lower_states(self.states)
        for name, state in self.states.items():
            _check_unchanged(state, saved.get(name), directory)
            schedule.enrol(name, {"state.reference": state.request.reference}, companions=state.below)
        if len({(system.integrals.orbitals, system.frozen) for system, _, _ in loaded.values()}) > 1:
            log.warn(
                "the states differ in their numbers of orbitals or of frozen ones. Check that they can be compared."
            )

    def save(self, state: str) -> dict[str, Any]:
        return _identity(self.states[state])

    def report(self, state: str) -> dict[str, Any]:
        identity = _identity(self.states[state])
        return {key: identity[key] for key in ("multiplicity", "electrons", "excitation", "hamiltonian")}


def _load(
    world: World, source: SystemOptions, given: System | None, directory: Path, log: Log
) -> tuple[System, str, Tables]:
    if not (source.fcidump or source.molecule or source.lattice or given):
        raise InputError('The config names no integrals. Give fcidump = "…" or a molecule or lattice under [system].')
    prepared = world.on_root(lambda: source.molecule and molecule.prepare(source.molecule, directory / "integrals"))

    def load() -> tuple[System, str, Tables]:
        system = given or (source.lattice and lattice_system(source.lattice)) or (prepared and molecule.load(prepared))
        system = freeze(system or read_fcidump(source.fcidump or "", source.symmetry), source.frozen_core)
        integrals = system.integrals
        remedy = "Use symmetry, fewer orbitals or a larger node."
        memory.require(BYTES_PER_INTEGRAL * len(integrals.keys), f"Arranging the integrals of {system.name}", remedy)
        tables = tables_of(integrals)
        return system, integrals.digest(), tables

    system, digest, tables = world.once_per_node(load)
    frozen = f" and {system.frozen} frozen" if system.frozen else ""
    log.info(
        f"{system.name}: {system.integrals.orbitals} orbitals{frozen}, {len(system.integrals.keys):,} two-electron "
        f"integrals; irreps count from {system.label_base}"
    )
    for notice in system.notices:
        log.info(notice)
    return system, digest, tables


def _identity(state: State) -> dict[str, Any]:
    """What a restart must not change. The irrep is that of the request."""
    return {
        "hamiltonian": state.hamiltonian,
        "multiplicity": state.two_s + 1,
        "electrons": state.electrons + 2 * state.system.frozen,
        "excitation": state.excitation,
        "irrep": None if state.irrep is None else state.irrep + state.system.label_base,
    }


def _check_unchanged(state: State, saved: dict[str, Any] | None, directory: Path) -> None:
    for key, now in _identity(state).items() if saved else ():
        # An irrep that was found may be given now; whether it is the same, only the trial function knows.
        if saved and saved[key] not in (now, None):
            raise state.changed(key, saved[key], "left out" if now is None else now, directory)
