"""A sieve spares attempts, and changes nothing that a run reports."""

import numpy as np
import pytest
from mpi4py import MPI

from hpcguga.compiler.random import stream
from hpcguga.excitation.heat_bath import make_heat_bath
from hpcguga.excitation.sieve import NO_SIEVE
from hpcguga.fciqmc import ONE
from hpcguga.fciqmc.spawning import SpawnRule
from hpcguga.fciqmc.time_step import BINS
from hpcguga.guga.csf import from_steps, occupations_of, recast
from hpcguga.hamiltonian.arrangement import tables_of
from hpcguga.pipeline.sums import Slots
from hpcguga.population import sifting
from hpcguga.population.spawner import Spawner
from hpcguga.walkers.buffer import SpawnBuffer
from hpcguga.walkers.store import as_words, spawn_dtype, store_of
from hpcguga.world import World
from tests import oracle
from tests.models import random_integrals, spread
from tests.pipeline.runs import N2, SINGLET, TRIPLET

SPACES = {"electrons": (6, 0, range(7)), "holes": (9, 1, range(7)), "two words": (6, 2, (0, 5, 62, 63, 64, 65, 69))}


@pytest.mark.parametrize(("electrons", "two_s", "places"), SPACES.values(), ids=SPACES)
def test_only_spawns_onto_empty_csfs_are_spared_and_nearly_all_of_the_hopeless(electrons, two_s, places):
    random, world, orbitals = np.random.default_rng(3), World(MPI.COMM_SELF), max(places) + 1
    tables, width = tables_of(spread(random_integrals(7, seed=2), list(places), orbitals)), 1 + orbitals // 64
    steps = np.zeros((60, orbitals), int)
    steps[:, places] = random.permutation(np.array(oracle.sectors(7)[electrons, two_s]))[:60]
    walkers = recast(from_steps(steps, width), spawn_dtype(width))
    walkers["amplitude"] = random.choice([-40, 25, 70], 60) * ONE
    store, rule = store_of(walkers), SpawnRule(0.01, 0.0, 50 * ONE)
    spawner = Spawner(tables, make_heat_bath(tables, electrons), store)
    spawner.force_initiators(store_of(walkers[:5]))
    (sieve,) = sifting.Sifter(world, tables.space, [store], Slots((BINS,))).sieves(60, is_allowed=True)
    occupied = {tuple(row) for row in occupations_of(walkers, orbitals)}

    def spawned(sieve):
        buffer, counts = SpawnBuffer(world, width), np.zeros(BINS, np.int64)
        spawner.spawn(rule, stream("sieve"), buffer, counts, sieve)
        spawns = buffer.spawns[: buffer.filled]
        may_count = np.array([tuple(row) in occupied for row in occupations_of(spawns, orbitals)])
        may_count |= spawns["amplitude"] % 2 == 1
        return sorted(as_words(spawns[may_count]).tolist()), np.sum(~may_count), counts.sum()

    (needed, hopeless, attempts), (kept, passed, counted) = spawned(NO_SIEVE), spawned(sieve)
    assert kept == needed and len(needed) > 300
    assert hopeless > 300 and passed < 0.1 * hopeless
    assert counted == attempts == abs(walkers["amplitude"]).sum() // ONE


def test_a_sieve_that_stops_little_is_left_out_for_a_while():
    store, ratios = store_of(recast(from_steps([[3, 0]], 1), spawn_dtype(1))), Slots((BINS,))
    sifter = sifting.Sifter(World(MPI.COMM_SELF), tables_of(random_integrals(2, seed=1)).space, [store], ratios)

    def steps_sifted(failed, is_allowed=True):
        ratios.total[:2] = failed, 100 - failed
        return sum(len(next(iter(sifter.sieves(1, is_allowed)))) > 0 for _ in range(250))

    assert [steps_sifted(60), steps_sifted(60, is_allowed=False), steps_sifted(10)] == [250, 0, 3]


def test_a_run_is_the_same_without_a_sieve(job, monkeypatch):
    """So it is the same on few ranks and on many. That includes the bias correction and the histogram."""
    marked, mark = [], sifting.mark_occupied
    monkeypatch.setattr(sifting, "mark_occupied", lambda *given: (marked.append(len(given[2])), mark(*given)))
    job.change(system={"fcidump": N2}, state=[SINGLET, TRIPLET], run={"walkers": 500, "max_steps": 600})
    job.change(energy={"trial_size": 50})
    job.run()
    assert np.count_nonzero(marked) == 2 * 2 * 300  # three in four of the steps after the equilibration
    marked.clear()
    monkeypatch.setattr(sifting, "_MOST_RANKS", 0)
    (without := job.beside("without")).run()
    assert not any(marked) and job.result["states"][0]["correction"]
    assert all(without.walk(name) == job.walk(name) for name in ("singlet", "triplet"))
