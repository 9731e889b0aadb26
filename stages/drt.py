"""Build the distinct row table, to know the size of each space. Refuse an empty one, or more walkers than fit."""

from hpcguga import memory
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.pipeline.display import large_count
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.population.budget import bytes_needed
from hpcguga.states.state import State
from hpcguga.world import World


class DrtBuild(Stage):
    """Provides `spaces`, the table of each state."""

    name = "drt"
    provides = ("spaces",)

    def __init__(
        self, run: RunOptions, states: dict[str, State], hamiltonians: dict[str, Hamiltonian], world: World, log: Log
    ) -> None:
        self.spaces = {
            name: state.space(hamiltonians[name].basis, hamiltonians[name].split) for name, state in states.items()
        }
        for name, state in states.items():
            log.info(f"{name}: {state.describe()}: {large_count(state.space().size(state.irrep))} CSFs")
        share = sum(bytes_needed(run, state, self.spaces[name]) for name, state in states.items()) / world.size
        remedy = "Use fewer `walkers` or `replicas`, or more nodes."
        world.together(lambda: memory.require(share, "Each rank's share of the walkers", remedy, world.node.size))
