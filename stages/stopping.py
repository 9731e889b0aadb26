"""The controller, which alone writes the schedule: it observes all states, asks `fciqmc.policy`, and acts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hpcguga.analysis.average import ASTRAY_BELOW, Verdict
from hpcguga.analysis.combination import converged
from hpcguga.analysis.correction import FIELDS, PARTS, RATIO, corrected
from hpcguga.analysis.ladder import Ladder
from hpcguga.analysis.stopping import CHECKS, StoppingRule
from hpcguga.fciqmc.policy import Action, Progress, decide
from hpcguga.options import integer, option
from hpcguga.pipeline.display import with_error
from hpcguga.pipeline.epochs import ByEpoch
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.population.population import Population
from hpcguga.walkers.store import Store

_RELAXATIONS = 20  # an average spans this many decay times of the next state ...
_SHORTEST, _LONGEST = 1000, 30_000  # ... but within these steps
_PATIENCE = 1000  # sampled steps before a trial function is given up
_RUNG_FIELDS = ("energy", "error", "reliable", *FIELDS, *PARTS, RATIO)


@dataclass(frozen=True)
class StoppingOptions:
    """When an average may end."""

    min_steps: int | None = option(
        None, integer(0), "The fewest sampled steps. Default: by the distance to the next state.", changes_walk=False
    )
    rung_steps: int | None = option(
        None, integer(64), "The most sampled steps of a rung, which then ends as it is.", changes_walk=False
    )


class Stopping(Stage):
    """Provides `answer(state)`, with its energies and its ladder."""

    name = "stopping"
    Options = StoppingOptions
    provides = ("answer",)

    def __init__(
        self,
        options: StoppingOptions,
        losses: dict[str, dict[str, int]],
        remake_trial: Callable[[str, Store, bool], bool],
        population: Population,
        time_steps: dict[str, float],
        verdict: Callable[[str], Verdict],
        outcome: Callable[[str, Verdict], dict[str, Any]],
        schedule: Schedule,
        saved: dict[str, Any],
        log: Log,
    ) -> None:
        run, states, trials = population.run, population.states, population.trials
        self._min_steps, self._target = options.min_steps, run.target_error
        self._rung_steps = options.rung_steps or math.inf
        self._states, self._population, self._time_steps = states, population, time_steps
        self._trials, self._losses, self._remake_trial = trials, losses, remake_trial
        self._plain_verdict, self._outcome = verdict, outcome
        self._schedule, self._log = schedule, log
        self._ladders: dict[str, Ladder] = {}
        self._rules = ByEpoch(schedule, lambda name: StoppingRule())
        self._rules.restore(saved, lambda name: StoppingRule.restored(saved[name]["rule"]))
        for name, state in states.items():
            finished = saved[name]["rungs"] if name in saved and name not in schedule.changed else {}
            ladder = self._ladders[name] = Ladder(state.request.walkers or run.walkers, finished)
            ladder.reopen_top(schedule.clocks[name].walkers, self._target, self._min_steps or 0, self._rung_steps)
            self._climb(name, afresh=name in schedule.changed)
            if trials[name].exact and (self._target or run.max_steps is None):  # else the steps are what is wanted
                schedule.end(name, "target_error")
        self._control(tuple(states))  # the limits may have changed since the checkpoint

    def _climb(self, name: str, afresh: bool = False) -> None:
        """A ladder that begins `afresh` does so at the bottom, so that it ends with the top's walkers and matrices."""
        clock, ladder = self._schedule.clocks[name], self._ladders[name]
        rung = ladder.next_rung(0 if afresh else clock.walkers)
        if rung is None:
            self._schedule.end(
                name, "max_steps" if ladder.finished[str(ladder.rungs[-1])].get("cut") else "target_error"
            )
        elif not clock.walkers:
            clock.walkers = rung
        elif clock.walkers != rung:
            self._log.info(f"{name}: equilibrating again for a new average, with walkers: {clock.walkers} -> {rung}")
            clock.begin_epoch(rung)

    def update(self) -> None:
        self._control(self._schedule.active)

    def _control(self, names: tuple[str, ...]) -> None:
        for name, action in decide({name: self._observe(name) for name in names}).items():
            clock = self._schedule.clocks[name]
            if action is Action.BEGIN_SAMPLING:
                clock.begin_sampling()
            elif action is Action.NEW_TRIAL:
                if self._remake_trial(name, self._population.stores[name][0], self._verdict(name).energy is not None):
                    clock.begin_epoch()
                else:
                    self._losses[name][str(clock.walkers)] -= 1
            elif action is Action.GIVE_UP:
                self._log.warn(f"{name}: no trial function stays with the walkers. Use more, or the initiator rule.")
                self._schedule.end(name, "failed")
            else:
                self._finish_rung(name, cut=action is Action.CUT_RUNG)

    def _observe(self, name: str) -> Progress:
        """The energy is analysed only at the checks, and what a check finds is recorded."""
        clock, losses = self._schedule.clocks[name], self._losses[name]
        rung = str(clock.walkers)
        excess = max(abs(math.log(size / clock.walkers)) for size in self._population.controls[name].populations)
        progress = Progress(
            clock.age, clock.sampling_start is not None, excess, self._states[name].below, losses.get(rung, 0)
        )
        if clock.sampled not in CHECKS and clock.sampled < self._rung_steps:
            return progress
        verdict = self._verdict(name)
        if verdict.trial_lost and clock.sampled >= _PATIENCE and clock.sampled in CHECKS:
            losses[rung] = progress.losses + 1
            return progress._replace(losses=losses[rung], trial_lost=True)
        if name in self._schedule.ended:
            return progress
        estimate = verdict.estimate and replace(verdict.estimate, reliable=not verdict.problems)
        return progress._replace(
            target_met=bool(estimate and self._rule(name).met(clock.sampled, estimate, self._target)),
            out_of_steps=clock.sampled >= self._rung_steps and verdict.error is not None,
        )

    def _finish_rung(self, name: str, cut: bool) -> None:
        clock, verdict = self._schedule.clocks[name], self._verdict(name)
        ending = {"limits": [self._target, self._min_steps or 0], "cut": clock.sampled if cut else None}
        self._ladders[name].finished[str(clock.walkers)] = {"fields": self._outcome(name, verdict), **ending}
        self._log.info(f"{name}: {clock.walkers} walkers give {with_error(verdict.energy, verdict.error)}")
        self._climb(name)

    def _verdict(self, name: str) -> Verdict:
        return self._rule(name).covered(self._schedule.clocks[name].sampled, self._plain_verdict(name), self._target)

    def _rule(self, name: str) -> StoppingRule:
        """That of the current epoch, with the least steps at the current time step."""
        rule, rate = self._rules[name], self._trials[name].spacing * self._time_steps[name]
        natural = min(max(_RELAXATIONS / rate, _SHORTEST), _LONGEST) if 0 < rate < math.inf else _LONGEST
        rule.least_steps = int(natural) if self._min_steps is None else self._min_steps
        return rule

    def save(self, state: str) -> dict[str, Any]:
        return self._rules.stamped(state, {"rule": self._rule(state).save(), "rungs": self._ladders[state].finished})

    def report(self, state: str) -> dict[str, Any]:
        clock, verdict, ladder = self._schedule.clocks[state], self._verdict(state), self._ladders[state]
        expected = verdict.estimate and self._rule(state).expected_steps(clock.sampled, verdict.estimate, self._target)
        report: dict[str, Any] = {"expected_steps": expected and clock.steps - clock.sampled + expected}
        report |= (current := self._outcome(state, verdict))
        if overlooked := [text for text in self._plain_verdict(state).problems if text not in verdict.problems]:
            report["warnings"] = [
                f"{'; '.join(overlooked)}. The error bar was widened to the whole spread of the walk."
            ]
        if not ladder.listed:
            return report
        results = dict.fromkeys(ladder.rungs, current) if self._trials[state].exact else ladder.results()
        if ASTRAY_BELOW in verdict.doubts:  # which may have come to light after a rung was finished
            results = {n: _doubted(fields, ASTRAY_BELOW) for n, fields in results.items()}
        rungs = [{"walkers": n} | {key: results[n].get(key) for key in _RUNG_FIELDS} for n in results]
        report |= {"ladder": rungs, "converged": converged(rungs, "energy")}
        return report | results[max(results)] | corrected(list(results.values())) if results else report

    def answer(self, name: str) -> dict[str, Any]:
        """For `combine`, which pairs rungs from the bottom: so its ladder ends below the first unfinished one."""
        entry = self.report(name)
        if "ladder" in entry:
            pairs = zip(entry["ladder"], self._ladders[name].rungs, strict=False)
            entry["ladder"] = [result for result, rung in pairs if result["walkers"] == rung]
        return entry


def _doubted(fields: dict[str, Any], doubt: str) -> dict[str, Any]:
    return fields | {"reliable": False, "problems": list(dict.fromkeys([*fields["problems"], doubt]))}
