"""The short walk of one iteration. It has a folder and checkpoints of its own, and stops as any run does."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga import memory
from hpcguga.casscf.progress import Densities, Walked
from hpcguga.checkpoint.reading import read_latest
from hpcguga.control.interrupts import Interrupts
from hpcguga.control.watch import Stopped, Watch
from hpcguga.density.matrices import Matrices
from hpcguga.errors import RunError
from hpcguga.integrals.system import System
from hpcguga.options import as_table
from hpcguga.pipeline.config import Config, make_config
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.products import build
from hpcguga.pipeline.records import Records
from hpcguga.pipeline.runner import walk
from hpcguga.pipeline.supervisor import Supervisor
from hpcguga.states.requests import StateOptions
from hpcguga.world import World, opened_world

_SHARED_TABLES = ("system", "tau", "spawning", "annihilation", "energy", "checkpoint")  # with the run
_LONGEST_INTERVAL = 16  # steps between samples: the shortest walk must have some in each part
_PARTS = 4  # of a walk, whose spread gives the noise


def walk_config(config: Config, requests: Sequence[StateOptions], folder: Path, number: int, steps: int) -> Config:
    """That of the iteration `number`: the run's own method, without its targets, files and added stages."""
    tables: dict[str, Any] = {
        name: {key: value for key, value in as_table(config.tables[name]).items() if f"{name}.{key}" in config.given}
        for name in _SHARED_TABLES
    }
    for key in ("molecule", "fcidump", "lattice", "frozen_core"):
        tables["system"].pop(key, None)
    walkers, run = config.tables["casscf"].walkers, config.run
    tables |= {
        "run": {"replicas": max(2, run.replicas), "seed": run.seed + number + 1, "target_error": 0},
        "stopping": {"rung_steps": steps},
        "rdm": {"enabled": True, "every": min(config.tables["rdm"].every, _LONGEST_INTERVAL)},
        "output": {"directory": folder},
    }
    stages = [stage for stage in config.stages if stage.name not in config.added]
    states = [
        dataclasses.replace(own, molecule=None, walkers=walkers or int(np.min(own.walkers or run.walkers)))
        for own in requests
    ]
    return make_config(tables, None, stages).with_states(states)


def sample(
    whole: World,
    config: Config,
    system: System,
    weights: Mapping[str, float],
    before: Path | None,
    interrupts: Interrupts,
    outer: Log,
) -> Walked:
    """Walk to the end, from this folder's checkpoint or else from the walkers in the folder `before`. Collective."""
    with opened_world(whole.comm) as world:  # which frees the shared tables of this walk
        world.on_root(lambda: config.directory.mkdir(parents=True, exist_ok=True))
        log = Log(config.directory if world.rank == 0 else None, show=False)
        watch = Watch(lambda: interrupts.pending(0), outer.progress)
        with memory.explained(), world.watched(watch):
            saved = read_latest(world, config.directory)[0] or {}
            inherited = read_latest(world, before)[0] or {} if before and not saved else {}
            pipeline = build(world, config, saved, inherited, log, system)
            records = Records(world, pipeline, saved, log)
        del saved, inherited
        supervisor = Supervisor(world, pipeline, records, interrupts, log)
        supervisor.begin()
        walk(pipeline.schedule, [*pipeline.stages, supervisor], pipeline.sums)
        result = supervisor.conclude()
        found = pipeline.products["densities"]
        if result["status"] != "stopped":
            if lost := [name for name in weights if name not in found]:
                raise RunError(
                    f"CASSCF: the walk of '{lost[0]}' gave no density matrices; the log in {config.directory} says "
                    "why. Give more [casscf] walkers."
                )
            parts = [[weight * x for x in _in_parts(found[name].matrices)] for name, weight in weights.items()]
            densities = Densities(*(np.sum(np.broadcast_arrays(*own), axis=0) for own in zip(*parts, strict=True)))
    if result["status"] == "stopped":
        raise Stopped(result["stop_reason"])
    states = {state["name"]: state for state in result["states"]}
    energy = sum(weight * states[name]["energy"] for name, weight in weights.items())
    error = float(np.linalg.norm([weight * (states[name]["error"] or 0) for name, weight in weights.items()]))
    irreps = {name: state["irrep"] for name, state in states.items()}
    warnings = [f"{name}: {text}" for name, state in states.items() for text in state["warnings"]]
    return Walked(densities, energy, error, result["timing"]["walker_steps"], irreps, warnings)


def _in_parts(matrices: Matrices) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """γ and Γ, as in `Densities`."""

    def grouped(series: NDArray[np.float64]) -> NDArray[np.float64]:
        value, deviations = series[0], series[1:]
        parts = np.array_split(deviations, _PARTS) if len(deviations) >= _PARTS else []
        return np.array([value, *(value + part.mean(axis=0) for part in parts)])

    n = matrices.orbitals
    q, r, s = (index[..., None] for index in np.ix_(*[range(n)] * 3))
    two_body = np.stack([grouped(matrices.series(p, q, r, s)) for p in range(n)], axis=1)
    return grouped(matrices.series(q[..., 0], r[..., 0], n, n)), two_body
