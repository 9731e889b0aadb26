"""What happens between steps: statistics, progress, checkpoints and interruptions.

Clocks and signals differ between ranks. So each rank only raises flags in the step's reduction, and all act on the
totals. Nothing here changes the walk; it can only pause it.
"""

import contextlib
import math
import time
from typing import Any

from hpcguga.control.interrupts import Interrupts
from hpcguga.errors import RunError
from hpcguga.options import seconds
from hpcguga.pipeline import display
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.products import Pipeline
from hpcguga.pipeline.records import Records
from hpcguga.pipeline.stage import Stage
from hpcguga.world import World

_FLAGS = ("signal", "stop_file", "walltime", "checkpoint")
_SLOWEST_WRITE = 5e6  # walkers a second, assumed until a checkpoint has been timed
_FIRST_REPORT, _RAREST_REPORT = 2.0, 120.0  # in seconds; in between, reports come at a quarter of the time so far
_STEPS_IN_MEMORY = 2000  # of the statistics


class Supervisor(Stage):
    """Runs after the last stage."""

    name = "supervisor"

    def __init__(self, world: World, pipeline: Pipeline, records: Records, interrupts: Interrupts, log: Log) -> None:
        self._world, self._records, self._interrupts, self._log = world, records, interrupts, log
        self._schedule, self._statistics, self._stages = pipeline.schedule, pipeline.statistics, pipeline.stages
        self._run = pipeline.config.run
        self._flags = pipeline.sums.reserve(len(_FLAGS))
        every = pipeline.config.tables["checkpoint"].every
        self._every_steps: int = 0 if isinstance(every, str) else every
        self._every_seconds = seconds(every) if isinstance(every, str) else math.inf
        self._steps = 0  # of this invocation
        self._step_seconds = 0.0  # a slowly falling maximum
        self._rows: list[tuple[str, int, int, bool]] = []
        self._progress = display.Progress()
        self._began = self._resumed = self._last_checkpoint = self._next_report = 0.0

    def begin(self) -> None:
        """Collective."""
        self._records.publish("running")
        if self._run.start_from and not self._records.has_checkpoint:  # that file may move on, or have been moved aside
            self._try_checkpoint()
        self._world.comm.Barrier()
        self._began = self._resumed = self._last_checkpoint = time.monotonic()
        self._next_report = self._began + _FIRST_REPORT

    def step(self) -> None:
        clocks = self._schedule.clocks  # read now, since an `update` may begin the next epoch
        self._rows = [(n, clocks[n].steps, clocks[n].epoch, clocks[n].sampled > 0) for n in self._schedule.active]
        walkers = self._run.replicas * sum(clock.walkers for clock in clocks.values())
        write_seconds = self._records.write_seconds or walkers / _SLOWEST_WRITE
        if reason := self._interrupts.pending(2 * (self._step_seconds + write_seconds) + 0.5):
            self._flags.local[_FLAGS.index(reason)] = 1
        if self._world.rank == 0 and time.monotonic() > self._last_checkpoint + self._every_seconds:
            self._flags.local[-1] = 1

    def update(self) -> None:
        for row in self._rows:
            self._statistics.end_step(*row)
        now = time.monotonic()
        self._steps += 1
        if self._steps % _STEPS_IN_MEMORY == 0:
            with contextlib.suppress(OSError):  # the rows are kept, and the next checkpoint will warn
                self._statistics.flush()
        self._records.timing["propagation_seconds"] += now - self._resumed
        self._step_seconds = max(0.99 * self._step_seconds, now - self._resumed) if self._steps > 1 else 0.0
        self._resumed = now
        *reasons, due = self._flags.total.tolist()
        if any(reasons):
            self._schedule.halted = next(name for name, raised in zip(_FLAGS, reasons, strict=False) if raised)
        elif (due or (self._every_steps and self._steps % self._every_steps == 0)) and self._schedule.unfinished():
            self._try_checkpoint()
        if self._world.rank == 0 and now > self._next_report:
            result = self._records.publish("running")
            elapsed = now - self._began
            self._log.info(self._progress.lines(result, self._schedule, elapsed, self._interrupts.deadline - now))
            self._next_report = now + min(max(_FIRST_REPORT, elapsed / 4), _RAREST_REPORT)

    def _try_checkpoint(self) -> None:
        try:
            self._records.checkpoint()
        except OSError as error:
            self._log.warn(f"no checkpoint could be written: {error}. The run goes on and will try again.")
        self._resumed = self._last_checkpoint = time.monotonic()

    def conclude(self) -> dict[str, Any]:
        """Write the last checkpoint and the results, and return those on all ranks."""
        try:
            if self._steps or not self._records.has_checkpoint:  # without a step, changed settings must cost nothing
                self._records.checkpoint()
        except OSError as error:
            raise RunError(
                f"The last checkpoint could not be written: {error}. "
                "Make room, and run the same command to go on from the one before."
            ) from None
        for stage in self._stages:
            stage.finish()
        result = self._world.on_root(lambda: self._records.publish(*self._ending()))
        self._log.info(display.summary(result))
        return result

    def _ending(self) -> tuple[str, str | None, str | None]:
        """The status, the stop reason and the failure."""
        asked = self._interrupts.remove_stop_file()
        if self._schedule.unfinished():  # a STOP file that came too late to be seen must still end a chain of jobs
            return "stopped", "stop_file" if asked else self._schedule.halted, None
        if failed := [name for name, reason in self._schedule.ended.items() if reason == "failed"]:
            return "failed", None, f"No energy could be had for {', '.join(failed)}; the log says why."
        return "finished", "max_steps" if "max_steps" in self._schedule.ended.values() else "target_error", None
