"""Build the distinct row table, to know the size of each space and to refuse an empty one."""

from typing import Any

from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.pipeline.display import large_count
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.stage import Stage
from hpcguga.states.state import State


class DrtBuild(Stage):
    """Provides `spaces`, the table of each state."""

    name = "drt"
    provides = ("spaces",)

    def __init__(self, states: dict[str, State], hamiltonians: dict[str, Hamiltonian], log: Log) -> None:
        self.spaces = {name: state.space(hamiltonians[name].basis) for name, state in states.items()}
        for name, state in states.items():
            log.info(f"{name}: {state.describe()}: {large_count(self.spaces[name].size(state.irrep))} CSFs")

    def connect(self, trials: dict[str, Any]) -> None:
        self._trials = trials

    def report(self, state: str) -> dict[str, Any]:
        return {"csfs": self.spaces[state].counts[self._trials[state].irrep]}
