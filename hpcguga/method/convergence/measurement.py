"""The energy that each state's present population has measured so far. This decides what `reliable` means."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.machinery.epochs import ByEpoch
from hpcguga.machinery.statistics.estimate import DRIFTING
from hpcguga.method.convergence.average import ASTRAY_BELOW, NO_LOWER, OTHER_IRREP, SHIFT_BELOW, EnergyAverage, Verdict
from hpcguga.method.convergence.bias import BiasSamples, without_initiators
from hpcguga.method.convergence.model_space import (
    better_basis,
    effective_hamiltonian,
    eigenvectors,
    in_rising_order,
    small_turn,
)
from hpcguga.method.convergence.result import Energy
from hpcguga.method.convergence.settling import Settling
from hpcguga.method.population.mixing import Mixing
from hpcguga.method.population.population import Population
from hpcguga.method.settings import RunOptions
from hpcguga.method.trial.model_spaces import Members

_AVERAGED = 0.6  # of the sampled steps: the last ones, which make up most of an average
_OWN_BIAS = 0.15  # of E_inc: the least by which the biases of two states differ
_CLEARLY = 4  # error bars


@dataclass(frozen=True)
class Measurements:
    """The stages `energy` and `correction` fill the `averages` and the `bias_samples`."""

    population: Population
    time_steps: dict[str, float]
    averages: ByEpoch[EnergyAverage]
    bias_samples: ByEpoch[BiasSamples]
    without_initiator_rule: set[str]
    sign_free: set[str]
    model_spaces: dict[str, Members]
    mixings: dict[str, Mixing]  # of the states that are not alone in their model space
    _solved: dict[Members, tuple[Any, list[Verdict]]] = field(default_factory=dict)  # with the clocks of each

    def energy(self, name: str) -> Energy:
        """The plain energy with its measured bias; or with its best estimate, if it has no bias."""
        clock, plain, tau = self.population.schedule.clocks[name], self.verdict(name), self.time_steps[name]
        if plain.error == 0 or name in self.without_initiator_rule:
            time = tau * plain.sampled_steps * self.population.run.replicas
            energy = Energy(plain, without_initiators(plain, time, name in self.sign_free))
        else:
            trial, two_s = self.population.trials[name], self.population.states[name].two_s
            shells = int(np.bitwise_count(trial.reference["lo"] ^ trial.reference["hi"]).sum())
            energy = self.bias_samples[name].energy(plain, clock.sampled, tau, trial.reference_energy, shells - two_s)
        digest = self.population.states[name].system.digest
        return replace(energy, walkers=clock.walkers, steps=clock.age, hamiltonian=digest)

    def verdict(self, name: str) -> Verdict:
        """The plain energy, with slow modes and the rounding of H T in its error, and with every reason to doubt it."""
        population, trial = self.population, self.population.trials[name]
        if name in population.diverged:
            return Verdict(problems=("the population died out or ran away",))
        if population.schedule.ended.get(name) == "failed":
            return Verdict(problems=("no trial function stays with the walkers",))
        if trial.exact and trial.connected:
            return Verdict(trial.connected.energy, 0.0)
        state, verdict = population.states[name], self._of_series(name).doubted(*trial.doubts)
        if trial.is_rebuilt and population.hamiltonians[name].basis.mixes(state.system.integrals.irreps):
            verdict = verdict.doubted(OTHER_IRREP)
        elif any(self._is_astray(lower, name) for lower in state.below):
            verdict = verdict.doubted(ASTRAY_BELOW)
        verdict = self.settling(name).allowed_for(verdict, population.schedule.clocks[name].sampled)
        return replace(verdict, error=verdict.error and math.hypot(verdict.error, trial.rounding_error))

    def settling(self, name: str) -> Settling:
        """Only the states outside its model space count. A run that asks for no error is judged by the default one."""
        run, trial, clock = self.population.run, self.population.trials[name], self.population.schedule.clocks[name]
        goal = run.accuracy_value or run.target_error or RunOptions.target_error
        steps = clock.steps - _AVERAGED * clock.sampled
        highest = self.population.trials[self.model_spaces[name][-1]]
        spacing = highest.spacing + max(0.0, highest.estimate - trial.estimate)
        return Settling(spacing, highest.modes, self.time_steps[name], steps, goal, self._bias(name))

    def _bias(self, name: str) -> float:
        return abs(self.bias_samples[name].incoherent_part or 0.0)

    def turned_to(self, members: Members) -> NDArray[np.float64]:
        """The T̃ that the populations of a model space are turned to, as rows. In doubt, they stay as they were."""
        left = small_turn(*problem) if (problem := self._settled_eigenproblem(members)) else None
        return np.array([self.mixings[name].left for name in members]) if left is None else left

    def better_basis(self, members: Members) -> NDArray[np.float64] | None:
        """The eigenvectors of a model space, if its trial functions should be remade from them."""
        return better_basis(*problem) if (problem := self._settled_eigenproblem(members)) else None

    def _settled_eigenproblem(self, members: Members) -> tuple[NDArray[np.float64], list[float]] | None:
        """The eigenproblem, as far as it can tell another order or mixture of the states from a flaw of the walkers.

        Those that are still relaxing have gone unequally far. And a part of each bias is not common to all states.
        """
        if any({DRIFTING, SHIFT_BELOW}.intersection(verdict.problems) for verdict in self._of_model_space(members)):
            return None
        if not (problem := self._eigenproblem(members)):
            return None
        return problem[0], np.hypot(problem[1], [_OWN_BIAS * self._bias(name) for name in members]).tolist()

    def _eigenproblem(self, members: Members) -> tuple[NDArray[np.float64], list[float]] | None:
        """The effective Hamiltonian and the errors of its columns, if all populations have an average."""
        means, errors, trials = [], [], self.population.trials
        for name in members:
            alone = self.averages[name].verdict(trials[name].energy, trials[name].reference_energy)
            if not (alone.error and alone.estimate):
                return None
            means.append(self.averages[name].mean_projections(alone.estimate.start))
            errors.append(alone.error)
        return effective_hamiltonian(np.array(means), [trials[name].energy for name in members]), errors

    def _of_model_space(self, members: Members) -> list[Verdict]:
        clocks, trials = self.population.schedule.clocks, self.population.trials
        now = [(clocks[name].epoch, clocks[name].sampled) for name in members]
        if self._solved.get(members, (None,))[0] != now:
            origins, verdicts = np.array([trials[name].energy for name in members]), []
            problem = self._eigenproblem(members)
            rows = eigenvectors(*problem).left if problem else [self.mixings[name].left for name in members]
            for name, left, origin in zip(members, rows, origins.tolist(), strict=True):
                given = left, origins - origin, origin, trials[name].reference_energy
                verdicts.append(self.averages[name].mixed_verdict(*given))
            self._solved[members] = now, in_rising_order(verdicts)
        return self._solved[members][1]

    def _of_series(self, name: str) -> Verdict:
        """Walkers that have left a trial function for noise can be steady on a new one, far above the lowest state."""
        trial, members = self.population.trials[name], self.model_spaces[name]
        if len(members) > 1:
            verdict = self._of_model_space(members)[members.index(name)]
        else:
            verdict = self.averages[name].verdict(trial.energy, trial.reference_energy)
        if trial.is_rebuilt and verdict.energy is not None and verdict.error:
            return verdict.doubted(NO_LOWER) if verdict.energy - _CLEARLY * verdict.error > trial.estimate else verdict
        return verdict

    def _is_astray(self, lower: str, upper: str) -> bool:
        """Whether the lower state is no longer the one that the upper one's trial function is orthogonal to."""
        below, trials = self._of_series(lower), self.population.trials
        return below.trial_lost or bool(below.doubts) or (trials[lower].is_rebuilt and not trials[upper].is_rebuilt)
