"""Whether the best estimate is honest and `accuracy` keeps its word, on systems whose energies are known.

    tools/env python -m benchmarks.correctness.accuracy_study [CASE ...] [--systems FOLDER]

Each system climbs a ladder of three populations, and walks once without `accuracy`. Those that were set aside are
then asked, with new seeds, for half, once and twice the error that their ladder ended with.
Runs are kept in the output directory.
"""

import argparse
import json
import math
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from benchmarks import runs, validation
from benchmarks.correctness.accuracy_cases import Case, for_tuning, set_aside
from benchmarks.validation import miss
from hpcguga.method.convergence.average import Verdict
from hpcguga.method.convergence.combination import combine
from hpcguga.method.convergence.estimator import estimated
from hpcguga.method.convergence.result import Energy

_REQUESTS = (0.5, 1.0, 2.0)
_ANY_ACCURACY = 1e3  # so the run ends with the given rungs
_TO_SOLVE = 600_000_000  # terms
_NOTHING = Energy(Verdict(problems=("no such rung",)))
_FORECAST = re.compile(r"\[ *(\d+) (s|min)\].*forecast: .* ([\d.,]+) core-(minutes|hours)")


class Figure(NamedTuple):
    """A best estimate of an energy or a gap."""

    miss: float
    error: float  # with that of the true value


class Request(NamedTuple):
    """A run to an accuracy."""

    accuracy: float
    is_reached: bool
    largest_miss: float
    core_seconds: float
    forecast: float | None
    against_hindsight: float


class Study:
    """Of one system."""

    def __init__(self, name: str, case: Case, output: Path) -> None:
        self.name, self.case, self._folder = name, case, output / re.sub(r"\W+", "_", name)
        self.true = case.true or self._solved()
        rungs = [case.walkers * 4**n for n in range(3)]
        self.ladder = self._run("ladder", case.config(walkers=rungs, accuracy=_ANY_ACCURACY, max_steps=20_000))

    def _run(self, name: str, config: dict[str, Any]) -> dict[str, Any]:
        if not (kept := self._folder / f"{name}.json").exists():
            print(f"Running {self.name}: {name}", file=sys.stderr)
            shutil.rmtree(self._folder / name, ignore_errors=True)
            result = runs.run(config, self._folder / name)
            kept.write_text(json.dumps(result | {"log": (self._folder / name / "run.run/run.log").read_text()}))
            shutil.rmtree(self._folder / name)
        return dict(json.loads(kept.read_text()))

    def _solved(self) -> list[float]:
        states = self._run("exact", self.case.config(max_steps=0) | {"energy": {"trial_terms": _TO_SOLVE}})["states"]
        if any(state["error"] != 0 for state in states):
            raise RuntimeError(f"{self.name} could not be solved outright")
        return [state["energy"] for state in states]

    def at_size(self, size: int) -> list[Energy]:
        """The states as a run that ended with so many rungs would give them. A ladder leaves out unsound rungs."""
        top = self.case.walkers * 4 ** (size - 1)
        ladders = ([rung for rung in ladder if rung.walkers <= top] for ladder in _ladders(self.ladder))
        return [estimated(rungs) if rungs and rungs[-1].walkers == top else _NOTHING for rungs in ladders]

    def climbing(self) -> list[list[Energy]]:
        return [self.at_size(size) for size in (1, 2, 3)]

    def alone(self) -> list[list[Energy]]:
        """The top two rungs, each without those below; the lowest is the first of `climbing`."""
        return [[estimated([replace(state, best=None)]) for state in self.at_size(size)] for size in (2, 3)]

    def without_accuracy(self) -> list[list[Energy]]:
        """A run of its own on the middle rung, which samples the bias as a run to a `target_error` does."""
        config = self.case.config(walkers=4 * self.case.walkers, max_steps=1500, target_error=1e-7, seed=5)
        return [[estimated([Energy.from_fields(s | {"walkers": 1})]) for s in self._run("plain", config)["states"]]]

    def figures(self, results: list[list[Energy]]) -> Iterator[Figure]:
        """The reliable energies and gaps of these runs."""
        true = self.true + [own - self.true[0] for own in self.true[1:]]
        for states in results:
            for energy, own in zip(states + _gaps(states), true, strict=True):
                if energy.best and energy.plain.is_reliable:
                    yield Figure(energy.best.energy - own, math.hypot(energy.best.error, self.case.known_to))

    def requests(self) -> Iterator[Request]:
        for seed, share in enumerate(_REQUESTS, 2):
            accuracy = float(f"{share * _worst_error(list(map(estimated, _ladders(self.ladder)))):.2g}")
            config = self.case.config(walkers=self.case.walkers, accuracy=accuracy, seed=seed, walltime="150s")
            result = self._run(f"accuracy_{accuracy}", config)
            misses = [s["corrected_energy"] - true for s, true in zip(result["states"], self.true, strict=True)]
            largest = max(abs(own - misses[0]) for own in misses) or abs(misses[0])
            seconds = result["timing"]["setup_seconds"] + result["timing"]["propagation_seconds"]
            is_reached = result["stop_reason"] == "accuracy"
            yield Request(accuracy, is_reached, largest, seconds, _early_forecast(result), _against_hindsight(result))


_KINDS = {"Ladders": Study.climbing, "One rung of them": Study.alone, "Without `accuracy`": Study.without_accuracy}


