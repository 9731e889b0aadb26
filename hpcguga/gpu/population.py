"""The `Population` whose walkers stay on a GPU."""

import gc
from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from hpcguga.excitation.heat_bath import HeatBath
from hpcguga.fciqmc.spawning import SpawnRule
from hpcguga.gpu import choice, self_check
from hpcguga.gpu.device import Device
from hpcguga.gpu.exchange import can_be_direct, exchange
from hpcguga.gpu.model import Model, Workspace
from hpcguga.gpu.rejected import DeviceMeter
from hpcguga.gpu.replica import Replica
from hpcguga.hamiltonian.arrangement import Hamiltonian
from hpcguga.population.population import Population
from hpcguga.population.rejected import RejectionMeter
from hpcguga.walkers.store import Store, store_of


class HostCopy:
    """Stands for a replica's `Store`, to read. The copy is made only for what the device cannot answer."""

    def __init__(self, replica: Replica) -> None:
        self.replica, self.width = replica, replica.width
        self.put, self.entries, self.amplitudes = replica.put, replica.entries, replica.amplitudes
        self.copy: Store | None = None

    def __getattr__(self, name: str) -> Any:
        if self.copy is None:
            self.copy = store_of(self.entries())
        return getattr(self.copy, name)


class DevicePopulation(Population):
    """Its `stores` are host copies, and its `arrivals` the replicas themselves."""

    def __post_init__(self) -> None:
        super().__post_init__()
        gc.collect()  # an earlier walk of a CASSCF or a scan may still hold the card's memory
        self.device: Device = self.world.together(lambda: choice.device_of(self.world.node.rank))
        self._sharers = self.world.node.allgather(self.device.identity).count(self.device.identity)
        self._is_direct = can_be_direct(self.world, self.device) and self.run.gpu_direct
        self._work = Workspace(self.device, next(iter(self.states.values())).width)
        self._models: dict[str, Model] = {}
        self._replicas: dict[str, list[Replica]] = {}
        self._checked: set[Hamiltonian] = set()

    def describe(self) -> str:
        path = "from device to device" if self._is_direct else "through the host"
        return f"The walkers are on the {self.device.name}" + f", and spawns go {path}" * (self.world.size > 1)

    def empty_stores(self, name: str, heat_bath: HeatBath) -> list[Store]:
        world, hamiltonian, trial = self.world, self.hamiltonians[name], self.trials[name]
        given = hamiltonian.tables, heat_bath, self.states[name].electrons, trial
        self._models[name] = model = world.together(lambda: Model(self._work, *given))
        if hamiltonian not in self._checked and self.device is not choice.twin():
            twin = world.together(lambda: Model(Workspace(choice.twin(), self._work.width), *given))
            self_check.compare(world, model, twin, trial, self._is_direct)
            self._checked.add(hamiltonian)
        # Only now are the tables there, and has the driver taken the room for its threads' scratch.
        share = sum(choice.bytes_needed(self.run, state) for state in self.states.values()) / world.size
        share -= sum(replica.slots.array.nbytes for own in self._replicas.values() for replica in own)
        world.together(lambda: choice.require(self.device, share, "Each rank's share of the walkers", self._sharers))
        self._replicas[name] = [Replica(model) for _ in range(self.run.replicas)]
        return [cast(Store, HostCopy(replica)) for replica in self._replicas[name]]

    def device_has_room(self, walkers: Mapping[str, int]) -> bool:
        more = 0.0
        for name, count in walkers.items():
            needed = partial(choice.bytes_needed, self.run, self.states[name])
            more += needed(count) - needed(self.schedule.clocks[name].walkers)
        return not self.world.sum(more / self.world.size > self.device.available_bytes() / self._sharers)

    def _prepare(self, name: str, heat_bath: HeatBath) -> None:
        """`empty_stores` has done all."""

    def force_initiators(self, name: str, csfs: Store) -> None:
        self._models[name].force_initiators(csfs.entries())

    def spawn(self, rules: Mapping[str, SpawnRule]) -> None:
        for name, rule in rules.items():
            self._models[name].follow(self.trials[name])
            for n, replica in enumerate(self._replicas[name]):
                self.ratios[name].local += replica.spawn(rule, self._key(name, n, "spawn"))
                exchange(self.world, replica, self._is_direct)
        self.arrivals = {name: cast(Any, self._replicas[name]) for name in rules}

    def annihilate(self, name: str, tau: float, energy: float) -> list[tuple[int, int]]:
        for store in self.stores[name]:
            cast(HostCopy, store).copy = None
        replicas = enumerate(zip(self._replicas[name], self.controls[name].shifts, strict=True))
        return [own.annihilate(tau, shift, energy, self._key(name, n, "settle")) for n, (own, shift) in replicas]

    def project(self, name: str, sums: NDArray[np.int64]) -> None:
        sums[:] = [replica.project() for replica in self._replicas[name]]

    def rejection_meter(self, name: str) -> RejectionMeter:
        return cast(RejectionMeter, DeviceMeter(self._models[name]))

    def overlap(self, name: str, one: int, other: int, unit: float) -> int:
        return self._replicas[name][other].overlap(self._replicas[name][one], (unit, np.inf))[0]

    def _remove(
        self, lower: Store, upper: Store, factor: float, units: tuple[float, float], key: np.uint64
    ) -> tuple[int, int]:
        return cast(HostCopy, upper).replica.overlap(cast(HostCopy, lower).replica, units, factor, key)

    def _probe(self, name: str, rule: SpawnRule, key: np.uint64, counts: NDArray[np.int64]) -> None:
        counts += self._replicas[name][0].spawn(rule, key)
