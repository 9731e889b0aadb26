"""The occupied CSFs that a given one is coupled to, found by looking through all that are occupied.

In a large space the walkers hold few of a CSF's partners, so nearly every drawn one is empty. Testing an occupied CSF
takes a hundredth of the time of a draw. Each CSF becomes a *seeker* with a probability in proportion to its size, or
surely if it is heavy. All ranks get the seekers, and look through their own lighter CSFs for them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.bits import from_lowest, lowest, up_to, without_lowest
from hpcguga.compiler.jit import inline, kernel
from hpcguga.compiler.native import Bits
from hpcguga.compiler.random import mix, uniform
from hpcguga.guga.csf import bare, csf_hash, hi_of, lo_of
from hpcguga.guga.elements import electrons_moved

if TYPE_CHECKING:
    from hpcguga.world import World

_ROUND = 1 << 16  # pairs at a time


class Seekers(NamedTuple):
    csfs: NDArray[Any]
    amplitudes: NDArray[np.float64]
    probabilities: NDArray[np.float64]


def choose_seekers(
    world: "World", csfs: NDArray[Any], amplitudes: NDArray[np.float64], sure_size: float, key: np.uint64
) -> Seekers:
    """Those of all ranks, each with the probability min(1, size / `sure_size`). Collective."""
    probabilities = np.minimum(1.0, np.abs(amplitudes).sum(axis=1) / sure_size)
    _draw_lots(csfs, key, lots := np.empty(len(csfs)))
    chosen = lots < probabilities
    parts = world.comm.allgather((csfs[chosen], amplitudes[chosen], probabilities[chosen]))
    csfs, amplitudes, probabilities = map(np.concatenate, zip(*parts, strict=True))
    return Seekers(bare(csfs), amplitudes, probabilities)


def neighbours(
    seekers: Seekers, csfs: NDArray[Any], sizes: NDArray[np.float64]
) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The places of a seeker and of a CSF that is no heavier and may be coupled to it, for all such pairs."""
    order = np.argsort(sizes)
    rising, ends = csfs.take(order), np.searchsorted(sizes[order], np.abs(seekers.amplitudes).sum(axis=1), "right")
    pairs, done = np.empty((_ROUND + len(csfs), 2), np.int64), 0
    while done < len(ends):
        done, filled = _look_through(seekers.csfs, ends, rising, done, pairs)
        yield pairs[:filled, 0].copy(), order[pairs[:filled, 1]]


@kernel
def _draw_lots(csfs: NDArray[Any], key: np.uint64, lots: NDArray[np.float64]) -> None:
    for n in range(len(csfs)):
        lots[n] = uniform(mix(csf_hash(lo_of(csfs[n]), hi_of(csfs[n])) ^ key))


@kernel
def _look_through(seekers: NDArray, ends: NDArray, csfs: NDArray, start: int, pairs: NDArray) -> tuple[int, int]:
    """Returns the seeker to go on at, and the number of pairs."""
    filled = 0
    for n in range(start, len(seekers)):
        if filled + ends[n] > len(pairs):
            return n, filled
        lo, hi = lo_of(seekers[n]), hi_of(seekers[n])
        for k in range(ends[n]):
            bra_lo, bra_hi = lo_of(csfs[k]), hi_of(csfs[k])
            moved = electrons_moved(bra_lo, bra_hi, lo, hi)
            if moved <= 2:
                pairs[filled, 0], pairs[filled, 1] = n, k
                filled += moved < 2 or _agree_outside(bra_lo, bra_hi, lo, hi)
    return len(seekers), filled


@inline
def _agree_outside(bra_lo: Bits, bra_hi: Bits, lo: Bits, hi: Bits) -> bool:
    """A double recouples only the open shells between the first and the last orbital whose occupation it changes."""
    changed = last = (lo | hi) ^ (bra_lo | bra_hi) | (lo & hi) ^ (bra_lo & bra_hi)
    while without_lowest(last):
        last = without_lowest(last)
    span = from_lowest(changed) & up_to(lo, lowest(last))
    return not (lo ^ bra_lo) & ~span
