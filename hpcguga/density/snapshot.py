"""An unbiased sample of ⟨a|Γ|b⟩ + ⟨b|Γ|a⟩ for two populations as they are now.

    Σ_i a_i b_i Γ^ii + Σ_{i<j} (a_i b_j + a_j b_i) Γ^ij

Each pair is sought by the CSF with the larger |a| + |b|, which has more draws or takes its whole row. So the pairs
that matter most have no noise of their own. There is no initiator rule. The sums are integers, and so do not depend
on the number of ranks.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.density.coupling import add_pairs, make_units
from hpcguga.density.partners import DummyIntegrals, Partners, partners
from hpcguga.density.tally import make_tally, take
from hpcguga.density.unique import count_elements
from hpcguga.fciqmc import ONE
from hpcguga.guga.csf import bare, hashes
from hpcguga.guga.space import CsfSpace
from hpcguga.hamiltonian.matrix import workspace
from hpcguga.walkers.route import Route, amplitudes_anywhere
from hpcguga.walkers.store import Store

if TYPE_CHECKING:
    from hpcguga.world import World

_DRAWS_PER_WALKER = 2.0  # fewer for the lightest CSFs, whose partners are as light
_RESOLUTION = 2.0**44  # of the sum of (|a| + |b|)²
_ALL = 1 << 40


class Sampler:
    """For the CSFs of one space."""

    def __init__(self, world: "World", dummy: DummyIntegrals, space: CsfSpace) -> None:
        self._world, orbitals = world, space.orbitals
        self._dummy = dummy._replace(tables=dummy.tables._replace(space=space._replace(largest_occupation=2)))
        self._classes = count_elements(orbitals)
        self._units, self._tally = make_units(orbitals), make_tally(self._classes)

    def sample(self, stores: list[Store], key: np.uint64 | None) -> NDArray[np.float64]:
        """The sums of this rank's classes: every `size`th from its `rank` on. Exact without a key. Collective."""
        csfs, amplitudes = _union(*stores)
        sizes = np.abs(amplitudes).sum(axis=1)
        largest = self._world.largest(sizes.max(initial=0.0))
        scale = _RESOLUTION / (self._world.sum(np.rint((sizes / largest) ** 2 * 2**20).astype("i8").sum()) / 2**20)
        scale /= largest**2
        draws = (
            np.ceil(sizes * np.minimum(_DRAWS_PER_WALKER, sizes / 2)) if key is not None else np.full(len(csfs), _ALL)
        )
        rounds = partners(self._dummy, csfs, draws.astype(np.int64), key or np.uint64(0))
        nothing = Partners(csfs[:0], np.zeros(0, np.int64), np.zeros(0))

        sums = np.zeros(len(range(self._world.rank, self._classes, self._world.size)), np.int64)
        self._add(csfs, csfs, scale * amplitudes.prod(axis=1), sums)
        while self._world.sum((found := next(rounds, nothing)) is not nothing):
            theirs = amplitudes_anywhere(self._world, stores, found.csfs) / ONE
            met = np.flatnonzero(theirs[:, 0].astype(bool) | theirs[:, 1].astype(bool))
            bras, parents, theirs = bare(found.csfs.take(met)), found.parents[met], theirs[met]
            kets, lead = csfs.take(parents), sizes[parents] - np.abs(theirs).sum(axis=1)
            sought = (lead > 0) | (lead == 0) & (hashes(kets) > hashes(bras))
            products = (amplitudes[parents] * theirs[:, ::-1]).sum(axis=1)
            self._add(bras, kets, scale * sought * found.factors[met] * products, sums)
        self._send(take(self._tally, everything=True), sums)
        return np.asarray(sums / scale)

    def _add(self, bras: NDArray[Any], kets: NDArray[Any], weights: NDArray[np.float64], sums: NDArray[Any]) -> None:
        kept, tables, done = np.flatnonzero(weights), self._dummy.tables, 0
        pairs, sites = (bras.take(kept), kets.take(kept), weights[kept]), workspace(kets["lo"].shape[1]).sites
        while self._world.sum(done < len(kept)):
            done = add_pairs(
                tables.space, tables.spins.segments, tables.links, sites, self._units, *pairs, done, self._tally
            )
            self._send(take(self._tally, everything=False), sums)

    def _send(self, terms: NDArray[np.int64], sums: NDArray[np.int64]) -> None:
        terms = Route(self._world, terms[:, 0] % self._world.size).send(terms)
        np.add.at(sums, terms[:, 0] // self._world.size, terms[:, 1])


def _union(a: Store, b: Store) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """The CSFs that either occupies, and their two amplitudes in walkers."""
    first, second = a.entries(), b.entries()
    csfs = bare(np.concatenate([first, second[a.amplitudes(second) == 0]]))
    return csfs, np.stack([a.amplitudes(csfs), b.amplitudes(csfs)], axis=1) / ONE
