"""Put each state into the orbitals that it will walk in: ordered, and perhaps relaxed, so that it is compact."""

from functools import partial
from pathlib import Path
from typing import Any

from hpcguga.errors import InputError
from hpcguga.hamiltonian.arrangement import arranged
from hpcguga.hamiltonian.frame import Frame
from hpcguga.hamiltonian.loading import families
from hpcguga.hamiltonian.state import State
from hpcguga.pipeline.display import describe_order
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.trial.frames import choose_frame
from hpcguga.world import World


class OrbitalChoice(Stage):
    """Provides `states`, by name. Walkers keep the frame that they were made in, also through `start_from`."""

    name = "orbitals"
    provides = ("states",)

    def __init__(
        self,
        plain_states: dict[str, State],
        world: World,
        directory: Path,
        schedule: Schedule,
        saved: dict[str, Any],
        inherited: dict[str, Any],
        log: Log,
    ) -> None:
        self.states, made = dict(plain_states), {}
        for family in families(plain_states):
            lowest, wanted = family[0], family[0].given_frame
            kept = [Frame.restored(saved[state.name]) for state in family if state.name in saved]
            kept = kept or _inheritance(lowest, inherited)
            if not kept and any(schedule.clocks[state.name].steps for state in family):
                kept = [lowest.frame]  # a checkpoint that names no frame is in the plain one
            for before in kept:
                if before.key != (wanted or kept[0]).key or (before.rotation is not None and not _may_relax(lowest)):
                    raise _conflict(lowest, before, directory if saved else None)
            frame = kept[0] if kept else wanted or choose_frame(world, lowest, _may_relax(lowest))
            if frame.key:
                if (key := (lowest.hamiltonian, frame.key)) not in made:
                    made[key] = world.once_per_node(partial(arranged, lowest.integrals, frame))
                self.states |= {state.name: state.in_frame(frame, *made[key]) for state in family}
                log.info(f"{', '.join(state.name for state in family)}: {_described(lowest, frame)}")

    def save(self, state: str) -> dict[str, Any]:
        return self.states[state].frame.save() | {"kind": _kind(self.states[state])}

    def report(self, state: str) -> dict[str, Any]:
        own = self.states[state]
        return {"orbital_order": own.orbital_order, "orbitals_relaxed": own.frame.rotation is not None}


def _may_relax(state: State) -> bool:
    """A rotation would fill in the zeros of a lattice."""
    return state.source.relax_orbitals and not state.source.lattice


def _kind(state: State) -> list[Any]:
    return [state.system.integrals.irreps.tolist(), state.electrons, state.two_s, state.excitation, state.irrep]


def _inheritance(state: State, inherited: dict[str, Any]) -> list[Frame]:
    """The frame of the state in `start_from` whose walkers this one may take, if there is one."""
    *kind, irrep = _kind(state)
    alike = [name for name, part in inherited.items() if part["kind"][:-1] == kind]
    alike = [name for name in alike if irrep is None or inherited[name]["kind"][-1] in (None, irrep)]
    alike.sort(key=lambda name: (name != state.name, inherited[name]["kind"][-1] != irrep))
    return [Frame.restored(inherited[name]) for name in alike[:1]]


def _described(state: State, frame: Frame) -> str:
    return describe_order(state.numbers(frame), frame.rotation is not None)


def _conflict(state: State, before: Frame, directory: Path | None) -> InputError:
    where = f"the checkpoint in {directory}" if directory else "`start_from`"
    remedy = "start over with --fresh" if directory else "leave `start_from` out"
    return InputError(
        f"state '{state.name}': in {where}, {_described(state, before)}. `orbital_order`, `relax_orbitals` or a "
        f"`reference` now asks for others. Undo that, or {remedy}."
    )
