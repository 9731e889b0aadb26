"""A value, its error bar and a verdict on both, from the series of independent replicas."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import fdtrc

from hpcguga.analysis.equilibration import transient_length
from hpcguga.analysis.reblocking import block_means, reblock_mean, with_replicas

TOO_SHORT = "too short for an honest error bar"
DRIFTING = "still drifting"
REPLICAS_DISAGREE = "the replicas disagree"
DENOMINATOR_LOST = "the denominator is lost"
NOT_FINITE = "the series is not finite"

FEWEST_BINS = 32  # for any error bar
FEWEST_SAMPLES = 50  # independent ones in each replica, for a reliable one
BLOCKS = 16
FALSE_ALARM = 0.002  # the chance that one test fails on a healthy series
SLOWEST_DECAY = 4096  # in bins, of a series without noise


@dataclass(frozen=True)
class Estimate:
    """What a series says so far."""

    value: float | None  # None if there is none
    error: float | None  # one standard error; None if there is none yet
    start: int  # the first bin used
    independent_samples: float  # over all replicas
    reliable: bool
    problems: tuple[str, ...]  # why it is not reliable, in phrases for the log
    replicas: int = 1


def estimate_mean(values: ArrayLike, start: int | None = None, floor: float = 1e-9) -> Estimate:
    """The mean of a series of shape (bins, replicas); otherwise as `estimate_ratio`."""
    series = with_replicas(values)
    return estimate_ratio(series, np.ones_like(series), start, floor)


def estimate_ratio(
    numerator: ArrayLike, denominator: ArrayLike, start: int | None = None, floor: float = 1e-9
) -> Estimate:
    """Σ numerator / Σ denominator over the replicas and the bins from `start` on; both are (bins, replicas).

    By default a quarter to a half of the bins is discarded, as the transient demands. A replica whose denominator is
    negative throughout is the same state with the other sign, and is turned over. The error is at least `floor`.
    """
    a, b = with_replicas(numerator), with_replicas(denominator)
    if a.shape != b.shape or a.ndim != 2 or (start is not None and start < 0):
        raise ValueError(f"need two series of one shape (bins, replicas) and start >= 0: {a.shape}, {b.shape}, {start}")
    replicas = a.shape[1]
    if start is None:
        start = _start(a, b)
    a, b = a[start:], b[start:]

    def without_error(value: float | None, problem: str) -> Estimate:
        return Estimate(value, None, start, 0.0, False, (problem,), replicas)

    if a.size == 0:
        return without_error(None, TOO_SHORT)
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return without_error(None, NOT_FINITE)
    if _is_lost(b):
        return without_error(None, DENOMINATOR_LOST)
    value, residual = _linearised(a, b)
    if len(a) < FEWEST_BINS:
        return without_error(value, TOO_SHORT)
    if np.ptp(residual) <= floor * min(1.0, len(a) / SLOWEST_DECAY):
        return Estimate(value, floor, start, float(a.size), True, (), replicas)

    error = _error(residual)
    samples = min(float(residual.var()) / error**2, float(a.size)) if error > 0 else float(a.size)
    failed = {TOO_SHORT: samples < FEWEST_SAMPLES * replicas, **_tests(residual)}
    problems = tuple(problem for problem, found in failed.items() if found)
    return Estimate(value, max(error, floor), start, samples, not problems, problems, replicas)


def _start(a: NDArray[np.float64], b: NDArray[np.float64]) -> int:
    """Twice the transient, since its tail hides in the noise, within a quarter to a half of the series."""
    quarter, half = -(-len(a) // 4), len(a) // 2
    if len(a) < FEWEST_BINS or not (np.isfinite(a).all() and np.isfinite(b).all()) or _is_lost(b[quarter:]):
        return min(quarter, half) if len(a) < FEWEST_BINS else half
    return min(max(quarter, 2 * transient_length(_linearised(a, b)[1])), half)


def _is_lost(denominator: NDArray[np.float64]) -> bool:
    """Whether, in some replica, an eighth of the series has the other sign or the mean is within 4 errors of zero."""
    blocks = block_means(denominator, min(8, len(denominator)))
    mean = blocks.mean(axis=0)
    error = blocks.std(axis=0) / np.sqrt(7)
    return bool(np.any(blocks * np.sign(mean) <= 0) or np.any(abs(mean) <= 4 * error))


def _linearised(a: NDArray[np.float64], b: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
    """The ratio r, and the series (a - r b) / mean(b), whose mean has the same error."""
    sign = np.sign(b.sum(axis=0))
    a, b = a * sign, b * sign
    value = float(a.sum() / b.sum())
    return value, (a - value * b) / b.mean()


def _error(residual: NDArray[np.float64]) -> float:
    curve = reblock_mean(block_means(residual, FEWEST_BINS))
    return float(curve.error[curve.blocks >= BLOCKS].max())


def _tests(residual: NDArray[np.float64]) -> dict[str, bool]:
    """Analysis of variance of the block means: a common slope, and the offsets of the replicas, against the rest."""
    blocks = block_means(residual, BLOCKS)
    replicas = blocks.shape[1]
    time = np.arange(BLOCKS)[:, None] - (BLOCKS - 1) / 2
    offsets = blocks.mean(axis=0)
    trend = time * (time * blocks).mean() / np.square(time).mean()
    freedom = blocks.size - replicas - 1
    noise = max(np.square(blocks - offsets - trend).sum() / freedom, 1e-200)
    slope = fdtrc(1, freedom, replicas * np.square(trend).sum() / noise)
    apart = fdtrc(replicas - 1, freedom, BLOCKS * offsets.var(ddof=1) / noise) if replicas > 1 else 1.0
    return {DRIFTING: slope < FALSE_ALARM, REPLICAS_DISAGREE: apart < FALSE_ALARM}
