"""`population.rejected` on a device. The rejected spawns are those that a `deposit` has left in their list."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.fciqmc import ONE
from hpcguga.fciqmc.initiator import FROM_INITIATOR
from hpcguga.gpu.kernels import sums
from hpcguga.gpu.kernels.sums import CROSSED, ON_TRIAL, REJECTED, SECOND
from hpcguga.gpu.model import Model
from hpcguga.gpu.replica import Replica
from hpcguga.gpu.vector import Vector, vector_of
from hpcguga.population.rejected import RejectionSums
from hpcguga.walkers.store import Store


class Pool(Vector):
    """Spawns onto a vector without CSFs, so that each CSF's sum is a newcomer."""

    def clear(self) -> None:
        self.clear_spawns()

    def add(self, spawns: NDArray[Any]) -> None:
        self.spawns.grow_to(self.arrived + len(spawns), keep=self.arrived)
        self.spawns.array[self.arrived : self.arrived + len(spawns)].fill(spawns)
        self.arrived += len(spawns)


class DeviceMeter:
    """As `RejectionMeter`."""

    def __init__(self, model: Model) -> None:
        self._model, self.pool, self._no_pool = model, Pool(model.program), Vector(model.program)
        self._trial: tuple[Store, Vector] | None = None

    def measure(
        self, stores: Any, replicas: list[Replica], trial: Store, energy: float, least: float, unit: float
    ) -> RejectionSums:
        """The `replicas` hold both the walkers and their spawns."""
        if not self._trial or self._trial[0] is not trial:
            self._trial = trial, vector_of(self._model.program, trial.entries())
        (one, other), on_device = replicas, self._trial[1]
        first = self._weigh(one, other, on_device, self._no_pool, energy, least)
        self._take_in(one, first[REJECTED])
        second = self._weigh(other, one, on_device, self.pool, energy, least)
        totals = [other.overlap(one, (unit, np.inf))[0], first[CROSSED] + second[CROSSED], *second[SECOND : SECOND + 4]]
        for replica, own in ((one, first), (other, second)):
            totals += [own[ON_TRIAL], replica.overlap(on_device, (ONE, np.inf))[0]]
        return RejectionSums(*totals)

    def _weigh(self, own: Replica, other: Replica, trial: Vector, pool: Vector, *heights: float) -> list[int]:
        work, tables = self._model.work, (own.table().spawns, other.table(), trial.table(), pool.table())
        own.program.launch(sums.weigh_rejected, own.arrived, self._model.tables, *tables, *heights, work.tally.clear())
        return work.totals()

    def _take_in(self, replica: Replica, rejected: int) -> None:
        pool, counts = self.pool, self._model.work.counts
        pool.spawns.grow_to(pool.arrived + rejected, keep=pool.arrived)
        room = pool.spawns.array[pool.arrived : pool.arrived + rejected]
        pool.program.launch(sums.pool_rejected, replica.arrived, replica.table().spawns, room, counts.clear())
        pool.arrived += rejected

    def pooled(self) -> NDArray[Any]:
        """The pool as spawns, which fill an empty one again."""
        self.pool.table()
        spawns = self.pool.spawns.array[: self.pool.arrived].download()
        return spawns[spawns["amplitude"] & FROM_INITIATOR != 0]
