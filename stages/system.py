"""Load the integrals, freeze the core, and say what each state is."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcguga.integrals.system import System
from hpcguga.pipeline.compilers import compile_ahead
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.states.loading import load_states, load_system, prepare_molecule
from hpcguga.states.requests import StateOptions, SystemOptions
from hpcguga.states.state import State
from hpcguga.world import World


class IntegralLoading(Stage):
    """Provides `states`, by name. States of one source share its integrals, and so do the ranks of a node."""

    name = "system"
    Options = SystemOptions
    provides = ("states",)

    def __init__(
        self,
        options: SystemOptions,
        run: RunOptions,
        rdm_options: Any,
        requests: tuple[StateOptions, ...],
        world: World,
        directory: Path,
        schedule: Schedule,
        saved: dict[str, Any],
        log: Log,
        given: System | None = None,
    ) -> None:
        in_use = {state["hamiltonian"] for state in saved.values()}
        transitions = getattr(rdm_options, "transitions", False)  # a plug-in may have other options
        self.states = load_states(
            options, requests, lambda source: _load(world, source, given, directory, in_use, log), transitions
        )
        sampled = ["density"] if getattr(rdm_options, "enabled", False) else []
        compile_ahead(world, next(iter(self.states.values())).width, ["excitations", "walk", *sampled])
        systems = [state.system for state in self.states.values()]
        if not requests and systems[0].irrep_note:
            log.info(systems[0].irrep_note)
        for name, state in self.states.items():
            _check_unchanged(state, saved.get(name), directory)
            below = [_companion(self.states[lower], state, run) for lower in state.below]
            schedule.enrol(name, {"state.reference": state.named_by, "state.below": below}, state.below + state.peers)

    def save(self, state: str) -> dict[str, Any]:
        return _identity(self.states[state])

    def report(self, state: str) -> dict[str, Any]:
        identity = _identity(self.states[state])
        fields = {key: identity[key] for key in ("multiplicity", "electrons", "excitation", "hamiltonian")}
        return fields | {"energy_unit": self.states[state].system.energy_unit}


def _load(
    world: World, source: SystemOptions, given: System | None, directory: Path, in_use: set[str], log: Log
) -> System:
    prepared = (
        world.on_root(lambda: prepare_molecule(source, directory / "integrals", in_use)) if source.molecule else None
    )
    system = world.once_per_node(lambda: given or load_system(source, prepared))
    frozen = f" and {system.frozen} frozen" if system.frozen else ""
    log.info(
        f"{system.name}: {system.integrals.orbitals} orbitals{frozen}, {len(system.integrals.keys):,} two-electron "
        f"integrals; irreps count from {system.label_base}"
    )
    for notice in system.notices:
        (log.warn if notice in system.warnings else log.info)(notice)
    return system


def _companion(lower: State, upper: State, run: RunOptions) -> str:
    """What an excited state depends on in one below. Walkers that both share are its own affair."""
    own_walkers = lower.request.walkers != upper.request.walkers
    walkers = f" with {np.max(lower.request.walkers or run.walkers)} walkers" if own_walkers else ""
    return lower.name + (f" from {lower.named_by}" if lower.named_by else "") + walkers


def _identity(state: State) -> dict[str, Any]:
    """What a restart must not change. The irrep is that of the request."""
    return {
        "hamiltonian": state.system.digest,
        "multiplicity": state.two_s + 1,
        "electrons": state.electrons + 2 * state.system.frozen,
        "excitation": state.excitation,
        "irrep": None if state.irrep is None else state.irrep + state.system.label_base,
    }


def _check_unchanged(state: State, saved: dict[str, Any] | None, directory: Path) -> None:
    for key, now in _identity(state).items() if saved else ():
        # An irrep that was found may be given now; whether it is the same, only the trial function knows.
        if saved and saved[key] not in (now, None):
            raise state.changed(key, saved[key], "left to the search" if now is None else now, directory)
