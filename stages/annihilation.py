"""Annihilate, apply the diagonal of H, and steer the population by the shift.

    S ← S − (ζ/τ) ln(N / N_previous) − (ζ²/4τ) ln(N / N_target)

is critically damped (Yang, Pahl and Brand, J. Chem. Phys. 153, 174103). An epoch starts with strong damping ζ, which
brings the population to its target in some tens of steps. Every CSF is treated alike: there is no deterministic space.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.random import stream
from hpcguga.errors import InputError, RunError
from hpcguga.fciqmc import start as population
from hpcguga.fciqmc.annihilation import Settler
from hpcguga.fciqmc.budget import check_memory
from hpcguga.guga.drt import DistinctRowTable
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.options import number, option
from hpcguga.pipeline.output import Log, Statistics
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.pipeline.sums import Sums
from hpcguga.states.inheritance import kind_of
from hpcguga.states.state import State
from hpcguga.trial.function import Trial
from hpcguga.walkers.store import ONE, Store
from hpcguga.world import World

_FIRST_DAMPING, _DAMPING_STEPS = 0.5, 20
_LEAST_EQUILIBRATION, _MOST_EQUILIBRATION, _NEAR_TARGET = 200, 2000, 0.1
_RUNAWAY = 10  # times the target, or the population that the epoch began with


@dataclass(frozen=True)
class AnnihilationOptions:
    """The control of the population."""

    shift_damping: float = option(0.05, number(1e-4, 0.5), "ζ: how hard the shift answers a change of population.")


@dataclass
class Control:
    """One state's numbers, the same on all ranks. The lists are by replica."""

    shifts: list[float]
    populations: list[float]
    occupied: list[int]
    ceiling: float = 0.0
    walker_steps: float = 0.0


