"""The memory that the walkers need."""

from typing import TYPE_CHECKING

import numpy as np

from hpcguga import memory
from hpcguga.population.rejected import window

if TYPE_CHECKING:
    from hpcguga.guga.drt import DistinctRowTable
    from hpcguga.pipeline.settings import RunOptions
    from hpcguga.states.state import State
    from hpcguga.world import World


def bytes_needed(run: "RunOptions", state: "State", space: "DistinctRowTable") -> float:
    """For the walkers and refused spawns of one state at the top of its ladder, over all ranks."""
    walkers = int(np.max(state.request.walkers or run.walkers))
    pools = run.replicas // 2 * min(walkers * window(walkers), sum(space.counts)) * (40 + 20 * state.width)
    return float(run.replicas * min(walkers, 1000 * sum(space.counts)) * (90 + 45 * state.width) + pools)


def check_memory(
    world: "World", run: "RunOptions", states: "dict[str, State]", spaces: "dict[str, DistinctRowTable]"
) -> None:
    """Refuse more walkers than the nodes can hold. Collective."""
    share = sum(bytes_needed(run, state, spaces[name]) for name, state in states.items()) / world.size
    remedy = "Use fewer `walkers` or `replicas`, or more nodes."
    world.together(lambda: memory.require(share, "Each rank's share of the walkers", remedy, world.node.size))
