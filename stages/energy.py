"""The trial function, and the energy by projection on it, on the reference, and from the shift."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcguga.analysis.average import ASTRAY_BELOW, NO_LOWER, EnergyAverage, Verdict
from hpcguga.analysis.stopping import CHECKS
from hpcguga.guga.csf import to_text
from hpcguga.guga.drt import DistinctRowTable
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.options import choice, either, integer, option
from hpcguga.pipeline.epochs import ByEpoch
from hpcguga.pipeline.output import Log, Statistics
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.pipeline.sums import Sums
from hpcguga.states.state import State
from hpcguga.trial.function import Trial
from hpcguga.trial.projection import SUMS, Projector
from hpcguga.trial.search import Search
from hpcguga.walkers.store import ONE, Store
from hpcguga.world import World

_MOST_REBUILDS = 3
_PATIENCE = 1000  # sampled steps before a trial function is given up
_CLEARLY = 4  # error bars


@dataclass(frozen=True)
class EnergyOptions:
    """The trial function T."""

    trial_size: int | str = option(
        "auto",
        either(integer(1, 10_000_000), choice("auto")),
        'CSFs in T; 1 projects on the reference alone. "auto" is 2,000, and more where the rows of H are short.',
    )
    trial_terms: int = option(
        30_000_000, integer(1), "The most terms in H T. If need be, T is shortened to keep within them."
    )


class EnergyEstimators(Stage):
    """Provides `trials`, by state, and `verdict(state)`, which gives the energy of the current epoch so far."""

    name = "energy"
    Options = EnergyOptions
    provides = ("trials", "verdict")
    columns = ("trial_origin", *SUMS[:2], "reference_origin", *SUMS[2:])

    def __init__(
        self,
        options: EnergyOptions,
        run: RunOptions,
        states: dict[str, State],
        hamiltonians: dict[str, Hamiltonian],
        spaces: dict[str, DistinctRowTable],
        walkers: dict[str, list[Store]],
        controls: dict[str, Any],
        world: World,
        directory: Path,
        schedule: Schedule,
        sums: Sums,
        statistics: Statistics,
        saved: dict[str, Any],
        log: Log,
    ) -> None:
        self._size = None if isinstance(options.trial_size, str) else options.trial_size, options.trial_terms
        self._states, self._hamiltonians, self._walkers, self._controls = states, hamiltonians, walkers, controls
        self._world, self._schedule, self._statistics, self._log = world, schedule, statistics, log
        self._sums = {name: sums.reserve(run.replicas, len(SUMS)) for name in states}
        self._averages = ByEpoch(schedule, lambda name: EnergyAverage(run.replicas))
        self._averages.restore(saved, lambda name: EnergyAverage.restored(saved[name]["series"]))
        # How often each state has lost its trial function, by its walkers as text: with more, it may start over.
        self._losses: dict[str, dict[str, int]] = {
            name: saved[name]["losses"] if name in saved and name not in schedule.changed else {} for name in states
        }
        self.trials: dict[str, Trial] = {}
        for name, state in sorted(states.items(), key=lambda item: item[1].excitation):
            before = saved.get(name)
            if before and state.irrep is not None and state.irrep != (irrep := before["trial"]["irrep"]):
                raise state.changed("irrep", state.label(irrep), state.label(state.irrep), directory)
            if before and before["made_with"] == self._made_with(name):
                self.trials[name] = Trial.restored(world, hamiltonians[name].tables, state.width, before["trial"])
            else:
                irrep = before["trial"]["irrep"] if before else state.irrep
                self.trials[name] = self._search(name).find(spaces[name], [self.trials[n] for n in state.below], irrep)
            self._describe(name)

    def _search(self, name: str) -> Search:
        return Search(self._world, self._states[name], self._hamiltonians[name], *self._size)

    def _made_with(self, name: str) -> list[Any]:
        return [*self._size, *(self._states[other].reference_text for other in (name, *self._states[name].below))]

    def _describe(self, name: str) -> None:
        state, trial = self._states[name], self.trials[name]
        if state.irrep is None and len(trial.by_irrep) > 1:
            listing = ", ".join(
                f"{state.label(irrep)}: {energy:.5f}" for irrep, energy in sorted(trial.by_irrep.items())
            )
            self._log.info(f"{name}: estimates by irrep: {listing}")
        if trial.close_irreps:
            others = ", ".join(map(state.label, trial.close_irreps))
            self._log.warn(
                f"{name}: irrep {state.label(trial.irrep)} is too close to call against {others}. "
                "Unless they are parts of one degenerate state, run each."
            )
        if trial.connected is None:
            size = "one row alone exceeds `trial_terms`, so the reference is the trial function"
        else:
            size = f"trial function of {len(trial.vector)} CSFs with energy {trial.connected.energy:.6f}"
            size += ", which is exact" if trial.exact else f"; estimate {trial.estimate:.4f}"
        reference = to_text(trial.reference)[0] + " in the order above" * bool(self._hamiltonians[name].basis.key)
        self._log.info(f"{name}: irrep {state.label(trial.irrep)}, reference {reference}, {size}")

    def connect(self) -> None:
        self._projectors = {
            name: [Projector(hamiltonian.tables, store, self.trials[name]) for store in self._walkers[name]]
            for name, hamiltonian in self._hamiltonians.items()
        }
        for name in self._states:
            self._give_up_if_hopeless(name)

    def step(self) -> None:
        for name in self._schedule.active:
            for projector, sums in zip(self._projectors[name], self._sums[name].local, strict=True):
                projector.measure(sums)

    def update(self) -> None:
        for name in self._schedule.active:
            clock, control, sums = self._schedule.clocks[name], self._controls[name], self._sums[name].total / ONE
            origins = dict(zip(("trial_origin", "reference_origin"), self._projectors[name][0].origins, strict=True))
            self._statistics.put(name, **origins, **dict(zip(SUMS, sums.T.tolist(), strict=True)))
            if clock.sampled:
                self._averages[name].append(sums, control.shifts, control.populations)
                if clock.sampled >= _PATIENCE and clock.sampled in CHECKS and self.verdict(name).trial_lost:
                    self._rebuild(name)

    def _rebuild(self, name: str) -> None:
        """The walkers have left the trial function: for a lower state, or for noise if they are too few."""
        losses, rung = self._losses[name], str(self._schedule.clocks[name].walkers)
        losses[rung] = losses.get(rung, 0) + 1
        if self._give_up_if_hopeless(name):
            return
        self._log.warn(f"{name}: the walkers have left the trial function. Making a new one, and a new average.")
        self.trials[name] = self._search(name).from_walkers(self.trials[name], self._walkers[name][0])
        for projector in self._projectors[name]:
            projector.aim(self.trials[name])
        self._schedule.clocks[name].begin_epoch()
        self._describe(name)

    def _give_up_if_hopeless(self, name: str) -> bool:
        if hopeless := self._losses[name].get(str(self._schedule.clocks[name].walkers), 0) > _MOST_REBUILDS:
            self._log.warn(f"{name}: no trial function stays with the walkers. Use more, or the initiator rule.")
            for other, state in self._states.items():
                if name in (other, *state.below):
                    self._schedule.end(other, "failed")
        return hopeless

    def verdict(self, state: str) -> Verdict:
        trial = self.trials[state]
        if self._schedule.ended.get(state) == "diverged":
            return Verdict(problems=("the population died out or ran away",))
        if self._schedule.ended.get(state) == "failed":
            return Verdict(problems=("no trial function stays with the walkers",))
        if trial.exact and trial.connected:
            return Verdict(trial.connected.energy, 0.0)
        verdict = self._own_verdict(state)
        for lower in self._states[state].below:
            below, moved_alone = self._own_verdict(lower), self.trials[lower].is_rebuilt and not trial.is_rebuilt
            if below.trial_lost or below.doubts or moved_alone:
                return replace(verdict, doubts=(*verdict.doubts, ASTRAY_BELOW))
        return verdict

    def _own_verdict(self, name: str) -> Verdict:
        """Walkers that have left a trial function for noise can be steady on a new one, far above the lowest state."""
        verdict, trial = self._averages[name].verdict(*self._projectors[name][0].origins), self.trials[name]
        if trial.is_rebuilt and verdict.energy is not None and verdict.error:
            return replace(verdict, doubts=(NO_LOWER,) * (verdict.energy - _CLEARLY * verdict.error > trial.estimate))
        return verdict

    def save(self, state: str) -> dict[str, Any]:
        trial = {"trial": self.trials[state].save(), "made_with": self._made_with(state), "losses": self._losses[state]}
        return self._averages.stamped(state, {"series": self._averages[state].save()}) | trial

    def report(self, state: str) -> dict[str, Any]:
        trial, verdict = self.trials[state], self.verdict(state)
        return {
            "irrep": trial.irrep + self._states[state].system.label_base,
            **verdict.fields(),
            "reference": to_text(trial.reference)[0],
            "trial_size": len(trial.vector),
            "trial_energy": self._projectors[state][0].origins[0],
        }