class Annihilation(Stage):
    """Provides `walkers`, a store for each replica of each state, and `controls`, with shifts and populations."""

    name = "annihilation"
    Options = AnnihilationOptions
    provides = ("walkers", "controls")
    columns = ("walkers", "occupied_csfs", "shift")

    def __init__(
        self,
        options: AnnihilationOptions,
        run: RunOptions,
        states: dict[str, State],
        spaces: dict[str, DistinctRowTable],
        time_steps: dict[str, float],
        arrivals: dict[str, list[NDArray[Any]]],
        world: World,
        schedule: Schedule,
        sums: Sums,
        statistics: Statistics,
    ) -> None:
        self._damping, self._run, self._states, self._time_steps = options.shift_damping, run, states, time_steps
        self._arrivals, self._world, self._schedule, self._statistics = arrivals, world, schedule, statistics
        check_memory(world, run, states, spaces)
        self.walkers = {name: [Store(state.width) for _ in range(run.replicas)] for name, state in states.items()}
        self.controls: dict[str, Control] = {}
        self._sums = {name: sums.reserve(run.replicas, 2) for name in states}

    def connect(
        self,
        hamiltonians: dict[str, Hamiltonian],
        trials: dict[str, Trial],
        saved: dict[str, Any],
        inherited: dict[str, Any],
        log: Log,
    ) -> None:
        self._hamiltonians, self._trials, self._settlers, states = hamiltonians, trials, {}, self._states
        self._kinds = {name: kind_of(state, trials[name].irrep) for name, state in states.items()}
        self._left_out_steps = sum(part["control"]["walker_steps"] for n, part in saved.items() if n not in states)
        ancestors = population.ancestors(self._kinds, inherited, self._run.start_from or "the last walk", log)
        for name, hamiltonian in hamiltonians.items():
            if name in saved and saved[name]["frame"] != hamiltonian.basis.key:  # after a stage was replaced
                raise InputError(f"state '{name}': its walkers are in other orbitals. Start over with --fresh.")
            kept = self._populate(name, inherited[ancestors[name]] if name in ancestors else saved.get(name), log)
            self._settlers[name] = [Settler(hamiltonian.tables, store) for store in self.walkers[name]]
            self.controls[name] = self._first_control(name, saved.get(name), kept)
        # A step on nothing loads the kernels, so that the first real step takes no longer than the others.
        empty = Store(states[name].width)
        Settler(hamiltonian.tables, empty).settle(empty.entries(), 0.0, 0.0, 0.0, np.uint64(0))

    def _populate(self, name: str, source: dict[str, Any] | None, log: Log) -> bool:
        """Returns whether the walkers of the `source` were of use."""
        world, stores = self._world, self.walkers[name]
        trial, hamiltonian = self._trials[name], self._hamiltonians[name]
        if source:
            fits, rows = source["frame"] == hamiltonian.basis.key, source["walkers"]
            if fits and (not trial.is_new or population.can_reach(world, rows, hamiltonian.sectors, trial)):
                population.restore(world, rows, stores)
                return True
            log.warn(
                f"{name}: starts anew, since the earlier walkers have another symmetry than its trial function. "
                "Perhaps two orbitals or two states have crossed."
            )
        population.start(world, trial, self._schedule.clocks[name].walkers, stores, (self._run.seed, name))
        return False

    def _first_control(self, name: str, saved: dict[str, Any] | None, kept: bool) -> Control:
        amplitudes, occupied = self._world.sum([population.measure(store) for store in self.walkers[name]]).T
        control = Control([self._trials[name].estimate] * len(occupied), (amplitudes / ONE).tolist(), occupied.tolist())
        if saved:
            before = Control(**saved["control"])
            control.ceiling, control.walker_steps = before.ceiling, before.walker_steps
            if kept:
                control.shifts = [before.shifts[replica % len(before.shifts)] for replica in range(len(occupied))]
        return control

    def step(self) -> None:
        for name in self._schedule.active:
            tau, energy, step = self._time_steps[name], self._trials[name].estimate, self._schedule.clocks[name].steps
            for replica, (settler, shift) in enumerate(
                zip(self._settlers[name], self.controls[name].shifts, strict=True)
            ):
                key = stream(self._run.seed, name, replica, "settle", step=step)
                self._sums[name].local[replica] = settler.settle(self._arrivals[name][replica], tau, shift, energy, key)

    def update(self) -> None:
        for name in self._schedule.active:
            control, clock, tau = self.controls[name], self._schedule.clocks[name], self._time_steps[name]
            amplitudes, control.occupied = self._sums[name].total.T.tolist()
            before, control.populations = control.populations, [amplitude / ONE for amplitude in amplitudes]
            if clock.age == 1:
                control.ceiling = _RUNAWAY * (max(clock.walkers, *before) + 100)
            if fault := _fault(control, tau):
                self._schedule.end(name, "diverged")
                raise RunError(f"state '{name}', step {clock.steps}: {fault}")
            damping = max(self._damping, _FIRST_DAMPING * _DAMPING_STEPS / (_DAMPING_STEPS + clock.age))
            damping = damping if clock.sampling_start is None else self._damping
            excess = [math.log(now / clock.walkers) for now in control.populations]
            control.shifts = [
                shift - damping / tau * (math.log(now / then) + damping / 4 * off)
                for shift, now, then, off in zip(control.shifts, control.populations, before, excess, strict=True)
            ]
            control.walker_steps += sum(control.populations)
            self._statistics.put(
                name, walkers=control.populations, occupied_csfs=control.occupied, shift=control.shifts
            )
            settled = max(map(abs, excess)) < _NEAR_TARGET or clock.age >= _MOST_EQUILIBRATION
            if clock.sampling_start is None and clock.age >= _LEAST_EQUILIBRATION and settled:
                clock.begin_sampling()

    def save(self, state: str) -> dict[str, Any]:
        walkers = population.save(self.walkers[state])
        identity = {"kind": self._kinds[state], "frame": self._hamiltonians[state].basis.key}
        return {"walkers": walkers, "control": vars(self.controls[state])} | identity

    def report(self, state: str) -> dict[str, Any]:
        control = self.controls[state]
        return {"walkers": np.mean(control.populations), "occupied_csfs": np.mean(control.occupied)}

    def summary(self) -> dict[str, Any]:
        steps = math.fsum([self._left_out_steps, *(control.walker_steps for control in self.controls.values())])
        return {"timing": {"walker_steps": steps}}


def _fault(control: Control, tau: float) -> str | None:
    if 0 in control.populations:
        return "a population died out. Use more walkers."
    if not all(0 < size < control.ceiling for size in control.populations):
        return f"a population ran away, so the time step of {tau:.3g} is unstable. Use a smaller one, under [tau]."
    return None
