"""Decide when each state has its answer, and climb the ladder of walkers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hpcguga.analysis.average import ASTRAY_BELOW, Verdict
from hpcguga.analysis.combination import converged
from hpcguga.analysis.correction import FIELDS, PARTS, corrected
from hpcguga.analysis.ladder import Ladder
from hpcguga.analysis.stopping import CHECKS, StoppingRule
from hpcguga.options import integer, option
from hpcguga.pipeline.display import with_error
from hpcguga.pipeline.epochs import ByEpoch
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.states.state import State
from hpcguga.trial.function import Trial

_RELAXATIONS = 20  # an average spans this many decay times of the next state ...
_SHORTEST, _LONGEST = 1000, 30_000  # ... but within these steps
_RUNG_FIELDS = ("energy", "error", "reliable", *FIELDS, *PARTS)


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
    """Ends each state at the target error. Provides `answer(state)`, with its energies and its ladder."""

    name = "stopping"
    Options = StoppingOptions
    provides = ("answer",)

    def __init__(
        self,
        options: StoppingOptions,
        run: RunOptions,
        states: dict[str, State],
        trials: dict[str, Trial],
        time_steps: dict[str, float],
        verdict: Callable[[str], Verdict],
        outcome: Callable[[str], dict[str, Any]],
        schedule: Schedule,
        saved: dict[str, Any],
        log: Log,
    ) -> None:
        self._min_steps, self._target = options.min_steps, run.target_error
        self._rung_steps = options.rung_steps or math.inf
        self._trials, self._time_steps, self._verdict, self._outcome = trials, time_steps, verdict, outcome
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

    def connect(self) -> None:
        for name in self._ladders:  # the limits may have changed since the checkpoint
            self._check(name)

    def update(self) -> None:
        for name in self._schedule.active:
            self._check(name)

    def _check(self, name: str) -> None:
        clock = self._schedule.clocks[name]
        if (clock.sampled not in CHECKS and clock.sampled < self._rung_steps) or name in self._schedule.ended:
            return
        verdict = self._verdict(name)
        estimate = verdict.estimate and replace(verdict.estimate, reliable=not verdict.problems)
        met = bool(estimate and self._rule(name).met(clock.sampled, estimate, self._target))
        if met or (clock.sampled >= self._rung_steps and verdict.error is not None):
            ending = {"limits": [self._target, self._min_steps or 0], "cut": None if met else clock.sampled}
            self._ladders[name].finished[str(clock.walkers)] = {"fields": self._outcome(name), **ending}
            self._log.info(f"{name}: {clock.walkers} walkers give {with_error(verdict.energy, verdict.error)}")
            self._climb(name)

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
        report |= (current := self._outcome(state))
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
