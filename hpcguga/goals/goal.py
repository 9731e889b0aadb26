"""What the stage `stopping` asks of a goal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpcguga.analysis.average import Verdict
from hpcguga.analysis.correction import FIELDS, PARTS, RATIO
from hpcguga.pipeline.output import Log
from hpcguga.population.population import Population

RUNG_FIELDS = ("energy", "error", "reliable", *FIELDS, *PARTS, RATIO)


@dataclass(frozen=True)
class Walk:
    """What a goal sees of the run. The callables are about a state's current epoch."""

    population: Population
    time_steps: dict[str, float]
    verdict: Callable[[str], Verdict]
    outcome: Callable[[str, Verdict], dict[str, Any]]  # the verdict as result fields, with the bias correction
    min_steps: int | None
    rung_steps: float
    log: Log

    def decay_steps(self, name: str) -> float:
        """1 / (τ ΔE): the steps in which the next state decays by a factor of e. Infinite if none was seen."""
        rate = self.population.trials[name].spacing * self.time_steps[name]
        return 1 / rate if 0 < rate < float("inf") else float("inf")

    def grow(self, name: str, walkers: int) -> None:
        clock = self.population.schedule.clocks[name]
        if not clock.walkers:
            clock.walkers = walkers
        elif clock.walkers != walkers:
            self.log.info(f"{name}: equilibrating again for a new average, with walkers: {clock.walkers} -> {walkers}")
            clock.begin_epoch(walkers)


class Goal(ABC):
    """It says when a state has sampled enough, and what comes then."""

    @abstractmethod
    def verdict(self, name: str) -> Verdict:
        """On the current epoch."""

    @abstractmethod
    def progress(self, name: str) -> tuple[bool, bool]:
        """Whether the state has sampled enough; and whether it must end its rung all the same."""

    @abstractmethod
    def finish_rung(self, name: str, cut: bool) -> None:
        """Go on to the next rung, or end the state."""

    def review(self) -> None:  # noqa: B027 (it may do nothing)
        """After every step. Collective."""

    def state_changed(self, name: str) -> None:  # noqa: B027
        """The walkers have left their trial function."""

    @abstractmethod
    def report(self, name: str) -> dict[str, Any]:
        """The state's energies and its ladder, as result fields."""

    def answer(self, name: str) -> dict[str, Any]:
        """The report as `combine` takes it."""
        return self.report(name)

    def summary(self) -> dict[str, Any]:
        return {}

    @abstractmethod
    def save(self, name: str) -> dict[str, Any]:
        """Either goal goes on from what the other has saved."""
