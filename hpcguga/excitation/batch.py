"""A batch of draws on its way through the passes of `draws`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.vectors import aligned_zeros
from hpcguga.excitation.branching import Group, make_group
from hpcguga.excitation.heat_bath import TOTALS
from hpcguga.excitation.lottery import Sums, make_sums
from hpcguga.guga.csf import record_dtype
from hpcguga.guga.memo import MOST_BRAS

BATCH = 256
# The random numbers of a draw, by counter. Tries at a pair go on from the last. SPARE is for the caller.
SECOND_CHOICE, COUPLING, SPARE, FIRST_CHOICE = range(1, 5)


class Batch(NamedTuple):
    """The caller sets each draw's ket, TOTALS and random `key`. It gets the bra, `value` (0 if it failed), `chance`.

    The arrays after `draws` list the numbers of the draws that a pass has to work on.
    """

    draws: NDArray[Any]
    doubles: NDArray[np.uint32]
    singles: NDArray[np.uint32]
    flips: NDArray[np.uint32]
    long_doubles: NDArray[np.uint32]
    pending: NDArray[np.uint32]
    group: Group
    sums: Sums


def make_batch(width: int) -> Batch:
    result = (("key", "u8"), ("value", "f8"), ("chance", "f8"), ("p", "u2"), ("q", "u2"), ("parity", "u4"))
    double = (("place", "u8"), ("rest", "u8"), ("singlet", "f8"), ("triplet", "f8"), ("pattern", "i8"))
    # `masks` is two sets of orbitals: a double's sources and the full ones among them; later its ends and active ones.
    sets = (("masks", record_dtype(width)), ("bra", record_dtype(width)))
    draws = aligned_zeros(BATCH, record_dtype(width, *TOTALS, *result, *double, *sets))
    doubles, singles, flips, long_doubles, pending = np.zeros((5, BATCH), np.uint32)
    return Batch(
        draws, doubles, singles, flips, long_doubles, pending, make_group(width), make_sums(max(64 * width, MOST_BRAS))
    )
