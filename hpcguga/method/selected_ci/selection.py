"""Selected CI: find the CSFs that a state c gains most from, solve H among them, and keep the largest coefficients.

A CSF i outside the list would get about the coefficient Σ_j H_ij c_j / (E − H_ii), and all of them together give the
second-order (PT2) energy. The choice of orbitals, the search for a state and the states of a system's parts are all
made of the two steps `perturb` and `solve`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, fsum, log
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.method.fciqmc import ONE
from hpcguga.method.guga.csf import bare, sort_order, width_of
from hpcguga.method.guga.tables import Tables
from hpcguga.method.hamiltonian.matrix import diagonals, exact_row
from hpcguga.method.selected_ci.connected import Connected, connect, quantised, rounded_length
from hpcguga.method.selected_ci.diagonalise import TOLERANCE, Matrix
from hpcguga.method.selected_ci.pairs import effort
from hpcguga.method.selected_ci.screening import blocks_of, sample_of, screened_product
from hpcguga.method.walkers.store import store_of

if TYPE_CHECKING:
    from hpcguga.machinery.world import World

SMALL_BUDGET = 3e6  # terms of H c, for a CI of a few hundred CSFs
PAIRS_PER_CSF, PAIRS_PER_TERM = 1500, 5  # the limits of a growing matrix: one for its time, and one for its memory
_MANY_SHELLS = 32  # beyond these, a term costs so much more that the budget falls with their square
_SAMPLED_ROWS, _UNMEASURED = 40, 1.0
_FOR_ROUNDED = 0.5  # of the budget, since a rounded term takes longer to make
_KEPT, _MADE = 30, 2000  # terms of H c for each CSF that is wanted: those above the threshold, and the most in all
_DROPPED = 0.02  # of the squares of the terms of H c, which is about the share of the PT2 energy that is lost
_TERMS_FOR_PT2, _TERMS_TO_SELECT = 300_000, 50_000  # that are kept in any case
_HOPELESS = 0.5  # hartree: no kinetic exchange makes up for a spin coupling that lies so much higher
_GROWTH, _MOST_ROUNDS = 5, 60  # a round makes a list at most five times as long
_STALLED = 0.1  # of the gain so far: a round that gains less ends the swapping
_ROUGH = 1e-4  # the residual that is left in a growing vector
_NEIGHBOURS = 25  # CSFs
_LEADING = 1 / 15  # the part of a list from whose rows `reselect` takes new CSFs


@dataclass(eq=False)
class Candidate:
    """A state as far as it has been grown."""

    csfs: NDArray[Any]
    coefficients: NDArray[np.float64]
    energy: float = np.inf  # variational
    pt2_energy: float = 0.0
    root: int = 0  # its number among the eigenvectors of its list
    additions: NDArray[Any] | None = None  # the CSFs that it would gain most from, if any are known
    pool: tuple[int, str] = (0, "")  # in a search, the sector and the kind of the CSFs that it began with

    @property
    def estimate(self) -> float:
        return self.energy + self.pt2_energy

    @property
    def entries(self) -> NDArray[Any]:
        return quantised(self.csfs, self.coefficients)

    def is_like(self, entries: NDArray[Any], least: float = 0.25) -> bool:
        """Whether the square of its overlap with another vector exceeds `least`."""
        return fsum(self.coefficients * store_of(entries).amplitudes(self.csfs) / ONE) ** 2 > least


def union(*lists: NDArray[Any]) -> NDArray[Any]:
    """Each CSF once, in the order in which they come."""
    csfs = np.concatenate([bare(part) for part in lists])
    return csfs[np.sort(np.unique(csfs.view(f"V{16 * width_of(csfs)}"), return_index=True)[1])]


class SelectedCI:
    """Its states are orthogonal to the vectors `below`, and H c has at most `budget` terms. Methods are collective."""

    def __init__(
        self, world: "World", tables: Tables, budget: float = SMALL_BUDGET, below: Sequence[NDArray[Any]] = ()
    ) -> None:
        self.tables, self._world, self._below = tables, world, below
        self._budget = self._full_budget = budget
        self.row_length = _UNMEASURED  # the mean, as last measured

    def perturb(self, state: Candidate, leading: int, wanted: int, rough: bool = False) -> None:
        """Apply H to the `leading` CSFs of a state. That gives their energy, its PT2 part and `wanted` additions.

        If it is `rough`, the terms are enough to choose the additions, but not for the PT2 energy.
        """
        world, vector, state.additions = self._world, state.entries[:leading], None
        self._allow_for_shells(vector)
        sample = world.on_root(partial(sample_of, self.tables, vector, self._budget, whole_rows=True))
        self.row_length = sample.row_length(self._budget)
        if not sample.blocks:
            return
        vector = np.concatenate(sample.blocks)
        state.energy = Matrix(world, self.tables, vector).expectation(vector["amplitude"] / ONE)
        terms, dropped = (_TERMS_TO_SELECT, 1.0) if rough else (_TERMS_FOR_PT2, _DROPPED)
        least = sample.threshold(max(terms, _KEPT * wanted), dropped)
        product = screened_product(world, self.tables, vector, state.energy, sample.blocks, least, 2 * self._budget)
        state.pt2_energy, additions = product.improve(world, self.tables, wanted)
        state.additions = additions if len(additions) else None

    def additions(self, state: Candidate, wanted: int) -> NDArray[Any]:
        """The outside CSFs that are largest at first order, from all CSFs of a state however long it is."""
        world, vector = self._world, state.entries
        sample = world.on_root(partial(sample_of, self.tables, vector, self._budget, whole_rows=False))
        least, most = sample.threshold(_KEPT * wanted), max(_MADE * wanted, 2 * sum(sample.row_lengths))
        product = screened_product(world, self.tables, vector, state.energy, sample.blocks, least, most)
        return product.improve(world, self.tables, wanted)[1]

    def solve(self, states: Sequence[Candidate], size: int, tolerance: float = TOLERANCE) -> None:
        """Diagonalise H in the list that the states share, with all their additions, and keep `size` CSFs for each.

        Each state goes on as the root that it overlaps most. What it gains is taken off its PT2 energy.
        """
        old, before = states[0].csfs, np.array([state.coefficients for state in states])
        csfs = union(old, *(state.additions for state in states if state.additions is not None))
        roots = max(state.root for state in states) + 1
        energies, vectors, _ = Matrix(self._world, self.tables, csfs).lowest(roots, before, self._below, tolerance)
        overlaps = np.abs((before[:, None] * vectors[:, : len(old)]).sum(axis=2))
        kept = np.zeros(len(csfs), bool)
        for _ in states:
            member, root = np.unravel_index(overlaps.argmax(), overlaps.shape)
            states[member].root, overlaps[member], overlaps[:, root] = int(root), -1.0, -1.0
            kept[sort_order(csfs, -np.abs(vectors[root]))[:size]] = True
        for state in states:
            energy = float(energies[state.root])
            state.energy, state.pt2_energy = energy, min(0.0, state.estimate - energy)
            state.csfs, state.coefficients, state.additions = csfs[kept], vectors[state.root, kept], None

    def roots(self, csfs: NDArray[Any], count: int) -> list[Candidate]:
        """The lowest states within a list."""
        energies, vectors, _ = Matrix(self._world, self.tables, csfs).lowest(count, below=self._below)
        return [Candidate(csfs, vectors[n], float(energy), root=n) for n, energy in enumerate(energies)]

    def surroundings(self, csf: NDArray[Any]) -> tuple[NDArray[Any], float]:
        """A list of one CSF and those that it gains most from, and the energy of that CSF with PT2."""
        self.perturb(alone := Candidate(csf, np.ones(1)), 1, _NEIGHBOURS)
        return csf if alone.additions is None else union(csf, alone.additions), alone.estimate

    def reselect(self, state: Candidate, size: int) -> None:
        """One cheap round for a short list. The state ends with `size` CSFs, and with their own lowest energy."""
        self.perturb(state, max(2, round(_LEADING * size)), 2 * size, rough=True)
        self.solve([state], size)
        self.solve([state], size)

    def grow_from_occupation(self, csfs: NDArray[Any], size: int) -> Candidate:
        """The lowest state of `size` CSFs near a few that have the same occupations."""
        energies = diagonals(self.tables, csfs)
        csfs = csfs[energies < energies.min() + _HOPELESS]
        state = Candidate(csfs, np.ones(len(csfs)))
        for own in (size // 3, size, size):
            self.reselect(state, own)
        return state

    def grow(self, state: Candidate, size: int, surplus: int = 1) -> None:
        """Grow one state to `size` CSFs."""
        self.grow_together([state], size, surplus)

    def grow_together(self, states: Sequence[Candidate], size: int, surplus: int = 1) -> None:
        """Grow a shared list by the large terms of H c, until it has `size` CSFs for each state or is too costly.

        Each round tries `surplus` times as many CSFs as it keeps, since first order does not rank them well. A state
        that has fallen below its estimate is still changing, so it goes on swapping CSFs while that gains much.
        """
        lowest, known, first = states[0], len(states[0].csfs), fsum(state.energy for state in states)
        size = max(size, known)
        affordable = min(PAIRS_PER_CSF * size * len(states), PAIRS_PER_TERM * self._budget)
        for _ in range(_MOST_ROUNDS):
            before = fsum(state.energy for state in states)
            target = round(known * (size / known) ** (1 / max(1, ceil(log(size / known, _GROWTH)))))
            if not (wanted := surplus * target - known):
                return
            additions = [self.additions(state, wanted) for state in states]
            in_turn = np.argsort(np.concatenate([np.arange(len(own)) for own in additions]), kind="stable")
            csfs = union(lowest.csfs, np.concatenate(additions)[in_turn])
            excess = effort(self.tables, csfs) / affordable  # it grows at most as the square of the list
            lowest.additions = csfs[len(lowest.csfs) : int(len(csfs) / max(1.0, excess) ** 0.5)]
            if not len(lowest.additions):
                return
            self.solve(states, target, _ROUGH)
            known, now = min(target, len(lowest.csfs)), fsum(state.energy for state in states)
            is_changing = not lowest.pt2_energy and before - now > _STALLED * (first - now)
            if excess > 1 or (known == size and not is_changing):
                return

    def from_vectors(self, vectors: Sequence[NDArray[Any]]) -> list[Candidate]:
        """These entries as the lowest roots of one shared list."""
        csfs = union(*vectors)
        matrix, rows = Matrix(self._world, self.tables, csfs), [store_of(own).amplitudes(csfs) / ONE for own in vectors]
        return [Candidate(csfs, row, matrix.expectation(row), root=n) for n, row in enumerate(rows)]

    def shortened(self, entries: NDArray[Any], size: int, root: int = 0) -> NDArray[Any]:
        """This root solved anew among its leading entries, as many as the size and the budget allow."""
        leading = entries[: self._affordable(entries[:size])[0]]
        guess = leading["amplitude"][None] / ONE
        vectors = Matrix(self._world, self.tables, leading).lowest(root + 1, guess, self._below).vectors
        overlaps = (vectors * guess).sum(axis=1)
        if np.square(overlaps).max(initial=0) < 0.5:  # so few CSFs give another state
            return leading
        likest = np.abs(overlaps).argmax()
        return quantised(leading, vectors[likest] * np.sign(overlaps[likest]))

    def connected(self, vector: NDArray[Any], may_round: bool = True) -> Connected | None:
        """H applied to the leading entries, as many as the budget allows; None if even one is too many."""
        self._allow_for_shells(vector)
        size, is_rounded = self._affordable(vector, may_round)
        while (found := connect(self._world, self.tables, vector[:size], self._budget, is_rounded)) is None:
            self.row_length = max(self.row_length, 2 * self._budget / size)
            if size == 1:
                return None
            size, is_rounded = self._affordable(vector[: size // 2], may_round)
        self.row_length = self.row_length if is_rounded else found.terms / size
        return found

    def _affordable(self, vector: NDArray[Any], may_round: bool = True) -> tuple[int, bool]:
        """How many leading entries H can be applied to within the budget, and whether that needs rounding."""
        self._measure_rows(vector)
        if (exact := self.within_budget(len(vector))) == len(vector) or self.has_costly_terms or not may_round:
            return exact, False
        rounded = self._world.on_root(partial(self._within_budget_if_rounded, vector))
        return max(exact, rounded), rounded > exact

    def _within_budget_if_rounded(self, vector: NDArray[Any]) -> int:
        size, left = 0, _FOR_ROUNDED * self._budget
        for block, middle in blocks_of(vector):
            length = rounded_length(self.tables, middle, self._budget)
            if len(block) * length > left:
                return size + int(left / length)
            size, left = size + len(block), left - len(block) * length
        return size

    @property
    def has_costly_terms(self) -> bool:
        return self._budget < self._full_budget

    def worth_growing(self, size: int) -> int:
        """The CSFs that a trial function of this size can have. Rounding its product is no help if terms are costly."""
        return self.within_budget(size) if self.has_costly_terms else size

    def within_budget(self, size: int) -> int:
        """How many of so many CSFs H can be applied to exactly."""
        return max(1, int(min(size, 0.9 * self._budget / self.row_length)))

    def _allow_for_shells(self, vector: NDArray[Any]) -> None:
        open_shells = int(np.bitwise_count(vector["lo"][0] ^ vector["hi"][0]).sum())
        self._budget = self._full_budget / max(1.0, open_shells / _MANY_SHELLS) ** 2

    def _measure_rows(self, vector: NDArray[Any]) -> None:
        """Rows grow longer as a state grows. Near the budget, a sample saves making a product that does not fit."""
        size = self.within_budget(len(vector))
        if size > 5 * _SAMPLED_ROWS and self.row_length == _UNMEASURED and self._budget < np.inf:
            first = self._world.on_root(partial(sample_of, self.tables, vector[:1], self._budget, whole_rows=False))
            self.row_length = first.row_length(self._budget)
            size = self.within_budget(len(vector))
        if size > 5 * _SAMPLED_ROWS and size * self.row_length > self._budget / 3:
            sample = vector[np.arange(1, 2 * _SAMPLED_ROWS, 2) * size // (2 * _SAMPLED_ROWS)]
            longest = int(_SAMPLED_ROWS * self.row_length)
            rows = (exact_row(self.tables, csf, longest) for csf in sample[:, None])
            self.row_length = 1 + sum(longest if row is None else len(row) for row in rows) / _SAMPLED_ROWS
