"""The one object that the stages of a step share: every replica of every state, and the spawns between them.

Stages change the walkers through its methods alone, so they need not know where the walkers are held.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.random import stream
from hpcguga.excitation.heat_bath import HeatBath
from hpcguga.excitation.sieve import Sieve
from hpcguga.fciqmc import time_step
from hpcguga.fciqmc.spawning import SpawnRule
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.settings import RunOptions
from hpcguga.pipeline.sums import Slots, Sums
from hpcguga.population.annihilator import Annihilator
from hpcguga.population.rejected import RejectionMeter
from hpcguga.population.sifting import Sifter
from hpcguga.population.spawner import Spawner
from hpcguga.states.state import State
from hpcguga.trial.function import Trial
from hpcguga.trial.projection import Projector
from hpcguga.walkers.buffer import SpawnBuffer
from hpcguga.walkers.overlap import overlap, product_unit, remove
from hpcguga.walkers.store import Store
from hpcguga.world import World

_PROBE = SpawnRule(tau=0.0, cutoff=0.0, initiator_threshold=0, heavy=2**62)
_PROBE_ATTEMPTS, _MOST_PROBES, _PLENTY = 20_000, 200, 1_000_000


@dataclass
class Control:
    """One state's numbers, the same on all ranks. The lists are by replica."""

    shifts: list[float]
    populations: list[float]
    occupied: list[int]
    ceiling: float = 0.0  # a population above it has run away
    walker_steps: float = 0.0


