"""Spawning: an unbiased sample of −τ Σ_i H_ji c_i over the off-diagonal elements.

A CSF i makes n attempts, about one for each walker. An attempt generates one connected CSF j, with the probability
p_gen(j|i) of `hpcguga.excitation`, and sends it

    s_j = −τ (c_i / n) H_ji / p_gen(j|i)

A heavy CSF spawns exactly instead: s_j = −τ c_i H_ji for its whole row. That is cheaper and has less noise, and it
bounds the work of the ranks that hold the heaviest CSFs.
"""

from typing import NamedTuple

import numpy as np

from hpcguga.compiler.jit import inline
from hpcguga.compiler.native import blend
from hpcguga.fciqmc import ONE

HEAVY = 128  # walkers from which a CSF spawns exactly ...
ENTRIES_PER_WALKER = 3  # ... if its row is no longer than this
_LARGEST = 2.0**59  # so far above any population that the run is stopped for it, and still within 64 bits


class SpawnRule(NamedTuple):
    """Amounts are in units of the amplitude, ONE to a walker."""

    tau: float
    cutoff: float  # smaller spawns become this or nothing; even
    initiator_threshold: int
    heavy: int = HEAVY * ONE
    thinning: int = 0  # the attempts of a CSF are halved this many times, down to one


@inline
def number_of_attempts(rule: SpawnRule, size: int) -> int:
    """One a walker on average. Any n gives the right mean, so the last digits of |c_i| do the rounding."""
    return max((size + ((size & ONE - 1) * 0x9E3779 & ONE - 1)) // ONE >> rule.thinning, size > 0)


@inline
def spawned(rule: SpawnRule, amplitude: int, attempts: int, ratio: float, u: float) -> int:
    """s_j for ratio = H_ji / p_gen. The uniform u rounds it without bias, to the cut-off or to an even amount."""
    amount = -rule.tau * amplitude / attempts * ratio
    size = min(abs(amount), _LARGEST)
    size = blend(size < rule.cutoff, blend(u * rule.cutoff < size, rule.cutoff, 0.0), 2.0 * np.floor(0.5 * size + u))
    return int(np.copysign(size, amount))
