"""The histogram of |H|/p over draws, from which the time step is chosen.

Bin 0 counts the draws that failed. The others follow the bits of the ratio, 32 bins to a factor of two, so edges are
exact and no logarithm is taken. The first and the last of them also take what lies beyond.
"""

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.jit import inline
from hpcguga.compiler.native import float_bits

_SHIFT = 52 - 5
_LOWEST, _OCTAVES = -10, 32
_FIRST = (1023 + _LOWEST) << 5
BINS = 1 + 32 * _OCTAVES
UPPER_EDGES = np.append(0.0, ((_FIRST + np.arange(1, BINS, dtype=np.int64)) << _SHIFT).view(np.float64))


@inline
def bin_of(ratio: float) -> np.uint64:
    return np.uint64((1 + min(max((float_bits(ratio) >> _SHIFT) - _FIRST, 0), BINS - 2)) * (ratio > 0.0))


def quantile(counts: NDArray[np.int64], coverage: float) -> float | None:
    """The ratio that this fraction of the successful draws stays below, interpolated in its bin; None without draws."""
    reached = np.cumsum(counts) - counts[0]
    if not reached[-1]:
        return None
    last = np.searchsorted(reached, coverage * reached[-1])
    return float(np.interp(coverage * reached[-1], reached[last - 1 : last + 1], UPPER_EDGES[last - 1 : last + 1]))


def mean(counts: NDArray[np.int64]) -> float:
    """The mean over all draws, which is that of Σ_j |H_ji| over the walkers."""
    return float((counts * UPPER_EDGES).sum() / max(1, counts.sum()))
