"""One invocation of a run: take the directory, restore, assemble the stages, walk, and leave the results.

All that can refuse the input comes before the first change to the output, so a refusal costs nothing.
"""

import contextlib
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from hpcguga._version import VERSION
from hpcguga.checkpoint.layout import LATEST, Tree
from hpcguga.checkpoint.reading import read, read_latest
from hpcguga.control.directory import OutputDirectory
from hpcguga.control.interrupts import Interrupts
from hpcguga.errors import InputError, RunError
from hpcguga.options import seconds
from hpcguga.pipeline.config import Config
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.products import Pipeline, build
from hpcguga.pipeline.records import Records
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.pipeline.sums import Sums
from hpcguga.pipeline.supervisor import Supervisor
from hpcguga.world import World


def walk(schedule: Schedule, stages: Sequence[Stage], sums: Sums) -> None:
    """The loop."""
    for _ in schedule:
        for stage in stages:
            stage.step()
        sums.reduce()
        for stage in stages:
            stage.update()


def run_config(world: World, config: Config, fresh: bool, show: bool, started: float) -> dict[str, Any]:
    """Run until the end or an interruption; returns the content of result.json. Collective."""
    root = world.rank == 0
    walltime = seconds(config.run.walltime) if config.run.walltime else None
    log = Log(config.directory if root else None, show and root)
    output = OutputDirectory(config.directory, fresh, config.inputs())
    with contextlib.ExitStack() as stack:
        interrupts = stack.enter_context(Interrupts(world.rank, config.directory, walltime, started))
        stack.enter_context(threadpool_limits(1))  # the ranks are the parallelism, and threads would change the bits
        world.on_root(lambda: stack.enter_context(output).path)
        pipeline, records = _set_up(world, config, fresh, log)
        interrupts.begin_walk()
        world.on_root(lambda: _begin_output(output, records, log))
        supervisor = Supervisor(world, pipeline, records, interrupts, log)
        records.timing["setup_seconds"] = time.monotonic() - started
        try:
            supervisor.begin()
            walk(pipeline.schedule, [*pipeline.stages, supervisor], pipeline.sums)
            return supervisor.conclude()
        except BaseException as error:
            records.fail(error)
            raise


def _set_up(world: World, config: Config, fresh: bool, log: Log) -> tuple[Pipeline, Records]:
    """The checkpoints that were read end with this function: the stages have taken what they need."""
    saved, warnings = (None, []) if fresh else read_latest(world, config.directory)
    beginning = "continuing from the checkpoint" if saved else "a new run"
    log.info(f"hpcguga {VERSION} on {world.size} rank{'s' * (world.size > 1)}: {beginning} in {config.directory}")
    for warning in warnings:
        log.warn(warning)
    inherited = _inheritance(world, config.run.start_from) if config.run.start_from and not saved else {}
    pipeline = build(world, config, saved or {}, inherited, log)
    return pipeline, Records(world, pipeline, saved or {}, log)


def _inheritance(world: World, start_from: str) -> Tree:
    path = Path(world.on_root(lambda: os.path.join(start_from, LATEST) if os.path.isdir(start_from) else start_from))
    try:
        return read(world, path)
    except InputError as error:
        raise InputError(f"[run] start_from: {error}") from None


def _begin_output(output: OutputDirectory, records: Records, log: Log) -> None:
    try:
        output.begin()
        records.open()
    except OSError as error:
        raise RunError(f"{output.path} cannot be written: {error}. Make room, or check the permissions.") from None
    log.open()
    if output.moved_to:
        log.info(f"The earlier output is now in {output.moved_to}")
