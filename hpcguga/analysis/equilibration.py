"""Where a series has settled, and whether it is still on the move. Series have the axes (time, replica)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcguga.analysis.reblocking import block_means, with_replicas

BATCHES = 64
DECLINE_BLOCKS = 16
DECLINE_SIGNIFICANCE = 4.0


def transient_length(series: NDArray[np.float64]) -> int:
    """The length of the initial transient, at most half the series, by the marginal standard error rule (MSER).

    That is the cut which minimises variance / count of the batch means after it. The replicas share their start,
    and so their transient: it is sought in their mean.
    """
    count = min(BATCHES, len(series))
    batches = block_means(series, count).mean(axis=1)
    backwards = batches[::-1] - batches[-1]
    kept = np.arange(1, count + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / kept
    cut = int(np.argmin((squares / kept**2)[::-1][: count // 2 + 1]))
    return cut * len(series) // count


def decline(values: ArrayLike) -> float:
    """The fraction by which the worst replica has fallen from the first eighth of the series to the last.

    A fall is towards zero, or through it, which gives more than 1. It counts only beyond four standard errors. These
    come from the differences of neighbouring blocks, which a steady trend hardly inflates.
    """
    series = with_replicas(values)
    if len(series) < DECLINE_BLOCKS:
        return 0.0
    blocks = block_means(series, DECLINE_BLOCKS)
    first, last = blocks[:2].mean(axis=0), blocks[-2:].mean(axis=0)
    fall = (first - last) * np.sign(first)
    error = np.sqrt(np.square(np.diff(blocks, axis=0)).mean(axis=0) / 2)
    significant = fall > DECLINE_SIGNIFICANCE * error + 1e-12 * abs(first)
    return float(np.max(fall[significant] / abs(first[significant]), initial=0.0))
