"""The work and the messages of each rank, for real walkers under the real ownership rule, and a model of the network.

    tools/env python -m tools.parallel_model RUN_DIRECTORY FCIDUMP [--nanoseconds 150] [--write]

It takes the first replica of the first state of a run, and makes one real spawning step. The efficiencies assume the
constants below, no overlap of work and messages, no contention, and an imbalance that falls with the square root of
the population.
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpcguga.compiler.random import stream
from hpcguga.excitation.heat_bath import make_heat_bath
from hpcguga.fciqmc import ONE
from hpcguga.fciqmc import time_step as ratios
from hpcguga.fciqmc.spawning import ENTRIES_PER_WALKER, HEAVY, SpawnRule
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.arrangement import tables_of
from hpcguga.hamiltonian.matrix import exact_row
from hpcguga.integrals.fcidump import read_fcidump
from hpcguga.population.spawner import Spawner
from hpcguga.walkers.buffer import SpawnBuffer, owners
from hpcguga.walkers.store import from_words, store_of
from hpcguga.world import World
from tools import validation

RANKS = (100, 1000, 10_000, 100_000)
ROW_ENTRY, ARRIVAL = 0.3, 0.15  # the work of an entry of a whole row, and of receiving a spawn, in draws
LATENCY, PER_MESSAGE, PER_BYTE = 2e-6, 0.3e-6, 1 / 2e8  # seconds, for one rank of a full node
GROWN = 1e6  # walkers on each rank, where the population grows with the machine


def work_of(tables: Tables, walkers: NDArray[Any]) -> NDArray[np.float64]:
    """Of each CSF, in draws."""
    work = np.abs(walkers["amplitude"]) / ONE
    for n in np.flatnonzero(work >= HEAVY):
        if (row := exact_row(tables, walkers[n : n + 1], ENTRIES_PER_WALKER * int(work[n]))) is not None:
            work[n] = ROW_ENTRY * len(row)
    return np.asarray(work)


def by_rank(csfs: NDArray[Any], ranks: int, weights: NDArray[Any] | None = None) -> NDArray[Any]:
    owners(csfs, ranks, homes := np.empty(len(csfs), np.int64))
    return np.bincount(homes, weights, ranks)


def peers(spawns: float, ranks: int) -> float:
    """How many ranks get a message from one that sends this many spawns."""
    return -(ranks - 1) * math.expm1(-spawns / ranks)


def network_seconds(spawns: float, spawn_bytes: int, ranks: int) -> float:
    """The counts by Bruck's algorithm, the spawns as one message a peer, and the sums by recursive halving."""
    rounds = math.log2(ranks)
    counts = rounds * (LATENCY + 8 * ranks / 2 * PER_BYTE)
    sums = 2 * rounds * LATENCY + 2 * 8 * ratios.BINS * PER_BYTE
    return counts + LATENCY + peers(spawns, ranks) * PER_MESSAGE + spawns * spawn_bytes * PER_BYTE + sums


def _figure(ratio: float) -> str:
    return f"{ratio:,.{2 if ratio < 2 else 1 if ratio < 10 else 0}f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("fcidump")
    parser.add_argument("--nanoseconds", type=float, default=150, help="the cost of a walker and step")
    validation.add_write_flag(parser)
    options = parser.parse_args()
    state = json.loads((options.run / "result.json").read_text())["states"][0]
    with h5py.File(options.run / "checkpoint.h5") as file:
        words = file["states"][state["name"]]["stages/annihilation/walkers/0"][...]
    walkers, integrals = from_words(words, words.shape[1] // 2), read_fcidump(options.fcidump).integrals
    tables = tables_of(integrals)
    store, rule = store_of(walkers), SpawnRule(state["tau"], 2.0 * round(0.2 * ONE), 3 * ONE, HEAVY * ONE)
    buffer, counts = SpawnBuffer(World(MPI.COMM_SELF), store.width), np.zeros(ratios.BINS, np.int64)
    Spawner(tables, make_heat_bath(tables, state["electrons"]), store).spawn(rule, stream("model"), buffer, counts)
    spawns, work, sizes = buffer.spawns[: buffer.filled], work_of(tables, walkers), np.abs(walkers["amplitude"]) / ONE
    print(
        f"{sizes.sum():.2e} walkers on {len(walkers):.2e} CSFs send {len(spawns):.2e} spawns. The heaviest CSF has "
        f"{sizes.max():.0f} walkers; none has more work than {work.max():.0f} draws.\n"
    )
    rows = []
    for ranks in RANKS:
        arriving, share = by_rank(spawns, ranks), sizes.sum() / ranks
        load, plain = (by_rank(walkers, ranks, cost) + ARRIVAL * arriving for cost in (work, sizes))
        efficiencies = []
        for growth in (1, GROWN / share):  # the CSFs' own work is bounded, so the imbalance falls as 1 / √growth
            seconds, imbalance = growth * share * options.nanoseconds * 1e-9, (load.max() / load.mean() - 1)
            network = network_seconds(growth * arriving.mean(), spawns.itemsize, ranks)
            efficiencies.append(f"{seconds / (seconds * (1 + imbalance / growth**0.5) + network):.2f}")
        figures = (_figure(x.max() / x.mean()) for x in (load, plain))
        traffic = f"{arriving.mean():,.0f} ({arriving.max():,})", f"{peers(arriving.mean(), ranks):,.0f}"
        rows.append((f"{ranks:,}", *figures, *traffic, *efficiencies))
    header = ("Ranks", "Busiest / mean", "The same without exact spawning", "Spawns received, mean (most)", "Peers")
    table = validation.markdown((*header, "Efficiency", f"With {validation.scientific(GROWN, 0)} walkers a rank"), rows)
    validation.publish("parallel-model", table, options.write)


if __name__ == "__main__":
    main()
