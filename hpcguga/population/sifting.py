"""When a state's attempts go through a sieve (`excitation.sieve`). That decides the time of a step and nothing else."""

from collections.abc import Iterable

import numpy as np

from hpcguga.excitation.sieve import CSFS_PER_WORD, NO_SIEVE, Sieve, mark_occupied
from hpcguga.guga.space import CsfSpace
from hpcguga.pipeline.sums import Slots
from hpcguga.walkers.store import Store
from hpcguga.world import World

_MOST_RANKS = 8  # each holds the whole sieve, so its cost for a walker grows with their number
_WORTH_IT = 0.3  # the share of attempts that must fail; fewer do where few occupations hold all walkers
_PAUSE = 100  # steps, until it is tried again


class Sifter:
    """Makes the sieves of one state. `ratios` is the histogram of its attempts, whose first bin has the failed ones."""

    def __init__(self, world: World, space: CsfSpace, stores: list[Store], ratios: Slots) -> None:
        self._world, self._space, self._stores, self._ratios = world, space, stores, ratios
        self._has_sifted, self._pause = False, 0
        mark_occupied(space, stores[0].slots[:0], NO_SIEVE)  # loads the kernel

    def sieves(self, occupied: int, is_allowed: bool) -> Iterable[Sieve]:
        """For this step, one for each replica, given the occupied CSFs of the largest. Collective."""
        attempts = self._ratios.total  # of the step before
        if self._has_sifted and attempts[0] < _WORTH_IT * attempts.sum():
            self._pause = _PAUSE
        self._pause -= 1
        self._has_sifted = is_allowed and self._pause < 0 and self._world.size <= _MOST_RANKS
        if not self._has_sifted:
            return [NO_SIEVE] * len(self._stores)
        sieves = np.zeros((len(self._stores), 1 + occupied // CSFS_PER_WORD), np.uint64)
        for store, sieve in zip(self._stores, sieves, strict=True):
            mark_occupied(self._space, store.slots, sieve)
        self._world.unite(sieves)
        return sieves
