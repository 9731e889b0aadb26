"""The memory that the walkers need."""

import numpy as np

from hpcguga.guga.drt import DistinctRowTable
from hpcguga.pipeline.settings import RunOptions
from hpcguga.population.rejected import window
from hpcguga.states.state import State


def bytes_needed(run: RunOptions, state: State, space: DistinctRowTable, walkers: int | None = None) -> float:
    """For the walkers and refused spawns of one state, over all ranks; by default at the top of its ladder."""
    walkers = walkers or int(np.max(state.request.walkers or run.walkers))
    rejected = (
        walkers * window(walkers, bool(run.accuracy)) / 2
    )  # distinct CSFs, as measured on N2 and a Hubbard lattice
    if run.device == "gpu":  # the host holds only the copy that a checkpoint takes
        return float((run.replicas * walkers + run.replicas // 2 * rejected) * (8 + 16 * state.width))
    pools = run.replicas // 2 * min(rejected, sum(space.counts)) * (35 + 20 * state.width)
    return float(run.replicas * min(walkers, 1000 * sum(space.counts)) * (75 + 45 * state.width) + pools)
