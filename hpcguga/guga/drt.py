"""The distinct row table: all CSFs of a spin and electron count as walks through a graph, counted exactly by irrep.

A row (level, a, b) stands for `level` orbitals with 2a + b electrons and spin b/2. Steps 0, u, d and 2 on the next
orbital change (a, b) by (0, 0), (0, 1), (1, −1) and (1, 0). The table of the usual CSFs serves the two-sided
ones too, which `guga.spectator` pairs with them one to one.
"""

from collections.abc import Iterator
from math import comb

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.spectator import two_sided

STEPS = ((0, 0), (0, 1), (1, -1), (1, 0))
IRREPS = 8
Row = tuple[int, int]


def weyl_paldus(orbitals: int, electrons: int, two_s: int) -> int:
    """The number of CSFs of all irreps together."""
    if electrons < two_s or (electrons - two_s) % 2 or two_s < 0:
        return 0
    pairs = (electrons - two_s) // 2
    return (two_s + 1) * comb(orbitals + 1, pairs) * comb(orbitals + 1, pairs + two_s + 1) // (orbitals + 1)


class DistinctRowTable:
    """The table for orbitals with the given irreps (0 to 7). `counts[irrep]` is the size of the space."""

    def __init__(
        self,
        irreps: NDArray[np.uint8],
        electrons: int,
        two_s: int,
        largest_occupation: int = 2,
        split: int | None = None,
    ) -> None:
        self.split = split  # the orbitals before the spectator; None for the usual CSFs
        self._steps = STEPS[: 2 + largest_occupation]
        self.irreps = [int(irrep) for irrep in irreps]
        self.head = ((electrons - two_s) // 2, two_s)
        self.empty = weyl_paldus(len(irreps), electrons, two_s) == 0
        self.counts = [0] * IRREPS
        self._reached: list[dict[Row, int]] = []  # by level and row: a bit for each irrep that a walk from below has
        for level in self.levels():
            self._reached.append({row: sum(1 << g for g, n in enumerate(walks) if n) for row, walks in level.items()})
            self.counts = level.get(self.head, self.counts) if len(self._reached) > len(irreps) else self.counts

    def size(self, irrep: int | None) -> int:
        """The number of CSFs of one irrep, or of all."""
        return sum(self.counts) if irrep is None else self.counts[irrep]

    def levels(self) -> Iterator[dict[Row, list[int]]]:
        """From level 0 up: the rows within the bounds of the head, each with its walks from below by irrep."""
        level: dict[Row, list[int]] = {} if self.empty else {(0, 0): [1] + [0] * (IRREPS - 1)}
        yield level
        most_a, most_c = self.head[0], len(self.irreps) - sum(self.head)
        for height, irrep in enumerate(self.irreps, 1):
            above: dict[Row, list[int]] = {}
            for (a, b), walks in level.items():
                turned = [walks[g ^ irrep] for g in range(IRREPS)]
                for da, db in self._steps:
                    row = (a + da, b + db)
                    if row[1] >= 0 and row[0] <= most_a and height - sum(row) <= most_c:
                        arriving = turned if db else walks
                        above[row] = list(map(int.__add__, above[row], arriving)) if row in above else arriving
            yield (level := above)

    def some_walk(self, irrep: int) -> list[int]:
        """The steps of one CSF of this irrep, with its electrons as low as they go."""
        steps, (a, b) = [], self.head
        for level in reversed(range(len(self.irreps))):
            for step, (da, db) in enumerate(self._steps):
                lower = irrep ^ (self.irreps[level] if db else 0)
                if self._reached[level].get((a - da, b - db), 0) >> lower & 1:
                    steps.append(step)
                    a, b, irrep = a - da, b - db, lower
                    break
        return list(two_sided(np.array([steps[::-1]]), self.split)[0])

    def walks(self, irrep: int, numbers: NDArray[np.int64]) -> NDArray[np.uint8]:
        """Rows of steps: the CSFs of this irrep with these numbers, which run from 0 to below counts[irrep] < 2⁶³."""
        levels, steps = list(self.levels()), np.zeros((len(numbers), len(self.irreps)), np.uint8)
        left = np.array(numbers)  # each one's number among the walks from below to where it has come
        at = {(self.head, irrep): [np.arange(len(numbers))]}
        for level in reversed(range(len(self.irreps))):
            above, at = at, {}
            for ((a, b), g), arrived in above.items():
                places = np.concatenate(arrived)
                for step, (da, db) in enumerate(self._steps):
                    row, lower = (a - da, b - db), g ^ (self.irreps[level] if db else 0)
                    count = levels[level][row][lower] if row in levels[level] else 0
                    taken, places = places[left[places] < count], places[left[places] >= count]
                    left[places] -= count
                    if len(taken):
                        steps[taken, level] = step
                        at.setdefault((row, lower), []).append(taken)
        return two_sided(steps, self.split)
