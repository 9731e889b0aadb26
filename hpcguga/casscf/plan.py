"""Which states share optimised orbitals, where these are kept, and how the run's states then name them."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcguga.errors import InputError
from hpcguga.integrals.molecule.options import ActiveSpaceOptions, MoleculeOptions
from hpcguga.integrals.system import System
from hpcguga.options import suggestion
from hpcguga.pipeline.config import Config
from hpcguga.states.requests import StateOptions
from hpcguga.states.state import State


@dataclass(frozen=True, eq=False)
class Task:
    """One set of orbitals."""

    system: System
    molecule: MoleculeOptions
    weights: dict[str, float]  # of the states that it is optimised for; they sum to 1
    requests: tuple[StateOptions, ...]  # of those states, and of any below them
    users: tuple[str, ...]  # the states that then walk in it
    folder: Path
    file: Path  # of the converged orbitals

    @property
    def title(self) -> str:
        return f"CASSCF of {', '.join(self.weights)}"

    def optimised(self) -> MoleculeOptions:
        """The molecule in the converged orbitals."""
        closed, count = self.system.frozen, self.system.integrals.orbitals
        space = ActiveSpaceOptions(self.system.typical_electrons, indices=tuple(range(closed + 1, closed + count + 1)))
        group = self.molecule.point_group if len(self.system.irrep_names) > 1 else "none"
        unused: dict[str, Any] = dict.fromkeys(("casscf", "follow", "occupations"))
        return replace(
            self.molecule,
            orbitals_from=str(self.file),
            active_space=space,
            point_group=group,
            multiplicity=self.system.two_s + 1,
            **unused,
        )


def listed(config: Config, states: dict[str, State]) -> dict[str, State]:
    """Without the lower states that were added."""
    return dict(list(states.items())[: max(1, len(config.lists["state"]))])


def check_sources(config: Config) -> None:
    """Refuse what has no orbitals to optimise."""
    for request in config.lists["state"] or (StateOptions(),):
        source = request.system(config.tables["system"])
        if not source.molecule or not source.molecule.active_space:
            raise InputError(f"{config.name}: [casscf] needs a molecule with an `active_space`, for every state.")
        if source.gas:
            raise InputError(
                f"{config.name}: [casscf] does not turn the groups of `gas` into each other. "
                "Optimise without `gas`, and give those orbitals to a second run by `orbitals_from`."
            )
        if source.frozen_core:
            raise InputError(
                f"{config.name}: [casscf] optimises all closed orbitals. "
                "Leave `frozen_core` out, and keep those orbitals out of the `active_space`."
            )


def tasks(config: Config, states: dict[str, State]) -> list[Task]:
    """An average is over the states of one molecule."""
    average, wanted = config.tables["casscf"].average, listed(config, states)
    given = average if isinstance(average, dict) else dict.fromkeys(wanted, 1.0)
    for name in given.keys() - wanted.keys():
        raise InputError(f"{config.name}: [casscf] average: there is no state '{name}'. {suggestion(name, wanted)}")
    if average is False and len(wanted) > 1:
        _check_nothing_is_shared(config)
    groups: dict[str, list[str]] = {}
    for name, state in wanted.items():
        groups.setdefault(name if average is False else state.system.digest, []).append(name)
    found = []
    for names in groups.values():
        weights = {name: given[name] for name in names if given.get(name)}
        if not weights:
            raise InputError(
                f"{config.name}: [casscf] average gives no weight to the molecule of '{names[0]}'. Add one."
            )
        total = sum(weights.values())
        found.append(_task(config, states, {name: weight / total for name, weight in weights.items()}, tuple(names)))
    return found


def _check_nothing_is_shared(config: Config) -> None:
    """Before the work, since the run itself could tell only once the orbitals are made."""
    for table, key in (("rdm", "transitions"), ("spin_model", "enabled")):
        if getattr(config.tables.get(table), key, False):
            raise InputError(
                f"{config.name}: [{table}] {key} needs states in the same orbitals. Give [casscf] average = true."
            )


def _task(config: Config, states: dict[str, State], weights: dict[str, float], users: tuple[str, ...]) -> Task:
    """Its folder is named by what is optimised, and its file by how well, so a tighter tolerance goes on from there."""
    first, options = states[users[0]], config.tables["casscf"]
    molecule = first.request.system(config.tables["system"]).molecule
    assert molecule
    walking = [states[name] for name in dict.fromkeys(n for name in weights for n in (*states[name].below, name))]
    walking.sort(key=lambda state: state.name)
    kinds = [(s.name, weights.get(s.name), s.electrons, s.two_s, s.irrep, s.excitation, s.named_by) for s in walking]
    folder = config.directory / "integrals" / f"casscf-{_short_hash([first.system.digest, kinds])}"
    file = folder / f"orbitals-{_short_hash([options.tolerance, options.walkers])}.h5"
    requests = tuple(state.completed_request() for state in walking)
    return Task(first.system, molecule, weights, requests, users, folder, file)


def _short_hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
