"""What happens between steps: statistics, progress, checkpoints and interruptions.

Clocks and signals differ between ranks. So each rank only raises flags in the step's reduction, and all act on the
totals. Nothing here changes the walk; it can only pause it.
"""

import contextlib
import time
from typing import Any

from hpcguga.control.interrupts import Interrupts
from hpcguga.errors import RunError
from hpcguga.options import seconds
from hpcguga.pipeline import display
from hpcguga.pipeline.output import Log, Statistics
from hpcguga.pipeline.records import Records
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.pipeline.sums import Sums
from hpcguga.world import World

_FLAGS = ("signal", "stop_file", "walltime", "checkpoint")
_SLOWEST_WRITE = 5e6  # walkers a second, assumed until a checkpoint has been timed
_FIRST_REPORT, _RAREST_REPORT = 2.0, 120.0  # in seconds; in between, reports come at a quarter of the time so far


class Supervisor(Stage):
    """Runs after the last stage."""

    name = "supervisor"

    def __init__(
        self,
        world: World,
        every: int | str,
        schedule: Schedule,
        sums: Sums,
        statistics: Statistics,
        records: Records,
        interrupts: Interrupts,
        log: Log,
    ) -> None:
        self._world, self._every, self._schedule, self._statistics = world, every, schedule, statistics
        self._records, self._interrupts, self._log = records, interrupts, log
        self._flags = sums.reserve(len(_FLAGS))
        self._interval = seconds(every) if isinstance(every, str) else float("inf")
        self._steps, self._step_seconds = 0, 0.0  # of this invocation; a slowly falling maximum
        self._progress = display.Progress()
        self._began = self._resumed = self._last_checkpoint = self._next_report = 0.0

    def begin(self) -> None:
        self._records.publish("running", None)
        self._world.comm.Barrier()
        self._began = self._resumed = self._last_checkpoint = time.monotonic()
        self._next_report = self._began + _FIRST_REPORT

    def step(self) -> None:
        walkers = sum(clock.walkers * clock.settings["run.replicas"] for clock in self._schedule.clocks.values())
        write_seconds = max(
            self._records.write_seconds, 0.0 if self._records.write_seconds else walkers / _SLOWEST_WRITE
        )
        if reason := self._interrupts.pending(2 * (self._step_seconds + write_seconds) + 0.5):
            self._flags.local[_FLAGS.index(reason)] = 1
        if self._world.rank == 0 and time.monotonic() > self._last_checkpoint + self._interval:
            self._flags.local[-1] = 1

    def update(self) -> None:
        for name in self._schedule.active:
            clock = self._schedule.clocks[name]
            self._statistics.end_step(name, clock.steps, clock.epoch - (clock.age == 0), clock.sampled > 0)
        now, self._steps = time.monotonic(), self._steps + 1
        self._records.timing["propagation_seconds"] += now - self._resumed
        self._step_seconds = max(0.99 * self._step_seconds, now - self._resumed) if self._steps > 1 else 0.0
        self._resumed = now
        *reasons, due = self._flags.total.tolist()
        if any(reasons):
            self._schedule.halted = next(name for name, raised in zip(_FLAGS, reasons, strict=False) if raised)
        elif (due or (isinstance(self._every, int) and self._steps % self._every == 0)) and self._schedule.unfinished():
            try:
                self._checkpoint()
            except OSError as error:
                self._log.warn(f"no checkpoint could be written: {error}. The run goes on and will try again.")
            self._resumed = self._last_checkpoint = time.monotonic()
        if self._world.rank == 0 and now > self._next_report:
            with contextlib.suppress(OSError):  # the rows are kept, and the next checkpoint will warn
                self._statistics.flush()
            result = self._records.publish("running", None)
            self._log.info(
                self._progress.lines(result, self._schedule, now - self._began, self._interrupts.deadline - now)
            )
            self._next_report = now + min(max(_FIRST_REPORT, (now - self._began) / 4), _RAREST_REPORT)

    def _checkpoint(self) -> None:
        start = time.monotonic()
        self._records.checkpoint()
        self._records.write_seconds = time.monotonic() - start

    def finish(self) -> dict[str, Any]:
        """Write the last checkpoint and the results, and return those on all ranks."""
        try:
            self._checkpoint()
        except OSError as error:
            raise RunError(
                f"The last checkpoint could not be written: {error}. "
                "Make room, and run the same command to go on from the one before."
            ) from None
        if self._world.rank == 0:
            self._interrupts.remove_stop_file()
        reasons = set(self._schedule.ended.values())
        if self._schedule.unfinished():
            ending: tuple[str | None, ...] = ("stopped", self._schedule.halted)
        elif "failed" in reasons:
            failed = [name for name, reason in self._schedule.ended.items() if reason == "failed"]
            ending = ("failed", None, f"No energy could be had for {', '.join(failed)}; the log says why.")
        else:
            ending = ("finished", "max_steps" if "max_steps" in reasons else "target_error")
        result: dict[str, Any] = self._world.on_root(lambda: self._records.publish(*ending))  # type: ignore[arg-type]
        self._log.info(display.summary(result))
        return result
