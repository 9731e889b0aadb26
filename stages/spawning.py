"""Spawn along the off-diagonal elements of H, with real amplitudes and the initiator rule."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.random import stream
from hpcguga.excitation.heat_bath import GENERATORS, HeatBath, make_heat_bath
from hpcguga.fciqmc import time_step as ratios
from hpcguga.fciqmc.spawning import HEAVY, Rule, Spawner
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.options import choice, flag, number, option
from hpcguga.pipeline.epochs import ByEpoch
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.pipeline.sums import Sums
from hpcguga.states.state import State
from hpcguga.trial.function import Trial
from hpcguga.walkers.buffer import SpawnBuffer
from hpcguga.walkers.store import ONE, Store, store_of
from hpcguga.world import World

_PROBE_DRAWS, _MOST_PROBES, _PLENTY = 20_000, 200, 1_000_000
_WALKERS_PER_FAVOURED = 10  # with about one, the sign problem returns


@dataclass(frozen=True)
class SpawningOptions:
    """Amounts are in walkers."""

    initiator_threshold: float = option(
        3.0, number(0, 1e9), "Only a CSF with more walkers may spawn onto an empty one; 0 gives plain FCIQMC."
    )
    trial_initiators: bool = option(
        True, flag, "The trial function's leading CSFs, one for ten walkers, are initiators at any size."
    )
    spare_chains: bool = option(
        True, flag, "An open chain has no sign problem, so its lowest states need no initiator rule."
    )
    cutoff: float = option(0.4, number(0, 1), "A smaller spawn becomes this or nothing, without bias.")
    generator: str = option("heat-bath", choice(*GENERATORS), "How draws choose; the other two are the paper's.")


class InitiatorSpawning(Stage):
    """Provides `arrivals`, this step's spawns onto this rank by state and replica, and `draws`, their |H|/p.

    `unruled` are the states that walk without the initiator rule. In the `sign_free` ones, no two walkers need cancel.
    """

    name = "spawning"
    Options = SpawningOptions
    provides = ("arrivals", "draws", "unruled", "sign_free")

    def __init__(
        self,
        options: SpawningOptions,
        run: RunOptions,
        states: dict[str, State],
        hamiltonians: dict[str, Hamiltonian],
        time_steps: dict[str, float],
        world: World,
        schedule: Schedule,
        sums: Sums,
        log: Log,
    ) -> None:
        self._seed, self._hamiltonians, self._time_steps = run.seed, hamiltonians, time_steps
        self._world, self._schedule, self._favour = world, schedule, options.trial_initiators
        rule = Rule(0.0, 2.0 * round(options.cutoff * ONE / 2), round(options.initiator_threshold * ONE), HEAVY * ONE)
        self._rules = dict.fromkeys(states, rule)
        self.sign_free = {name for name, own in hamiltonians.items() if own.is_open_chain and not states[name].below}
        for name in states if options.spare_chains and rule.initiator else ():
            if name in self.sign_free:
                log.info(f"{name}: an open chain has no sign problem, so it walks without the initiator rule")
                self._rules[name] = rule._replace(initiator=0)
        self.unruled = {name for name, own in self._rules.items() if not own.initiator}
        self._mail, self.draws = SpawnBuffer(world, next(iter(states.values())).width), self
        self.arrivals: dict[str, list[NDArray[Any]]] = {}
        self._ratios = {name: sums.reserve(ratios.BINS) for name in states}
        self._weights: dict[Hamiltonian, HeatBath] = {}
        for name, own in hamiltonians.items():
            if own not in self._weights:
                make = partial(make_heat_bath, own.tables, states[name].system.typical_electrons, options.generator)
                self._weights[own] = world.once_per_node(make)

    def connect(self, walkers: dict[str, list[Store]], trials: dict[str, Trial]) -> None:
        self._trials, self._favoured = trials, ByEpoch(self._schedule, self._leading)
        self._spawners = {
            name: [Spawner(own.tables, self._weights[own], store) for store in walkers[name]]
            for name, own in self._hamiltonians.items()
        }
        first = next(iter(self._spawners))
        self._spawners[first][0].rehearse(self._rules[first], self._mail)
        self._mail.seal()
        self._mail.seal()
        self._mail.deliver()

    def step(self) -> None:
        for name in self._schedule.active:
            if self._favour and name not in self._favoured:
                for spawner in self._spawners[name]:
                    spawner.favour(self._favoured[name])
            rule, step = self._rules[name]._replace(tau=self._time_steps[name]), self._schedule.clocks[name].steps
            for replica, spawner in enumerate(self._spawners[name]):
                spawner.spawn(
                    rule, stream(self._seed, name, replica, "spawn", step=step), self._mail, self._ratios[name].local
                )
                self._mail.seal()
        parcels = iter(self._mail.deliver())
        self.arrivals.clear()
        self.arrivals.update({name: [next(parcels) for _ in self._spawners[name]] for name in self._schedule.active})

    def _leading(self, name: str) -> Store:
        """Only a new epoch brings another trial function, or another number of walkers."""
        return store_of(self._trials[name].vector[: self._schedule.clocks[name].walkers // _WALKERS_PER_FAVOURED])

    def last_step(self, state: str) -> NDArray[np.int64]:
        return self._ratios[state].total

    def probe(self, state: str) -> NDArray[np.int64]:
        """The histogram of draws from the walkers as they are, with nothing spawned. Collective."""
        clock, spawner = self._schedule.clocks[state], self._spawners[state][0]
        rule = self._rules[state]._replace(heavy=2**62, thinning=(clock.walkers // _PLENTY).bit_length())
        counts = np.zeros(ratios.BINS, np.int64)
        for repeat in range(min(_MOST_PROBES, 1 + _PROBE_DRAWS // clock.walkers)):
            spawner.spawn(rule, stream(self._seed, state, repeat, "probe", step=clock.steps), self._mail, counts)
        return self._world.sum(counts)
