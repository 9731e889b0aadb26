"""One invocation of a run: open the directory, restore, assemble the stages, walk, and leave the results."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from hpcguga._version import VERSION
from hpcguga.checkpoint.reading import read, read_latest
from hpcguga.control.directory import OutputDirectory, replace_text
from hpcguga.control.interrupts import Interrupts
from hpcguga.errors import RunError
from hpcguga.options import seconds
from hpcguga.pipeline.assembly import assemble
from hpcguga.pipeline.config import Config
from hpcguga.pipeline.output import Log, Statistics
from hpcguga.pipeline.records import Records, stage_part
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
    root, walltime = world.rank == 0, config.run.walltime and seconds(config.run.walltime)
    log = Log(config.directory if root else None, show and root)
    with contextlib.ExitStack() as stack:
        interrupts = stack.enter_context(Interrupts(world.rank, config.directory, walltime or None, started))
        stack.enter_context(threadpool_limits(1))  # the ranks are the parallelism, and threads would change the bits
        start_from = config.run.start_from
        has_checkpoint = world.on_root(lambda: any(config.directory.glob("checkpoint*.h5")))
        # Read before --fresh moves it aside: it may be this directory's own checkpoint.
        inherited = read(world, Path(start_from)) if start_from and (fresh or not has_checkpoint) else {}
        moved = world.on_root(
            lambda: stack.enter_context(OutputDirectory(config.directory, fresh, _inputs(config))).moved_to
        )
        saved, warnings = read_latest(world, config.directory)
        log.info(
            f"hpcguga {VERSION} on {world.size} rank{'s' * (world.size > 1)}: "
            + (f"continuing from the checkpoint in {config.directory}" if saved else f"a new run in {config.directory}")
        )
        for warning in warnings:
            log.warn(warning)
        if moved:
            log.info(f"The earlier output is now in {moved}")
        return _run(
            world,
            config.with_defaults((saved or {}).get("defaults", {})),
            saved or {},
            inherited,
            log,
            interrupts,
            started,
        )


def _inputs(config: Config) -> list[Path]:
    sources = (*config.tables.values(), *config.lists["state"])
    return [Path(path) for source in sources if (path := getattr(source, "fcidump", None))]


def _run(
    world: World,
    config: Config,
    saved: dict[str, Any],
    inherited: dict[str, Any],
    log: Log,
    interrupts: Interrupts,
    started: float,
) -> dict[str, Any]:
    columns = [column for stage in config.stages for column in stage.columns]
    statistics = Statistics(config.directory if world.rank == 0 else None, columns, config.run.replicas)
    schedule = Schedule(config.walk_settings(), config.run.max_steps, stage_part(saved, None), log)
    sums = Sums(world)
    products = {
        "world": world,
        "run": config.run,
        "requests": config.lists["state"],
        "differences": config.lists["difference"],
        "directory": config.directory,
        "schedule": schedule,
        "sums": sums,
        "statistics": statistics,
        "log": log,
    }

    def own(stage: str) -> dict[str, Any]:
        return {
            "options": config.tables[stage],
            "saved": stage_part(saved, stage),
            "inherited": stage_part(inherited, stage),
        }

    stages = assemble(config.stages, products, own)
    records = Records(world, config, schedule, stages, statistics, saved, log)
    saved.clear()  # the stages have taken what they need
    inherited.clear()
    world.on_root(records.open)
    world.on_root(lambda: replace_text(config.directory / "config.resolved.toml", config.as_toml()))
    supervisor = Supervisor(
        world, config.tables["checkpoint"].every, schedule, sums, statistics, records, interrupts, log
    )
    records.timing["setup_seconds"] = time.monotonic() - started
    try:
        supervisor.begin()
        walk(schedule, [*stages, supervisor], sums)
        return supervisor.finish()
    except RunError as error:
        records.publish("failed", None, str(error))
        raise
    except BaseException as error:
        records.mark_failed(f"{type(error).__name__}: {error}")
        raise