@dataclass(eq=False)
class Population:
    """The walkers, with what the set-up made for them. The dicts are by state, and their lists by replica."""

    world: World
    run: RunOptions
    schedule: Schedule
    sums: Sums
    states: dict[str, State]
    hamiltonians: dict[str, Hamiltonian]
    trials: dict[str, Trial]

    def __post_init__(self) -> None:
        self._buffer = SpawnBuffer(self.world, next(iter(self.states.values())).width)
        self._spawners: dict[str, list[Spawner]] = {}
        self._sifters: dict[str, Sifter] = {}
        self._annihilators: dict[str, list[Annihilator]] = {}
        self._projectors: dict[str, list[Projector]] = {}
        self.stores: dict[str, list[Store]] = {}
        self.controls: dict[str, Control] = {}
        self.arrivals: dict[str, list[NDArray[Any]]] = {}  # this step's spawns onto this rank
        self.ratios: dict[str, Slots] = {}  # this step's histogram of |H|/p_gen
        self.spawn_sizes = {name: [0.0, 0.0] for name in self.states}  # for `attempt_rate`; 0 if not known
        self.diverged: set[str] = set()
        # Each says whether, in this step of a state, a stage will look at attempts that the initiator rule rejects.
        self.need_all_attempts: list[Callable[[str], bool]] = []

    def empty_stores(self, name: str, heat_bath: HeatBath) -> list[Store]:
        """One for each replica, to `put` the first walkers in. Collective."""
        return [Store(self.states[name].width) for _ in range(self.run.replicas)]

    def add(self, name: str, heat_bath: HeatBath, stores: list[Store], control: Control) -> None:
        """Take in a state with its first walkers. Collective."""
        self.stores[name], self.controls[name] = stores, control
        self.ratios[name] = self.sums.reserve(time_step.BINS)
        self._prepare(name, heat_bath)

    def _prepare(self, name: str, heat_bath: HeatBath) -> None:
        tables, stores = self.hamiltonians[name].tables, self.stores[name]
        self._spawners[name] = [Spawner(tables, heat_bath, store) for store in stores]
        self._sifters[name] = Sifter(self.world, tables.space, stores, self.ratios[name])
        self._annihilators[name] = [Annihilator(tables, store) for store in stores]
        self._projectors[name] = [Projector(tables, store, self.trials[name]) for store in stores]
        # A step on nothing loads the kernels, so that the first real step takes no longer than the others.
        nothing = Store(stores[0].width)
        for _ in range(2):
            Spawner(tables, heat_bath, nothing).spawn(_PROBE, np.uint64(0), self._buffer, self.ratios[name].local)
            self._buffer.seal()
        Annihilator(tables, nothing).annihilate(self._buffer.deliver()[0], 0.0, 0.0, 0.0, np.uint64(0))

    def device_has_room(self, walkers: Mapping[str, int]) -> bool:
        """Whether these states can grow to so many walkers, as far as memory other than the host's goes. Collective."""
        return True

    def force_initiators(self, name: str, csfs: Store) -> None:
        for spawner in self._spawners[name]:
            spawner.force_initiators(csfs)

    def spawn(self, rules: Mapping[str, SpawnRule]) -> None:
        """Spawn from these states, and bring all spawns to their ranks in one exchange. Collective."""
        sieves = {name: self._sieves(name, rule) for name, rule in rules.items()}
        for name, rule in rules.items():
            for replica, (spawner, sieve) in enumerate(zip(self._spawners[name], sieves[name], strict=True)):
                spawner.spawn(rule, self._key(name, replica, "spawn"), self._buffer, self.ratios[name].local, sieve)
                self._buffer.seal()
        delivered = iter(self._buffer.deliver())
        self.arrivals = {name: [next(delivered) for _ in self.stores[name]] for name in rules}

    def _sieves(self, name: str, rule: SpawnRule) -> Iterable[Sieve]:
        is_allowed = bool(rule.initiator_threshold) and not any(needs(name) for needs in self.need_all_attempts)
        return self._sifters[name].sieves(max(self.controls[name].occupied), is_allowed)

    def annihilate(self, name: str, tau: float, energy: float) -> list[tuple[int, int]]:
        """Annihilation and death. Returns this rank's sum of |amplitude| and its occupied CSFs, for each replica."""
        replicas = zip(self._annihilators[name], self.arrivals[name], self.controls[name].shifts, strict=True)
        return [
            annihilator.annihilate(spawns, tau, shift, energy, self._key(name, replica, "settle"))
            for replica, (annihilator, spawns, shift) in enumerate(replicas)
        ]

    def project(self, name: str, sums: NDArray[np.int64]) -> None:
        """Write this rank's part of the SUMS of `trial.projection`, by replica. Call it after every step."""
        for projector, own in zip(self._projectors[name], sums, strict=True):
            projector.measure(self.trials[name], own)

    def rejection_meter(self, name: str) -> RejectionMeter:
        """For one pair of replicas, with an empty pool."""
        return RejectionMeter(self.hamiltonians[name].tables, self.states[name].width)

    def overlap(self, name: str, one: int, other: int, unit: float) -> int:
        """This rank's part of the overlap of two replicas, in this unit of a product of amplitudes."""
        return overlap(self.stores[name][one].entries(), self.stores[name][other], unit)

    def remove_lower(self, name: str, replica: int, n: int, factor: float) -> tuple[int, int]:
        """Between spawning and annihilation, add −factor times the n-th state below on the occupied CSFs.

        Returns this rank's parts of ⟨lower|state⟩ and of ⟨lower|lower⟩, each in its `product_unit`.
        """
        lower = self.states[name].below[n]
        size, lower_size = (self.controls[state].populations[replica] for state in (name, lower))
        units = product_unit(lower_size, size), product_unit(lower_size, lower_size)
        key = stream(self.run.seed, name, replica, n, "orthogonality", step=self.schedule.clocks[name].steps)
        return self._remove(self.stores[lower][replica], self.stores[name][replica], factor, units, key)

    def _remove(
        self, lower: Store, upper: Store, factor: float, units: tuple[float, float], key: np.uint64
    ) -> tuple[int, int]:
        return remove(lower.table, upper.table, factor, units, key)

    def probe(self, name: str) -> NDArray[np.int64]:
        """The histogram of attempts from the walkers as they are, the heavy too, with nothing spawned. Collective."""
        walkers, counts = self.schedule.clocks[name].walkers, np.zeros(time_step.BINS, np.int64)
        present = self.controls[name].populations[0]  # far below the target if they come from a smaller run
        rule = _PROBE._replace(rate=_PLENTY / max(_PLENTY, present))
        for repeat in range(min(_MOST_PROBES, 1 + _PROBE_ATTEMPTS // walkers)):
            self._probe(name, rule, self._key(name, repeat, "probe"), counts)
        return self.world.sum(counts)

    def _probe(self, name: str, rule: SpawnRule, key: np.uint64, counts: NDArray[np.int64]) -> None:
        self._spawners[name][0].spawn(rule, key, self._buffer, counts)

    def free_spawns(self) -> None:
        """Between steps: make way for the copy of the walkers that a checkpoint needs."""
        self.arrivals = {}
        self._buffer.release()

    def _key(self, name: str, replica: int, purpose: str) -> np.uint64:
        return stream(self.run.seed, name, replica, purpose, step=self.schedule.clocks[name].steps)