def _ladders(result: dict[str, Any]) -> list[list[Energy]]:
    """The rungs of each state. Their best estimates are made anew, so a change to the estimator needs no walk."""
    return [[Energy.from_fields(rung) for rung in state["ladder"]] for state in result["states"]]


def _gaps(states: list[Energy]) -> list[Energy]:
    return [combine([(1.0, state), (-1.0, states[0])]) for state in states[1:]]


def _worst_error(states: list[Energy]) -> float:
    return max(energy.best.error if energy.best else math.inf for energy in _gaps(states) or states)


def _early_forecast(result: dict[str, Any]) -> float | None:
    """The last one within a tenth of the walk, or else the first; in core-seconds."""
    found = [
        (int(time) * (1 if unit == "s" else 60), float(cost.replace(",", "")) * (60 if per == "minutes" else 3600))
        for time, unit, cost, per in _FORECAST.findall(result["log"])
    ]
    early = [cost for time, cost in found if time <= result["timing"]["propagation_seconds"] / 10]
    return early[-1] if early else found[0][1] if found else None


def _against_hindsight(result: dict[str, Any]) -> float:
    """The walker-steps of the run, over those of its top rungs alone, scaled so that they just meet the request.

    Their error, each taken as a single population, falls with the cost as it did from the rungs below.
    """

    def alone(place: int) -> tuple[float, float]:
        rungs = [ladder[max(place, -len(ladder))] for ladder in _ladders(result)]
        return _worst_error([estimated([rung]) for rung in rungs]), sum(2 * r.walkers * (r.steps or 0) for r in rungs)

    (before, less), (error, cost) = alone(-2), alone(-1)
    exponent = math.log(before / error) / math.log(cost / less) if cost > less else 1.0
    best = cost * (error / result["accuracy"]) ** (1 / min(max(exponent, 0.5), 1.5))
    return float(result["timing"]["walker_steps"] / best)


def state_rows(study: Study) -> Iterator[list[str]]:
    heading = [study.name + ", set aside" * study.case.is_set_aside, study.case.kind, f"{study.case.walkers:,}"]
    for n, (state, true) in enumerate(zip(study.ladder["states"], study.true, strict=True)):
        sizes = [study.at_size(size)[n] for size in (1, 2, 3)]
        cells = [miss(*s.quoted, true) + "*" * (not s.plain.is_reliable) for s in sizes]
        yield [*heading, state["name"], *cells, miss(sizes[-1].plain.energy, sizes[-1].plain.error, true)]
        heading = [""] * 3


def honesty(studies: list[Study]) -> str:
    rows = []
    for title, results in _KINDS.items():
        for is_set_aside, group in ((True, "Set aside"), (False, "Tuning")):
            chosen = (study for study in studies if study.case.is_set_aside == is_set_aside)
            if figures := [figure for study in chosen for figure in study.figures(results(study))]:
                sizes = [abs(figure.miss) / figure.error for figure in figures]
                within = f"{sum(size <= 2 for size in sizes)} of {len(sizes)}"
                rows.append((title, group, within, sum(size > 4 for size in sizes), f"{1 / median(sizes):.1f}"))
    heading = ("Reliable energies and gaps", "Systems", "Within two errors", "Beyond four", "Median error over miss")
    return validation.markdown(heading, rows)


def promises(studies: list[Study]) -> str:
    requests = []
    for study in studies:
        for request in study.requests():
            print(study.name, request, file=sys.stderr)
            requests.append(request)
    reached = [request for request in requests if request.is_reached]
    kept = sum(request.largest_miss <= 2 * request.accuracy for request in reached)
    foreseen = sum(bool(r.forecast and 1 / 3 <= r.forecast / r.core_seconds <= 3) for r in reached)
    costs = [request.against_hindsight for request in reached] or [math.nan]
    rows = [
        ("Requests that ended on `accuracy`", f"{len(reached)} of {len(requests)}"),
        ("Of these, within twice the request", kept),
        ("Of these, with an early forecast within a factor of 3", foreseen),
        ("Cost over that of the best single population: median; largest", f"{median(costs):.1f}; {max(costs):.1f}"),
    ]
    return validation.markdown(("Measure", "Set aside"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help='default: all; or "tuning", or "aside"')
    parser.add_argument("--systems", type=Path, metavar="FOLDER", help="has the iron clusters, which are not shipped")
    parser.add_argument("--output", type=Path, default=Path("accuracy.run"), metavar="DIR", help="default: %(default)s")
    options = parser.parse_args()
    (output := options.output.resolve()).mkdir(parents=True, exist_ok=True)
    systems = options.systems and options.systems.resolve()
    tuning = for_tuning(output, systems)
    known = tuning | set_aside(output, systems)
    groups = {"tuning": list(tuning), "aside": [name for name in known if name not in tuning]}
    names = [name for case in options.cases for name in groups.get(case, [case])] or list(known)
    if unknown := set(names) - known.keys():
        parser.error(f"there is no case '{min(unknown)}'; known: {'; '.join(known)}")
    studies = [Study(name, known[name], output) for name in names]
    print(honesty(studies), end="\n\n", flush=True)
    heading = ("System", "Kind", "N", "State", "With N", "Up to 4 N", "Up to 16 N", "Plain, 16 N")
    rows = [row for study in studies for row in state_rows(study)]
    print(validation.markdown(heading, rows), end="\n\n", flush=True)
    print(promises([study for study in studies if study.case.is_set_aside]))


if __name__ == "__main__":
    main()
