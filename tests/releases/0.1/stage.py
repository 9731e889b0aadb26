"""A stage that uses all that version 0.1 made public for one: every attribute, hook, kind of option and product."""

from dataclasses import dataclass

import numpy as np

from hpcguga.plugin import Rows, Stage, choice, flag, integer, number, option, text


class Census(Stage):
    """Counts the electrons of the walkers, which must be the state's."""

    name, after, columns, provides = "x_census", "annihilation", ("x_electrons",), ("x_counts",)

    @dataclass(frozen=True)
    class Options:
        scale: float = option(1.0, number(0, 2), "")
        every: int = option(1, integer(1, 1), "")
        unit: str = option("electrons", choice("electrons"), "")
        speak: bool = option(True, flag, "")
        file: str = option("census.txt", text, "", changes_walk=False)

    def __init__(self, options, run, states, orbital_orders, walkers, schedule, sums, statistics, saved, world, log):
        self.options, self.orders, self.walkers, self.world = options, orbital_orders, walkers, world
        self.schedule, self.statistics = schedule, statistics
        self.x_counts = {name: sums.reserve(run.replicas, 2) for name in states}
        self.seen = {name: saved[name]["seen"] if name in saved else {} for name in states}
        for name in saved:
            assert world.comm.allreduce(saved[name]["rows"].array.tolist()) == [[7, 8]]
            assert saved[name]["array"].tolist() == [0.5]
        log.info(f"census on {world.size} ranks")
        log.warn(f"census of seed {run.seed}")

    def connect(self, time_steps, directory):
        self.time_steps, self.directory = time_steps, directory

    def step(self):
        for name in self.schedule.active:
            for replica, store in enumerate(self.walkers[name]):
                occupied = store.slots[store.slots["amplitude"] != 0]
                electrons = np.bitwise_count(occupied["lo"]).sum() + np.bitwise_count(occupied["hi"]).sum()
                self.x_counts[name].local[replica] = electrons, len(occupied)

    def update(self):
        for name in self.schedule.active:
            clock, (electrons, csfs) = self.schedule.clocks[name], self.x_counts[name].total.T
            self.statistics.put(name, x_electrons=electrons / csfs)
            self.seen[name] = {"steps": clock.steps, "epoch": clock.epoch, "sampled": clock.sampled}
            self.seen[name] |= {"tau": self.time_steps[name], "electrons": float(electrons.sum() / csfs.sum())}

    def save(self, state):
        rows = np.array([[7, 8]], np.int64)[: int(self.world.rank == 0)]
        return {"seen": self.seen[state], "array": np.array([0.5]), "rows": Rows(rows)}

    def finish(self):
        if self.world.rank == 0:
            (self.directory / self.options.file).write_text(self.options.unit)

    def report(self, state):
        return {"x_seen": self.seen[state] | {"orbital_order": self.orders[state]}}

    def summary(self):
        return {"x_states": len(self.seen)}
