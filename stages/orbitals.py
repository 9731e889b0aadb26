"""Put each state into the orbitals that it will walk in: ordered, and perhaps rotated, so that it is compact."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcguga.errors import InputError
from hpcguga.hamiltonian.arrangement import Hamiltonian, arranged
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.orbitals.choice import choose_basis
from hpcguga.orbitals.optimisation import Optimisation, Optimum
from hpcguga.pipeline.display import describe_order
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.states.inheritance import ancestor, kind_of
from hpcguga.states.loading import families
from hpcguga.states.state import State
from hpcguga.world import World

_SMALL_SPACE = 2000  # CSFs: the trial function holds them all


class OrbitalChoice(Stage):
    """Provides `hamiltonians` and `orbital_orders`, by state. Walkers keep their basis, also through `start_from`."""

    name = "orbitals"
    provides = ("hamiltonians", "orbital_orders")

    def __init__(
        self,
        run: RunOptions,
        states: dict[str, State],
        world: World,
        directory: Path,
        saved: dict[str, Any],
        inherited: dict[str, Any],
        log: Log,
    ) -> None:
        self._run, self._states, self._world, self._log = run, states, world, log
        self._made: dict[tuple[str, str], Hamiltonian] = {}  # by the integrals and the basis
        self._optima: list[tuple[State, Optimum]] = []
        bases: dict[str, OrbitalBasis] = {}
        for family in sorted(families(states), key=lambda family: family[0].two_s):
            lowest = family[0]
            basis = _kept_basis(family, saved, inherited, directory) or lowest.given_basis
            basis = basis or self._choose(family)
            bases |= {state.name: basis for state in family}
            if basis.key:
                log.info(f"{', '.join(state.name for state in family)}: {_described(lowest, basis)}")
        used = {(state.system.digest, bases[name].key) for name, state in states.items()}
        for unused in sorted(self._made.keys() - used):
            world.free(self._made.pop(unused))
        self.hamiltonians = {name: self._hamiltonian(state, bases[name]) for name, state in states.items()}
        self.orbital_orders = {name: state.numbers(bases[name]) for name, state in states.items()}

    def _choose(self, family: list[State]) -> OrbitalBasis:
        """Orbitals that are optimised for the lowest state alone would not suit those above it."""
        state = family[0]
        plain = self._hamiltonian(state, OrbitalBasis.plain(state.orbitals))
        if state.space().size(state.irrep) <= _SMALL_SPACE:
            return plain.basis
        if not state.may_optimise or len(family) > 1:
            return choose_basis(self._world, state, plain)
        walkers = int(np.max(state.request.walkers or self._run.walkers))
        ladder = [(other.two_s, found.energy, found) for other, found in self._optima if _may_share(state, other)]
        lower_spin = min(ladder, key=lambda rung: rung[:2])[2] if ladder else None
        with self._world.alone() as alone:
            found = Optimisation(self._world, alone, state, plain, walkers, self._log).run(lower_spin)
        self._optima.append((state, found))
        return found.basis

    def _hamiltonian(self, state: State, basis: OrbitalBasis) -> Hamiltonian:
        if (key := (state.system.digest, basis.key)) not in self._made:
            self._made[key] = self._world.once_per_node(partial(arranged, state.system.integrals, basis))
        return self._made[key]

    def save(self, state: str) -> dict[str, Any]:
        return self.hamiltonians[state].basis.save() | {"kind": _kind(self._states[state])}

    def report(self, state: str) -> dict[str, Any]:
        relaxed = self.hamiltonians[state].basis.rotation is not None
        return {"orbital_order": self.orbital_orders[state], "orbitals_relaxed": relaxed}


def _may_share(state: State, other: State) -> bool:
    alike = (state.system.digest, state.electrons) == (other.system.digest, other.electrons)
    return alike and other.two_s < state.two_s


def _kind(state: State) -> dict[str, Any]:
    """A rotation suits only orbitals with the same labels."""
    return kind_of(state, state.irrep) | {"labels": state.system.integrals.irreps.tolist()}


def _kept_basis(
    family: list[State], saved: dict[str, Any], inherited: dict[str, Any], directory: Path
) -> OrbitalBasis | None:
    """That of the checkpoint or of `start_from`. Raises InputError if the config now asks for another."""
    lowest = family[0]
    kept = [OrbitalBasis.restored(saved[state.name]) for state in family if state.name in saved]
    if source := ancestor(lowest.name, _kind(lowest), inherited):
        kept = kept or [OrbitalBasis.restored(inherited[source])]
    where = f"the checkpoint in {directory}" if saved else "`start_from`"
    remedy = "start over with --fresh" if saved else "leave `start_from` out"
    for basis in kept:
        if len(family) > 1 and basis.mixes(lowest.system.integrals.irreps):
            raise InputError(
                f"state '{lowest.name}': in {where}, its orbitals mix irreps, so no state above it can be told to have "
                f"its irrep. Leave '{family[-1].name}' out, or {remedy}."
            )
        if basis.key != (lowest.given_basis or kept[0]).key or (basis.rotation is not None and not lowest.may_relax):
            raise InputError(
                f"state '{lowest.name}': in {where}, {_described(lowest, basis)}. `orbital_order`, `relax_orbitals` "
                f"or a `reference` now asks for others. Undo that, or {remedy}."
            )
    return kept[0] if kept else None


def _described(state: State, basis: OrbitalBasis) -> str:
    return describe_order(state.numbers(basis), basis.rotation is not None)
