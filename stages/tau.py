"""Choose the time step from the histogram of |H|/p.

While a state equilibrates, τ is the largest step at which the covered fraction of draws spawns at most `max_spawn`
walkers from one. It is also held below a fixed fraction of 1 / ⟨Σ_j |H_ji|⟩, which bounds what the off-diagonal part
can do in one step. That mean comes from probes, since a step's own draws leave out the CSFs that send whole rows.
For an excited state, τ is short enough that the states below cannot outgrow their removal. Once sampling begins, τ
is frozen.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hpcguga.errors import InputError
from hpcguga.fciqmc import time_step as ratios
from hpcguga.options import choice, number, option
from hpcguga.pipeline.output import Statistics
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.states.state import State
from hpcguga.trial.function import Trial
from hpcguga.walkers.overlap import FASTEST_GROWTH

_STABLE = 0.6
_LONGEST = 10.0  # for a state with next to no off-diagonal elements
_STEPS_BETWEEN_CHANGES, _PROBE_AGES = 10, (1, 20, 50, 100, 200)


@dataclass(frozen=True)
class TauOptions:
    """The time step, in inverse hartree."""

    method: str = option("histogram", choice("histogram", "worst-case", "fixed"), "How the time step is chosen.")
    value: float | None = option(None, number(1e-12, 1e6), 'The time step of the method "fixed".')
    coverage: float = option(0.9999, number(0.5, 1), "The fraction of successful draws that the histogram covers.")
    max_spawn: float = option(3.0, number(1e-3, 1e3), "The most walkers that a covered draw may spawn from one.")

    def __post_init__(self) -> None:
        if (self.method == "fixed") != (self.value is not None):
            raise ValueError('method = "fixed" and `value` go together. Give both or neither.')


class Draws(Protocol):
    """What the spawning stage knows of |H|/p, as histograms over all ranks."""

    def probe(self, state: str) -> NDArray[np.int64]: ...
    def last_step(self, state: str) -> NDArray[np.int64]: ...


class TimeStepControl(Stage):
    """Provides `time_steps`, by state."""

    name = "tau"
    Options = TauOptions
    provides = ("time_steps",)
    columns = ("tau",)

    def __init__(
        self,
        options: TauOptions,
        states: dict[str, State],
        schedule: Schedule,
        statistics: Statistics,
        saved: dict[str, Any],
    ) -> None:
        self._options, self._states, self._schedule, self._statistics = options, states, schedule, statistics
        self.time_steps: dict[str, float] = {name: saved.get(name, {}).get("tau", 0.0) for name in states}
        self._counts = {name: np.zeros(ratios.BINS, np.int64) + saved.get(name, {}).get("counts", 0) for name in states}
        self._norms: dict[str, float] = {name: saved.get(name, {}).get("column_norm", 0.0) for name in states}

    def connect(self, draws: Draws, trials: dict[str, Trial]) -> None:
        self._draws, self._trials = draws, trials
        for name in self._states:
            if (self._options.value or 0) > 2 * (longest := self._longest(name)):
                raise InputError(
                    f"state '{name}': with a time step of {self._options.value}, it would fall into the states below. "
                    f"Give a [tau] value of at most {longest:.2g}."
                )

    def step(self) -> None:
        for name in self._schedule.active:
            clock = self._schedule.clocks[name]
            first = clock.age == 1 or not self.time_steps[name]
            if first or clock.age in _PROBE_AGES:
                probed = self._draws.probe(name)
                self._norms[name] = ratios.mean(probed)
                self._counts[name] = probed if first else self._counts[name] + probed
            if first or (clock.sampling_start is None and clock.age % _STEPS_BETWEEN_CHANGES == 0):
                self.time_steps[name] = self._options.value or self._choose(name)

    def _longest(self, name: str) -> float:
        heights = [self._trials[name].estimate - self._trials[lower].estimate for lower in self._states[name].below]
        return FASTEST_GROWTH / max([1e-12, *heights])

    def _choose(self, name: str) -> float:
        coverage = self._options.coverage if self._options.method == "histogram" else 1.0
        covered = ratios.quantile(self._counts[name], coverage) or 0.0
        fastest = max(covered / self._options.max_spawn, self._norms[name] / _STABLE, 1 / _LONGEST)
        return min(1 / fastest, self._longest(name))

    def update(self) -> None:
        for name in self._schedule.active:
            self._counts[name] += self._draws.last_step(name)
            self._statistics.put(name, tau=self.time_steps[name])

    def save(self, state: str) -> dict[str, Any]:
        histogram = {"counts": self._counts[state], "upper_edges": ratios.UPPER_EDGES}
        return {"tau": self.time_steps[state], "column_norm": self._norms[state], **histogram}

    def report(self, state: str) -> dict[str, Any]:
        covered, worst = (ratios.quantile(self._counts[state], part) for part in (self._options.coverage, 1.0))
        limits = {"tau_histogram": covered and 1 / covered, "tau_worst_case": worst and 1 / worst}
        return {"tau": self.time_steps[state] or None, **limits}
