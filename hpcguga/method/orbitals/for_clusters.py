"""Orbitals optimised for a cluster of high-spin centres, with the centres' spins held in a given coupling."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpcguga.method.guga.coupling import USUAL, SpinCoupling
from hpcguga.method.guga.csf import from_steps
from hpcguga.method.hamiltonian.basis import OrbitalBasis
from hpcguga.method.orbitals.choice import LITTLE, Choice
from hpcguga.method.orbitals.optimiser import MOST_ROUNDS, Optimiser
from hpcguga.method.orbitals.small_ci import SmallCI
from hpcguga.method.states.cluster import Cluster

if TYPE_CHECKING:
    from hpcguga.machinery.world import World


class ClusterOptimiser(Optimiser):
    """Its methods are collective."""

    def from_halves(self, cluster: Cluster, half: frozenset[int]) -> Choice:
        """Optimise for the state in which these centres have parallel spins, and all others the opposite ones.

        Double exchange keeps the spins of each half parallel, so nothing is lost where its centres mix.
        """
        state, (basis, by_centres) = self._state, cluster.arranged(cluster.order_for([half]))
        coupling, rows = SpinCoupling((by_centres.bars[-len(half)],)), cluster.occupations[list(basis.order)]
        origin = "the pairing " + " | ".join(map(cluster.listed, cluster.both_halves(half)))
        self._tell(f"optimising them for {origin}")

        def optimised(team: "World") -> tuple[SmallCI, float]:
            solver = self._solver(team, basis.rotation)
            csfs = from_steps(coupling.high_spins(rows, state.two_s), state.width)
            found = solver.from_csfs(origin, basis, coupling, csfs)
            found = solver.improved(found, max(1, self._rounds(MOST_ROUNDS, 0.5, [found])))
            return found, solver.pt2_energy(found)

        ((found, pt2_energy),) = self._each([basis.rotation], [optimised])
        self._log.info(f"  {found.energy:.5f} from {origin}")
        leading = tuple(found.occupations[list(basis.order)].tolist())
        return Choice(found.basis, coupling, leading, state.name, found.energy, pt2_energy)

    def for_parallel_spins(self, cluster: Cluster, basis: OrbitalBasis) -> OrbitalBasis:
        """A cluster's orbitals in this order, optimised for the state in which all its spins are parallel.

        That state favours no coupling. It would lose nothing by mixing the shells of two centres, so those stay apart.
        """
        state, is_open = replace(self._state, two_s=sum(cluster.two_spins)), cluster.occupations == 1
        may_mix = ~np.outer(is_open, is_open) | (cluster.owners[:, None] == cluster.owners)
        self._tell("optimising them for parallel spins")

        def optimised(team: "World") -> SmallCI:
            solver = replace(self._solver(team, basis.rotation), state=state, may_mix=may_mix)
            csfs = USUAL.extremes(cluster.occupations[list(basis.order)], state.two_s, state.width)
            found = solver.from_csfs("parallel spins", basis, USUAL, csfs)
            return solver.improved(found, max(1, self._rounds(MOST_ROUNDS, 0.5, [found])))

        (found,) = self._each([basis.rotation], [optimised])
        self._log.info(f"  {found.energy:.5f} from {found.origin}")
        return found.basis

    def with_pairings(self, best: Choice, pairings: Sequence[tuple[Cluster, frozenset[int]]]) -> Choice:
        """The lowest of an optimum and these pairings of a mixed-valence cluster, with a warning if several are close.

        No rotation leads from one pairing to another, and nor does a walk in any useful time.
        """
        if not pairings:
            return best
        found = [self.from_halves(cluster, half) for cluster, half in pairings]
        best, lowest = min([best, *found], key=lambda choice: choice.energy), min(own.energy for own in found)
        close = [
            cluster.naming(max(cluster.both_halves(half), key=len))
            for (cluster, half), own in zip(pairings, found, strict=True)
            if own.energy < min(lowest + LITTLE * best.pt2_energy, best.energy + best.pt2_energy)
        ]
        warning = (
            "its centres have mixed valences, and can be paired in several ways that are too close to rank. Give a "
            f"[[state]] for each of these `intermediate_spins`: {', '.join(close)}."
        )
        return best._replace(warnings=(warning,) * (len(close) > 1))
