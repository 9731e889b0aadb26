"""Stage 7: decide when each state has its answer, climb the ladder of walkers, and combine the states' energies."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hpcguga.analysis.average import Verdict
from hpcguga.analysis.combination import combine, converged
from hpcguga.analysis.stopping import StoppingRule
from hpcguga.errors import InputError
from hpcguga.hamiltonian.state import State
from hpcguga.options import integer, option, suggestion
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import DifferenceOptions, RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.trial.function import Trial

_RELAXATIONS, _LEAST_STEPS = (
    20,
    (1000, 30_000),
)  # an average spans this many decay times of the next state, within bounds
_BIAS_NOTE = (
    "Error bars are statistical: they leave out the initiator bias. To check for it, run a ladder such as\n"
    "walkers = [1e4, 1e5, 1e6] under [run], and see whether the results still move."
)


@dataclass(frozen=True)
class GapsOptions:
    """When an average may end."""

    min_steps: int | None = option(
        None, integer(0), "The fewest sampled steps. Default: by the distance to the next state.", changes_walk=False
    )


class ReplicaSpinGaps(Stage):
    """Ends each state at the target error, and reports gaps, differences and ladders."""

    name = "gaps"
    Options = GapsOptions

    def __init__(
        self,
        options: GapsOptions,
        run: RunOptions,
        states: dict[str, State],
        differences: tuple[DifferenceOptions, ...],
        trials: dict[str, Trial],
        time_steps: dict[str, float],
        verdict: Callable[[str], Verdict],
        schedule: Schedule,
        saved: dict[str, Any],
        log: Log,
    ) -> None:
        self._min_steps, self._target, self._differences = options.min_steps, run.target_error, differences
        self._trials, self._time_steps, self._verdict, self._schedule, self._log = (
            trials,
            time_steps,
            verdict,
            schedule,
            log,
        )
        for difference in differences:
            for name in difference.terms.keys() - states.keys():
                raise InputError(
                    f"difference '{difference.name}': there is no state '{name}'. {suggestion(name, states)}"
                )
        self._walkers = {name: state.request.walkers or run.walkers for name, state in states.items()}
        self._rules = {
            name: (saved[name]["epoch"], StoppingRule.restored(saved[name]["rule"])) for name in states if name in saved
        }
        self._finished: dict[str, dict[str, Any]] = {}  # the rungs, by their walkers as text
        for name in states:
            if len(self._ladder(name)) > 1 and not self._target:
                raise InputError("A ladder of `walkers` climbs when a rung meets `target_error`. Give one above 0.")
            self._finished[name] = {} if name in schedule.changed else saved.get(name, {}).get("rungs", {})
            self._resume(name)

    def _ladder(self, name: str) -> tuple[int, ...]:
        walkers = self._walkers[name]
        return walkers if isinstance(walkers, tuple) else (walkers,)

    def _resume(self, name: str) -> None:
        """Go on at the first rung that is not finished. The top one counts as finished only at the current target."""
        clock, ladder, finished = self._schedule.clocks[name], self._ladder(name), self._finished[name]
        top = finished.get(str(ladder[-1]))
        if top and not (top["target"] <= self._target and clock.walkers == ladder[-1]):
            del finished[str(ladder[-1])]
        above = max((n + 1 for n, rung in enumerate(ladder) if str(rung) in finished), default=0)
        walkers = ladder[min(above, len(ladder) - 1)]
        if clock.walkers in ladder and clock.walkers > walkers:
            walkers = clock.walkers
        if not clock.walkers:
            clock.walkers = walkers
        elif clock.walkers != walkers:
            self._log.info(
                f"{name}: equilibrating again for a new average, since walkers changed: {clock.walkers} -> {walkers}"
            )
            clock.begin_epoch(walkers)
        if above == len(ladder) or (self._trials[name].exact and self._target):
            self._schedule.end(name, "target_error")

    def connect(self) -> None:
        for name in self._walkers:
            self._check(name)

    def update(self) -> None:
        for name in self._schedule.active:
            self._check(name)

    def _rule(self, name: str) -> StoppingRule:
        epoch = self._schedule.clocks[name].epoch
        if name not in self._rules or self._rules[name][0] != epoch:
            self._rules[name] = epoch, StoppingRule()
        return self._rules[name][1]

    def _tuned_rule(self, name: str) -> StoppingRule:
        rule, rate = self._rule(name), self._trials[name].spacing * self._time_steps[name]
        natural = (
            int(min(max(_RELAXATIONS / max(rate, 1e-12), _LEAST_STEPS[0]), _LEAST_STEPS[1]))
            if math.isfinite(rate)
            else _LEAST_STEPS[1]
        )
        rule.least_steps = natural if self._min_steps is None else self._min_steps
        return rule

    def _check(self, name: str) -> None:
        clock = self._schedule.clocks[name]
        if name in self._schedule.ended or not self._rule(name).due(clock.sampled):
            return
        verdict = self._verdict(name)
        if verdict.estimate is None:
            return
        if self._tuned_rule(name).met(
            clock.sampled, replace(verdict.estimate, reliable=not verdict.problems), self._target
        ):
            self._finished[name][str(clock.walkers)] = {
                "energy": verdict.energy,
                "error": verdict.error,
                "target": self._target,
            }
            if higher := [rung for rung in self._ladder(name) if rung > clock.walkers]:
                self._log.info(f"{name}: {clock.walkers} walkers give {verdict.energy:.6f}; going on with {higher[0]}")
                clock.begin_epoch(higher[0])
            else:
                self._schedule.end(name, "target_error")

    def save(self, state: str) -> dict[str, Any]:
        return {
            "epoch": self._schedule.clocks[state].epoch,
            "rule": self._rule(state).save(),
            "rungs": self._finished[state],
        }

    def report(self, state: str) -> dict[str, Any]:
        clock, verdict = self._schedule.clocks[state], self._verdict(state)
        expected = verdict.estimate and self._tuned_rule(state).expected_steps(
            clock.sampled, verdict.estimate, self._target
        )
        report: dict[str, Any] = {"expected_steps": expected and clock.steps - clock.sampled + expected}
        if isinstance(self._walkers[state], tuple):
            rungs = [(rung, self._finished[state].get(str(rung))) for rung in self._ladder(state)]
            if self._trials[state].exact:
                rungs = [(rung, verdict.fields()) for rung, _ in rungs]
            ladder = [
                {"walkers": n, "energy": r["energy"], "error": r["error"], "reliable": True} for n, r in rungs if r
            ]
            report |= {"ladder": ladder, "converged": converged(ladder, "energy")}
            if ladder:
                report |= {key: ladder[-1][key] for key in ("energy", "error", "reliable")} | {"problems": []}
        return report

    def summary(self) -> dict[str, Any]:
        states = {name: self._verdict(name).fields() | self.report(name) for name in self._walkers}
        first, *others = states
        gaps = [
            {"from": first, "to": to, **combine([(1.0, states[to]), (-1.0, states[first])], "gap")} for to in others
        ]
        differences = [
            {"name": difference.name, **combine([(f, states[name]) for name, f in difference.terms.items()], "value")}
            for difference in self._differences
        ]
        sampled = not all(trial.exact for trial in self._trials.values())
        return {"gaps": gaps, "differences": differences, "notes": [_BIAS_NOTE] * sampled}
