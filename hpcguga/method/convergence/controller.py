"""The controller takes each state up its ladder of populations. With the planner, it alone writes the schedule.

On each rung a state equilibrates, samples until the rung is finished, and climbs. After its top rung it pauses, and
the run ends when all states have paused. With `target_error` that is all. With `accuracy`, the `planner` then orders
more steps or further rungs, until the best estimates are accurate enough.

The states of a model space need each other's averages, so they climb, pause and begin anew together.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.machinery.epochs import ByEpoch
from hpcguga.machinery.options import integer, option
from hpcguga.machinery.output import Log
from hpcguga.machinery.statistics.estimate import DRIFTING
from hpcguga.machinery.units import with_error
from hpcguga.method.convergence.average import ASTRAY_BELOW, OVERLAP_FALLING
from hpcguga.method.convergence.checks import CHECKS, Checks
from hpcguga.method.convergence.combination import converged
from hpcguga.method.convergence.estimator import estimated
from hpcguga.method.convergence.ladder import Ladder
from hpcguga.method.convergence.measurement import Measurements
from hpcguga.method.convergence.result import Energy
from hpcguga.method.convergence.settling import FIRST_RUNG, LEAST_EQUILIBRATION, TO_SETTLE, TO_TARGET
from hpcguga.method.population.mixing import factors_for
from hpcguga.method.trial.model_spaces import Members
from hpcguga.method.trial.search import default_start
from hpcguga.method.walkers.store import Store

_NEAR_TARGET, _MOST_EQUILIBRATION = 0.1, 2000  # sampling begins once |ln(N / N_target)| is this small, or at this step
_TRIAL_PATIENCE, _MOST_LOSSES = 1000, 3  # sampled steps before a trial function is given up, and how often on a rung
_ANY_ERROR = 1e9  # the `target_error` of a run to an `accuracy`; a later run to a real one samples its top rung again
_MOST_REMAKES = 2  # of the trial functions of a model space, on one rung

MixTrials = Callable[[Members, NDArray[np.float64]], None]


@dataclass(frozen=True)
class StoppingOptions:
    """When an average may end."""

    min_steps: int | None = option(
        None, integer(0), "The fewest sampled steps. Default: by the distance to the next state.", changes_walk=False
    )
    rung_steps: int | None = option(
        None, integer(64), "The most sampled steps of a rung, which then ends as it is.", changes_walk=False
    )


class Controller:
    """It decides after each step whether a state equilibrates, samples, climbs a rung or pauses.

    `losses`, `remake_trial`, `mix_trials` and `enlarge_start` are products of the stage `trial`.
    """

    def __init__(
        self,
        options: StoppingOptions,
        measurements: Measurements,
        losses: dict[str, dict[str, int]],
        remake_trial: Callable[[str, Store, bool], bool],
        mix_trials: MixTrials,
        enlarge_start: Callable[[str, int], None],
        saved: dict[str, Any],
        log: Log,
    ) -> None:
        self.measurements, self._population, self.log = measurements, measurements.population, log
        self._losses, self._remake_trial, self._enlarge_start = losses, remake_trial, enlarge_start
        self._mix_trials, self._model_spaces, self._mixings = (
            mix_trials,
            measurements.model_spaces,
            measurements.mixings,
        )
        run, schedule = self._population.run, self._population.schedule
        self._schedule, self._clocks = schedule, schedule.clocks
        self._min_steps, self.rung_steps = options.min_steps, options.rung_steps or math.inf
        self._is_planned, self._target = bool(run.accuracy), _ANY_ERROR if run.accuracy else run.target_error
        self._goal = "accuracy" if run.accuracy else "target_error"
        self.seconds_per_csf: dict[str, float] = {}  # of the last selected CI that was grown for a rung
        self.orders = ByEpoch(schedule, lambda name: [0])  # the sampled steps that the planner has asked for
        self.orders.restore(saved, lambda name: [saved[name]["order"]])
        self._checks = ByEpoch(schedule, lambda name: Checks())
        self._checks.restore(saved, lambda name: Checks.restored(saved[name]["rule"]))
        self._ladders: dict[str, Ladder] = {}
        self._drifted: dict[str, int] = {}  # the most sampled steps after which one of its rungs was still drifting
        currents = {}
        for name, state in self._population.states.items():
            is_kept = name in saved and name not in schedule.changed
            ladder = self._ladders[name] = Ladder(
                state.request.walkers or run.walkers, saved[name]["rungs"] if is_kept else {}
            )
            self._drifted[name] = saved[name]["drifted"] if is_kept else 0
            current = currents[name] = self._clocks[name].walkers if is_kept else ladder.rungs[0]
            if self._is_planned:
                ladder.go_on_from(current)
            ladder.reopen_top(current, self._target, self._min_steps or 0, self.rung_steps)
        waiting = [name for name in currents if self._is_finished(name) and not self._may_leave_rung(name)]
        for name in sorted(currents, key=waiting.__contains__):  # those that it waits for may leave for a new ladder
            if name not in waiting or self._may_leave_rung(name):
                self._go_on(name, currents[name])
            if self._population.trials[name].exact and (self._target or run.max_steps is None):  # else steps are wanted
                schedule.end(name, self._goal)

    def control(self, names: Sequence[str]) -> list[str]:
        """Act on the step that these states have taken. Returns those that begin anew with another trial function."""
        lost, remade = [name for name in names if self._has_lost_trial(name)], []
        hopeless = {name for name in names if self._losses[name].get(str(self._clocks[name].walkers), 0) > _MOST_LOSSES}
        for name in names:
            members = self._model_spaces[name]
            if hopeless & {*members, *self._population.states[name].below}:
                self.log.warn(f"{name}: no trial function stays with the walkers. Use more, or the initiator rule.")
                self._schedule.end(name, "failed")
            elif name in lost:
                remade += [n for n in members if n not in remade] if self._begins_anew(name) else []
            elif self._clocks[name].sampling_start is None:
                self._equilibrate(name)
            elif name not in self._schedule.ended and not self._are_remixed(name) and not self._is_finished(name):
                self._sample(name)
        return remade

    def _has_lost_trial(self, name: str) -> bool:
        """Look at the checks whether the walkers have left their trial function, and count it if so."""
        clock, losses = self._clocks[name], self._losses[name]
        if clock.sampled >= _TRIAL_PATIENCE and clock.sampled in CHECKS and self.measurements.verdict(name).trial_lost:
            losses[str(clock.walkers)] = losses.get(str(clock.walkers), 0) + 1
            return True
        return False

    def _begins_anew(self, name: str) -> bool:
        """Remake the trial function. If the state has changed, the rungs below may be of the old one."""
        clock, has_energy = self._clocks[name], self.measurements.verdict(name).energy is not None
        if not self._remake_trial(name, self._population.stores[name][0], has_energy):
            self._losses[name][str(clock.walkers)] -= 1
            return False
        self._ladders[name].doubt_below(clock.walkers, OVERLAP_FALLING)
        self._new_averages(self._model_spaces[name])
        return True

    def _are_remixed(self, name: str) -> bool:
        """At its lowest state's checks, remake a model space's trial functions and walkers if they are mixed."""
        members, clock = self._model_spaces[name], self._clocks[name]
        if name not in self._mixings or name != members[0] or clock.sampled not in CHECKS:
            return False
        if self._mixings[name].remakes >= _MOST_REMAKES:
            return False
        if (right := self._population.world.on_root(partial(self.measurements.better_basis, members))) is None:
            return False
        self._mix_trials(members, right)
        mixings = [self._mixings[member] for member in members]
        self._population.mix(members, self._population.world.on_root(partial(factors_for, mixings, right)))
        self._mixings[name].remakes += 1
        self._new_averages(members)
        return True

    def _new_averages(self, members: Members) -> None:
        """Begin a new epoch for all states that are projected on a trial function that has changed."""
        for name, left in zip(members, np.eye(len(members)), strict=True):
            self._clocks[name].begin_epoch()
            if name in self._mixings:
                self._mixings[name].left = left
            if name not in self._schedule.ended:
                self._ladders[name].finished.pop(str(self._clocks[name].walkers), None)

    def _equilibrate(self, name: str) -> None:
        clock = self._clocks[name]
        excess = max(abs(math.log(size / clock.walkers)) for size in self._population.controls[name].populations)
        if clock.age >= LEAST_EQUILIBRATION and (excess < _NEAR_TARGET or clock.age >= _MOST_EQUILIBRATION):
            clock.begin_sampling()

    def _sample(self, name: str) -> None:
        """Finish the rung if it has the steps that were ordered, or meets the target, or has had `rung_steps`."""
        sampled, measurements = self._clocks[name].sampled, self.measurements
        if self._is_planned:
            is_met = sampled >= self.orders[name][0] and self._is_long_enough(name)
        else:
            limits = self._target, self.least_steps(name)
            is_met = sampled in CHECKS and self._checks[name].met(sampled, measurements.verdict(name), *limits)
        if is_met and (sampled >= self.rung_steps or not measurements.settling(name).must_wait()):
            self._finish_rung(name, cut=None)
        elif not self._is_planned and sampled >= self.rung_steps and measurements.verdict(name).error is not None:
            self._finish_rung(name, cut=sampled)

    def _is_long_enough(self, name: str) -> bool:
        sampled = self._clocks[name].sampled
        return sampled >= self.least_steps(name) and sampled >= self.least_steps(name, not self._sound_rungs(name))

    def least_steps(self, name: str, is_first: bool = False) -> int:
        """The fewest steps that a rung samples. A slow mode that one rung has shown could hide in a shorter one."""
        settling = self.measurements.settling(name)
        if not self._is_planned:
            return settling.least_steps(TO_TARGET) if self._min_steps is None else self._min_steps
        natural = settling.least_steps(FIRST_RUNG if is_first else TO_SETTLE)
        natural = max(natural, min(self._drifted[name], TO_SETTLE.longest))
        least = natural if self._min_steps is None else max(self._min_steps, TO_SETTLE.shortest)
        return int(min(least, self.rung_steps))

    def _finish_rung(self, name: str, cut: int | None) -> None:
        """The state waits for the others of its model space, and samples on until then."""
        limits, walkers = [self._target, self._min_steps or 0], self._clocks[name].walkers
        self._ladders[name].finish(self.measurements.energy(name), limits=limits, cut=cut)
        if not self._may_leave_rung(name):
            return
        for member in (members := self._on_rung_with(name)):
            ladder, rung = self._ladders[member], self.measurements.energy(member)
            ladder.finish(rung, limits=limits, cut=ladder.finished[str(walkers)].get("cut"))
            best = next((own for own in self.rungs(member) if own.walkers == walkers), rung)
            self.log.info(f"{member}: {walkers} walkers give {with_error(*best.quoted)}")
        for member in members:
            self._go_on(member, walkers)

    def _on_rung_with(self, name: str) -> list[str]:
        return [
            other for other in self._model_spaces[name] if self._clocks[other].walkers == self._clocks[name].walkers
        ]

    def _is_finished(self, name: str) -> bool:
        return str(self._clocks[name].walkers) in self._ladders[name].finished

    def _may_leave_rung(self, name: str) -> bool:
        return all(map(self._is_finished, self._on_rung_with(name)))

    def _go_on(self, name: str, current: int) -> None:
        """Climb to the next rung, or pause if there is none."""
        ladder, clock = self._ladders[name], self._clocks[name]
        if not (walkers := ladder.next_rung(current)):
            self._schedule.end(name, "max_steps" if ladder.finished[str(ladder.rungs[-1])].get("cut") else self._goal)
        elif not clock.walkers:
            clock.walkers = walkers
        elif walkers != clock.walkers:
            if self._is_planned and walkers != current:  # a given ladder has its forced initiators from the start
                started = time.monotonic()
                self._enlarge_start(name, walkers)
                self.seconds_per_csf[name] = (time.monotonic() - started) / max(1, default_start(walkers))
            self.log.info(f"{name}: equilibrating again for a new average, with walkers: {clock.walkers} -> {walkers}")
            clock.begin_epoch(walkers)
            if name in self._mixings:
                self._mixings[name].remakes = 0

    def order(self, name: str, walkers: int, sampled_steps: int) -> None:
        """Let a state go on, on its rung or on a higher one, until it has sampled so many steps there."""
        ladder, current = self._ladders[name], self.measurements.energy(name)
        ladder.finish(current, limits=[self._target, 0], cut=None)  # it has walked on if a higher root needed it
        if DRIFTING in current.plain.problems:
            self._drifted[name] = max(self._drifted[name], self._clocks[name].sampled)
        ladder.go_on_from(walkers)
        self._schedule.ended.pop(name, None)
        self._go_on(name, current.walkers)
        self.orders[name][0] = sampled_steps

    def _sound_rungs(self, name: str) -> list[Energy]:
        """The rungs below the current one whose plain energy can be trusted."""
        current = self._clocks[name].walkers
        return [rung for rung in self._ladders[name].results() if rung.walkers < current and rung.plain.is_sound]

    def rungs(self, name: str) -> list[Energy]:
        """The rungs that count, each with the best estimate up to it."""
        ladder, current = self._ladders[name], self.measurements.energy(name)
        if self._is_planned:
            rungs = self._sound_rungs(name)
            rungs += [current] * (not rungs or self._is_long_enough(name))
        elif self._population.trials[name].exact:
            rungs = [replace(current, walkers=walkers) for walkers in ladder.rungs]
        else:
            rungs = ladder.results() if ladder.is_listed else [current]
        late = {ASTRAY_BELOW}.intersection(current.plain.doubts)  # it may come to light after a rung was finished
        rungs = [replace(rung, plain=rung.plain.doubted(*late), hamiltonian=current.hamiltonian) for rung in rungs]
        return [estimated(rungs[: n + 1]) for n in range(len(rungs))]

    def energy(self, name: str) -> Energy:
        """A state's result: its highest rung that counts, or else the current one.

        Sums of states pair the rungs of given ladders from the bottom, so `ladder` ends below the first unfinished one.
        """
        rungs, ladder = self.rungs(name), self._ladders[name]
        top = rungs[-1] if rungs else estimated([self.measurements.energy(name)])
        paired = tuple(rung for rung, walkers in zip(rungs, ladder.rungs, strict=False) if rung.walkers == walkers)
        return replace(top, ladder=paired if ladder.is_listed and not self._is_planned else None)

    def report(self, name: str) -> dict[str, Any]:
        clock, fields = self._clocks[name], (energy := self.energy(name)).fields()
        if not self._is_planned:
            verdict, least = self.measurements.verdict(name), self.least_steps(name)
            expected = self._checks[name].expected_steps(clock.sampled, verdict, self._target, least)
            fields["expected_steps"] = expected and clock.steps - clock.sampled + expected
        if self._is_planned or self._ladders[name].is_listed:
            shown = [rung for rung in self.rungs(name) if rung.plain.error or not self._is_planned]
            fields["ladder"] = [{"walkers": rung.walkers, "steps": rung.steps} | rung.fields() for rung in shown]
            fields["converged"] = converged(energy.ladder or ())
        return fields

    def save(self, name: str) -> dict[str, Any]:
        saved = {
            "order": self.orders[name][0],
            "drifted": self._drifted[name],
            "rule": self._checks[name].save(),
            "rungs": self._ladders[name].finished,
        }
        return self.orders.stamped(name, saved)
