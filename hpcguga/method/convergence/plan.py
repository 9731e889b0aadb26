"""The cheapest way to an accuracy: by how much each state should grow, and how long it should then sample.

A state's error has three parts: the noise of its top rung's plain energy, that of the correction, and the uncertainty
of its bias. With f times the walkers and n steps in place of n₀, its square should become

    (plain² / f + correction² / f²) n₀ / n + bias_error² f^(−2α)

Cost is counted in steps of one walker, never by a clock, so that the plan is the same on any machine.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hpcguga.method.convergence.combination import joint_error
from hpcguga.method.convergence.settling import LEAST_EQUILIBRATION

MOST_GROWTH = 4.0  # from one rung to the next
_AIM = 0.92  # of the accuracy, since a near miss costs another round
_FIRST_GAIN = 0.65  # by which a second rung cuts the bias error, since it measures the slope
_FACTORS = [1.0] + [2 ** (n / 2) for n in range(2, 48)]
_LENGTHS = (1, 1.25, 1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64, 256, 1024)

Target = Mapping[str, float]  # the factor of each state


class StateError(NamedTuple):
    """The error of a state's best estimate, and the top rung that it comes from."""

    walkers: int
    steps: int  # sampled so far
    least_steps: int  # of a further rung
    error: float  # of the corrected energy
    noise: float  # the part of it that more steps would remove
    shared_error: float = 0.0  # the part that it has in common with the other states of its `hamiltonian`
    hamiltonian: str = ""
    exponent: float = 1.0  # α
    plain_noise: float = math.inf  # the part of the noise that is the plain energy's; the rest is the correction's
    is_first: bool = False  # whether there is no rung below
    must_grow: bool = False  # whatever its error, since that cannot be trusted


class Growth(NamedTuple):
    """What a state does next: it multiplies its walkers by a factor, and samples for some length."""

    factor: float = 1.0
    length: float = 1.0  # times the steps so far, or times the least steps of a new rung

    def steps(self, state: StateError) -> int:
        """The steps that the last rung samples."""
        return math.ceil(self.length * (state.steps if self.factor == 1 else state.least_steps))

    @property
    def rungs(self) -> int:
        return math.ceil(math.log(self.factor, MOST_GROWTH) - 1e-9)

    def cost(self, state: StateError) -> float:
        if self.factor == 1:
            return state.walkers * (self.steps(state) - state.steps)
        between = sum(self.factor ** (n / self.rungs) for n in range(1, self.rungs))
        last = self.factor * (self.steps(state) + LEAST_EQUILIBRATION)
        return state.walkers * (between * (state.least_steps + LEAST_EQUILIBRATION) + last)

    def outcome(self, state: StateError) -> StateError:
        """The errors that the state should have afterwards."""
        plain = min(state.plain_noise, state.noise)
        variance = plain**2 / self.factor + (state.noise**2 - plain**2) / self.factor**2
        noise = math.sqrt(variance * state.steps / self.steps(state))
        fall = self.factor**-state.exponent * (_FIRST_GAIN if state.is_first and self.factor > 1 else 1.0)
        bias_error = fall * math.sqrt(max(state.error**2 - state.noise**2, 0.0))
        shared = math.copysign(min(fall * abs(state.shared_error), bias_error), state.shared_error)
        return state._replace(error=math.hypot(noise, bias_error), noise=noise, shared_error=shared)


def error_of(target: Target, states: Mapping[str, StateError]) -> float:
    return joint_error((f, states[n].error, states[n].shared_error, states[n].hamiltonian) for n, f in target.items())


def plan(
    states: Mapping[str, StateError],
    families: Sequence[Sequence[str]],
    targets: Sequence[Target],
    accuracy: float,
    most_steps: float = math.inf,
) -> dict[str, Growth]:
    """The growth of each state that should bring every target within the accuracy; {} if they are there.

    The states of a family grow alike. The search is greedy: again and again, it takes the growth that gains the worst
    target most for its cost.
    """
    wanted = {name for target in targets for name, factor in target.items() if factor}
    families = [family for family in families if wanted.intersection(family)]
    chosen = [Growth(MOST_GROWTH if any(states[name].must_grow for name in family) else 1.0) for family in families]

    def after(family: Sequence[str], growth: Growth) -> dict[str, StateError]:
        return {name: growth.outcome(states[name]) for name in family}

    def cost(family: Sequence[str], growth: Growth) -> float:
        return sum(growth.cost(states[name]) for name in family)

    def choices(family: Sequence[str]) -> list[tuple[float, Growth]]:
        """The growths with their costs, cheapest first."""
        every = (Growth(factor, length) for factor in _FACTORS for length in _LENGTHS)
        allowed = (one for one in every if one.length == 1 or all(one.steps(states[n]) <= most_steps for n in family))
        return sorted((cost(family, one), one) for one in allowed)

    expected = dict(states)
    for family, growth in zip(families, chosen, strict=True):
        expected |= after(family, growth)
    aim = accuracy if all(error_of(target, expected) <= accuracy for target in targets) else _AIM * accuracy
    options = [choices(family) for family in families]
    while (error := error_of(worst := max(targets, key=lambda t: error_of(t, expected)), expected)) > aim:
        best = 0.0, 0, Growth()  # the gain for its cost, the family, and its growth
        for n, family in enumerate(families):
            paid = cost(family, chosen[n])
            for price, growth in options[n] if worst.keys() & set(family) else ():
                if error**2 - aim**2 < best[0] * (price - paid):  # at this price, even all of the gain is too little
                    break
                if price > paid and growth.factor >= chosen[n].factor:
                    gain = error**2 - max(error_of(worst, expected | after(family, growth)), aim) ** 2
                    best = max(best, (gain / (price - paid), n, growth))
        if best[0] <= 0:
            break
        _, n, chosen[n] = best
        expected |= after(families[n], chosen[n])
    return {name: one for family, one in zip(families, chosen, strict=True) for name in family if one != Growth()}
