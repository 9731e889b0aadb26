"""Find each state's trial function before the walk, and make a new one if the walkers leave it."""

import math
from dataclasses import replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.machinery.output import Log
from hpcguga.machinery.schedule import Schedule
from hpcguga.machinery.stage import Stage
from hpcguga.machinery.world import World
from hpcguga.method.guga.csf import from_steps, to_steps, to_text
from hpcguga.method.guga.drt import DistinctRowTable
from hpcguga.method.hamiltonian.arrangement import Hamiltonian
from hpcguga.method.orbitals.characters import source_irrep
from hpcguga.method.orbitals.places import PlaceFinder
from hpcguga.method.selected_ci.series import RootSeries
from hpcguga.method.states.loading import families
from hpcguga.method.states.state import State
from hpcguga.method.trial.doubts import blocks_of
from hpcguga.method.trial.function import Trial
from hpcguga.method.trial.intermediate import main_spins
from hpcguga.method.trial.model_spaces import Members, model_spaces
from hpcguga.method.trial.search import Search, default_start
from hpcguga.method.walkers.store import Store
from hpcguga.pipeline import migrations
from hpcguga.pipeline.config import Config
from hpcguga.pipeline.footprint.sizes import TrialLimits, top_rung
from hpcguga.pipeline.setup_cache import SetupCache

_FOR_ROUNDING = 0.7  # of the requested error: the steps then double, which costs less than a much shorter T
_RIVALS = 'other couplings of its centres lie close, and take long to decay. roots = "spins" may be quicker.'


