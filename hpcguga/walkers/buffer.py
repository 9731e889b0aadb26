"""Sending amplitudes to the ranks that own their CSFs, for any number of vectors in one exchange."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.jit import inline, kernel
from hpcguga.compiler.native import high_product, index
from hpcguga.guga.csf import Record, csf_hash, hi_of, lo_of
from hpcguga.walkers.store import as_words, spawn_dtype
from hpcguga.walkers.table import copy_entry

if TYPE_CHECKING:
    from hpcguga.world import World


@inline
def owner(csf: Record, ranks: int) -> np.uint64:
    """The rank that holds a CSF, in every state and replica. It takes the top bits of the hash; a store, the bottom."""
    return high_product(csf_hash(lo_of(csf), hi_of(csf)), ranks)


class SpawnBuffer:
    """Filled with the spawns onto one vector after another. It grows as it must."""

    def __init__(self, world: "World", width: int) -> None:
        self._world = world
        self.spawns = np.empty(4096, spawn_dtype(width))
        self.filled = 0
        self._spare = self.spawns[:0].copy()
        self._ends: list[int] = [0]

    def make_room(self, more: int) -> None:
        """Let `spawns` hold this many spawns after the `filled` ones."""
        if self.filled + more > len(self.spawns):
            grown = np.empty(max(self.filled + more, int(1.5 * len(self.spawns))), self.spawns.dtype)
            as_words(grown)[: self.filled] = as_words(self.spawns)[: self.filled]
            self.spawns = grown

    def post(self, spawns: NDArray[Any]) -> None:
        """Add spawns onto the present vector."""
        self.make_room(len(spawns))
        as_words(self.spawns)[self.filled : self.filled + len(spawns)] = as_words(spawns)
        self.filled += len(spawns)

    def seal(self) -> None:
        """Go on to the next vector. All ranks seal the same number of vectors, in the same order."""
        self._ends.append(self.filled)

    def deliver(self) -> list[NDArray[Any]]:
        """What all ranks sent to this one, vector by vector; valid until more is posted. Collective."""
        ends, self._ends, self.filled = self._ends, [0], 0
        if self._world.size == 1:
            return [self.spawns[start:end] for start, end in pairwise(ends)]
        sent, received = np.zeros((2, self._world.size, len(ends) - 1), np.int64)
        _sort_by_owner(self.spawns, np.array(ends), sent, received, self._spare_for(ends[-1]))
        self._world.comm.Alltoall(sent, received)
        words = self.spawns.itemsize // 8  # counted in words, as older MPIs count in 32 bits
        outgoing, incoming = sent.sum(axis=1) * words, received.sum(axis=1) * words
        total = int(incoming.sum()) // words
        self.make_room(total)
        self._world.comm.Alltoallv([self._spare.view(np.int64), outgoing], [self.spawns.view(np.int64), incoming])
        if len(ends) == 2:
            return [self.spawns[:total]]
        starts = np.zeros(len(ends), np.int64)
        _sort_by_vector(self.spawns, received, starts, self._spare_for(total))
        return [self._spare[start:end] for start, end in pairwise(starts)]

    def _spare_for(self, size: int) -> NDArray[Any]:
        if size > len(self._spare):
            self._spare = np.empty(int(1.25 * size), self.spawns.dtype)
        return self._spare


def send_home(world: "World", entries: NDArray[Any], width: int) -> NDArray[Any]:
    """The entries that this rank owns, out of those that all ranks pass. Collective."""
    buffer = SpawnBuffer(world, width)
    buffer.post(entries)
    buffer.seal()
    return buffer.deliver()[0]


@kernel
def _sort_by_owner(spawns: NDArray, ends: NDArray, counts: NDArray, cursors: NDArray, ordered: NDArray) -> None:
    """A counting sort by rank and then vector."""
    ranks, vectors = counts.shape
    for vector in range(vectors):
        for n in range(ends[vector], ends[vector + 1]):
            counts[owner(spawns[index(n)], ranks), vector] += 1
    total = 0
    for rank in range(ranks):
        for vector in range(vectors):
            cursors[rank, vector], total = total, total + counts[rank, vector]
    for vector in range(vectors):
        for n in range(ends[vector], ends[vector + 1]):
            home = owner(spawns[index(n)], ranks)
            copy_entry(spawns[index(n)], ordered[index(cursors[home, vector])])
            cursors[home, vector] += 1


@kernel
def _sort_by_vector(spawns: NDArray, counts: NDArray, starts: NDArray, ordered: NDArray) -> None:
    """From the order by sender and then vector. `starts` gets the bounds of the vectors."""
    ranks, vectors = counts.shape
    for vector in range(vectors - 1):  # at first starts[p + 1] is the cursor of vector p
        starts[vector + 2] = starts[vector + 1]
        for rank in range(ranks):
            starts[vector + 2] += counts[rank, vector]
    read = 0
    for rank in range(ranks):
        for vector in range(vectors):
            for n in range(counts[rank, vector]):
                copy_entry(spawns[index(read + n)], ordered[index(starts[vector + 1] + n)])
            read += counts[rank, vector]
            starts[vector + 1] += counts[rank, vector]


@kernel
def owners(csfs: NDArray[Any], ranks: int, found: NDArray[np.int64]) -> None:
    """The owner of each CSF."""
    for n in range(len(csfs)):
        found[n] = owner(csfs[n], ranks)
