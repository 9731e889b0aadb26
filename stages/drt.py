"""Stage 2: build the distinct row table, to know the size of each space and to refuse an empty one."""

from decimal import Decimal
from typing import Any

from hpcguga.errors import InputError
from hpcguga.guga.drt import DistinctRowTable
from hpcguga.hamiltonian.state import State
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.stage import Stage


class DrtBuild(Stage):
    """Provides `spaces`, the table of each state."""

    name = "drt"
    provides = ("spaces",)

    def __init__(self, states: dict[str, State], log: Log) -> None:
        self.spaces = {
            name: DistinctRowTable(state.system.integrals.irreps, state.electrons, state.two_s)
            for name, state in states.items()
        }
        for name, state in states.items():
            counts = self.spaces[name].counts
            size = sum(counts) if state.irrep is None else counts[state.irrep]
            irrep = "all irreps" if state.irrep is None else f"irrep {state.label(state.irrep)}"
            what = f"{state.electrons} active electrons with multiplicity {state.two_s + 1} in {irrep}"
            if size == 0:
                possible = ", ".join(state.label(irrep) for irrep, count in enumerate(counts) if count)
                raise InputError(f"state '{name}': no CSF has {what}. Give `irrep` in a [[state]], one of {possible}.")
            if size <= state.excitation:
                raise InputError(f"state '{name}': only {size} CSFs have {what}. Give an `excitation` below {size}.")
            log.info(f"{name}: {what}: {f'{size:,}' if size < 10**12 else format(Decimal(size), '.3e')} CSFs")

    def connect(self, trials: dict[str, Any]) -> None:
        self._trials = trials

    def report(self, state: str) -> dict[str, Any]:
        return {"csfs": self.spaces[state].counts[self._trials[state].irrep]}