class TrialFunctions(Stage):
    """Provides `trials` and `model_spaces`, by state, and `remake_trial`, `mix_trials` and `enlarge_start`.

    `losses` counts how often a state's walkers have left their trial function, by the number of walkers as text.
    """

    name = "trial"
    provides = ("trials", "model_spaces", "losses", "remake_trial", "mix_trials", "enlarge_start")

    def __init__(
        self,
        config: Config,
        states: dict[str, State],
        hamiltonians: dict[str, Hamiltonian],
        optimised_occupations: dict[str, tuple[int, ...] | None],
        centre_names: dict[str, tuple[str, ...]],
        find_places: PlaceFinder,
        spaces: dict[str, DistinctRowTable],
        world: World,
        directory: Path,
        schedule: Schedule,
        saved: dict[str, Any],
        log: Log,
        setup_cache: SetupCache,
    ) -> None:
        self._config, self._limits, self._occupations = config, TrialLimits.of(config), optimised_occupations
        self._states, self._hamiltonians, self._find_places = states, hamiltonians, find_places
        self._world, self._log, self._cache, self._centre_names = world, log, setup_cache, centre_names
        self.losses: dict[str, dict[str, int]] = {
            n: saved[n]["losses"] if n in saved and n not in schedule.changed else {} for n in states
        }
        self.trials: dict[str, Trial] = {}
        rising = sorted(states.items(), key=lambda item: item[1].excitation)
        self._series = {state.below[0]: RootSeries(state.excitation + 1) for _, state in rising if state.below}
        for name, state in rising:
            before = saved.get(name)
            if before and state.irrep is not None and state.irrep != (irrep := before["trial"]["irrep"]):
                raise state.changed("irrep", state.label(irrep), state.label(state.irrep), directory)
            if before and (before["made_with"], before["frame"]) == (self._made_with(name), hamiltonians[name].key):
                self.trials[name] = Trial.restored(world, hamiltonians[name].tables, state.width, before["trial"])
                self._review(name, before["trial"], spaces[name], has_average=schedule.clocks[name].steps > 0)
            else:
                irrep = before["trial"]["irrep"] if before else state.irrep
                own = hamiltonians[name].basis.irrep(state.system.integrals.irreps, irrep)
                self.trials[name] = self._named(name, self._found(name, spaces[name], own))
            if self._shorten_if_rough(name) and before:
                schedule.change(name, "the error that is asked for needs a trial function whose H T is not rounded")
            self._describe(name)
        self._series.clear()
        for name, trial in self.trials.items():
            above = [self.trials[state.name] for state in states.values() if name in state.below]
            self.trials[name] = replace(trial.without_rivals(above), above=())
        self.model_spaces = self._model_spaces(saved)
        for name, members in self.model_spaces.items():
            is_new = len(members) > 1 and any(self.trials[n].is_new or n in schedule.changed for n in members)
            if name in saved and (is_new or any(tuple(saved[n]["model_space"]) != members for n in members)):
                schedule.change(name, "the close states that it is solved with have changed")
            if members[1:] and name == members[0]:
                log.info(f"{', '.join(members)}: these lie close, and are solved together in one model space")
            has_rivals = hamiltonians[name].coupling.has_inner_blocks and any(m.stake for m in self.trials[name].modes)
            if has_rivals and name == members[-1]:
                log.info(f"{name}: {_RIVALS}")

    def _model_spaces(self, saved: dict[str, Any]) -> dict[str, Members]:
        """The stored ones hold for as long as all their states go on with their trial functions and like walkers."""
        found = model_spaces(self._states, self.trials)
        for family in families(self._states):
            stored = {own.name: tuple(saved.get(own.name, {}).get("model_space", ())) for own in family}
            walkers = {own.name: own.request.walkers for own in family}
            if all(
                members
                and not self.trials[name].is_new
                and all(stored.get(n) == members and walkers[n] == walkers[name] for n in members)
                for name, members in stored.items()
            ):
                found |= stored
        return found

    def _found(self, name: str, space: DistinctRowTable, irrep: int | None) -> Trial:
        state, own = self._states[name], self._hamiltonians[name]
        below = [self.trials[lower] for lower in state.below]
        if below and below[-1].above:
            return replace(below[-1].above[0], above=below[-1].above[1:])
        lower = [
            (sha256(trial.whole.tobytes()).digest(), trial.irrep, trial.is_solved, trial.doubts) for trial in below
        ]
        above = [other for other in self._states.values() if name in other.below]
        is_free = all(other.named_by is None for other in (state, *above))
        count = 1 + len({other.excitation for other in above}) * is_free
        inputs = state.fingerprint, own.key, self._occupations[name], irrep, lower, count
        search = replace(self._search(name), series=self._series.get((*state.below, name)[0]), count=count)
        work = partial(search.find, space, below, irrep)
        restore = partial(Trial.restored, self._world, own.tables, state.width)
        return self._cache.once(f"{name}, trial function", inputs, work, Trial.save_as_new, restore)

    def _review(self, name: str, saved: dict[str, Any], space: DistinctRowTable, has_average: bool) -> None:
        """Search again for a restored trial function whose own search cannot be trusted."""
        state = self._states[name]
        if migrations.needs_new_search(saved, lambda: blocks_of(state, self._hamiltonians[name]).exist):
            below = [self.trials[lower] for lower in state.below]
            new = self._search(name).find(space, below, below[0].irrep if below else state.irrep)
            self.trials[name] = migrations.reviewed(
                self.trials[name], new, below, has_average, lambda text: self._log.warn(f"{name}: {text}")
            )

    def _shorten_if_rough(self, name: str) -> bool:
        """Shorten T if the rounding of H T would take up too much of the requested error. Returns whether it did."""
        run, differences = self._config.run, self._config.lists["difference"]
        factor = max([math.sqrt(2), *(math.hypot(*own.terms.values()) for own in differences)])  # √2 is a gap's
        goal = run.accuracy_value / factor or run.target_error
        if is_too_rough := 0 < _FOR_ROUNDING * goal < self.trials[name].rounding_error:
            self.trials[name] = self._search(name).without_rounding(self.trials[name])
        return is_too_rough

    def _search(self, name: str) -> Search:
        state, limits = self._states[name], self._limits
        sizes = limits.size, limits.terms, limits.start_for(top_rung(self._config, state.request))
        hints = self._occupations[name], self._find_places
        return Search(self._world, state, self._hamiltonians[name], *sizes, *hints, partial(self._tell, name))

    def _tell(self, name: str, task: str) -> None:
        self._log.activity = f"finding the trial function of '{name}': {task}"

    def _named(self, name: str, trial: Trial) -> Trial:
        """The trial function with its irrep in the source's orbitals, which the walk's may have merged with others."""
        state, hamiltonian = self._states[name], self._hamiltonians[name]
        if not hamiltonian.basis.mixes(state.system.integrals.irreps):
            return trial
        irrep = self._world.on_root(partial(source_irrep, state, hamiltonian, trial.whole, self._log.warn))
        return replace(trial, irrep=irrep, by_irrep={})

    def _made_with(self, name: str) -> list[Any]:
        names = [self._states[other].named_by for other in (name, *self._states[name].below)]
        size, terms, start = self._limits
        return [size, terms, *names, *([] if start is None else [start])]

    def _describe(self, name: str) -> None:
        state, trial = self._states[name], self.trials[name]
        if state.irrep is None and len(trial.by_irrep) > 1:
            listing = ", ".join(
                f"{state.label(irrep)}: {energy:.5f}" for irrep, energy in sorted(trial.by_irrep.items())
            )
            self._log.info(f"{name}: estimates by irrep: {listing}")
        if trial.connected is None:
            size = "one row alone exceeds `trial_terms`, so the reference is the trial function"
        else:
            size = f"trial function of {len(trial.vector)} CSFs with energy {trial.connected.energy:.6f}"
            size += ", which is exact" if trial.exact else f"; estimate {trial.estimate:.4f}"
            size += f"; start of {len(trial.whole)} CSFs" * trial.is_enlarged
        own = self._hamiltonians[name]
        reference = own.coupling.text(trial.reference)[0] + " in the order above" * bool(own.basis.key)
        self._log.info(f"{name}: irrep {state.label(trial.irrep)}, reference {reference}, {size}")
        for warning in trial.warnings:
            self._log.warn(f"{name}: {warning}")

    def remake_trial(self, name: str, walkers: Store, has_energy: bool = False) -> bool:
        """The walkers have left the trial function: for another state, or for noise if they are too few.

        Returns whether the average must begin anew. It need not if the state is the same, and still `has_energy`.
        """
        old = self.trials[name]
        new = self._search(name).from_walkers(old, walkers)
        if new is old and has_energy:
            self._log.info(f"{name}: the walkers have spread far beyond the trial function, but to no other state")
            return False
        remedy = "Keeping it, with a new average" if new is old else "Making a new one, and a new average"
        self._log.warn(f"{name}: the walkers have left the trial function. {remedy}.")
        self.trials[name] = replace(new, irrep=old.irrep, is_rebuilt=True)
        self._shorten_if_rough(name)
        self._describe(name)
        return True

    def mix_trials(self, members: Members, right: NDArray[np.float64]) -> None:
        """Remake the trial functions of a model space from its eigenvectors, the columns of `right`. Collective."""
        self._log.info(
            f"{', '.join(members)}: the walkers mix or order these otherwise. Remaking their trial functions"
        )
        old = [self.trials[name] for name in members]
        self.trials.update(zip(members, self._search(members[0]).mixed(old, right), strict=True))
        for name in members:
            self._shorten_if_rough(name)
            self._describe(name)

    def enlarge_start(self, name: str, walkers: int) -> None:
        """Grow the selected CI that gives the forced initiators, unless the config fixes its size. Collective."""
        if self._limits.start is None and self._limits.size is None:
            search = replace(self._search(name), start=default_start(walkers))
            self.trials[name] = search.enlarged(self.trials[name], [self.trials[n] for n in self._states[name].below])

    def save(self, state: str) -> dict[str, Any]:
        origin = {"made_with": self._made_with(state), "frame": self._hamiltonians[state].key}
        trial = {"trial": self.trials[state].save(), "model_space": list(self.model_spaces[state])}
        return trial | {"losses": self.losses[state]} | origin

    def report(self, state: str) -> dict[str, Any]:
        trial, own, coupling = self.trials[state], self._states[state], self._hamiltonians[state].coupling
        steps = to_steps(trial.reference, own.orbitals)
        return {
            "irrep": trial.irrep + own.system.label_base,
            "csfs": own.space().counts[trial.irrep],
            "reference": to_text(from_steps(coupling.to_usual(steps, own.two_s), own.width))[0],
            "walk_reference": coupling.text(trial.reference)[0],
            "intermediate_spins": coupling.intermediate_spins(steps[0], self._centre_names[state])
            | main_spins(own, self._hamiltonians[state], trial.whole),
            "trial_size": len(trial.vector),
            "trial_energy": trial.energy,
            "warnings": list(trial.warnings),
        }
