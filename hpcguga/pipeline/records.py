"""What a run leaves behind: the checkpoint and result.json, both put together from what the stages give."""

import contextlib
import json
import math
from collections.abc import Sequence
from typing import Any

from hpcguga._version import VERSION
from hpcguga.checkpoint.writing import write
from hpcguga.control.directory import replace_text
from hpcguga.pipeline.config import Config
from hpcguga.pipeline.output import Log, Statistics
from hpcguga.pipeline.schedule import Schedule
from hpcguga.pipeline.stage import Stage
from hpcguga.world import World

RESULT, RESULT_FORMAT = "result.json", 1


def stage_part(checkpoint: dict[str, Any], stage: str | None) -> dict[str, Any]:
    """What a stage saved, or with None the schedule, by state name."""
    states = checkpoint.get("states", {})
    if stage is None:
        return {name: state["clock"] for name, state in states.items()}
    return {name: state["stages"][stage] for name, state in states.items() if stage in state["stages"]}


class Records:
    """Writes the checkpoint and result.json."""

    def __init__(
        self,
        world: World,
        config: Config,
        schedule: Schedule,
        stages: Sequence[Stage],
        statistics: Statistics,
        saved: dict[str, Any],
        log: Log,
    ) -> None:
        self._world, self._config, self._schedule, self._stages = world, config, schedule, stages
        self._statistics, self._saved_statistics, self._log = statistics, saved.get("statistics", {}), log
        self._left_out = {name: state for name, state in saved.get("states", {}).items() if name not in schedule.clocks}
        self.timing = {"setup_seconds": 0.0, "propagation_seconds": saved.get("propagation_seconds", 0.0)}
        self.write_seconds: float = saved.get("write_seconds", 0.0)  # of the last checkpoint
        for name in self._left_out:
            log.info(f"{name}: not in the config; it stays in the checkpoint as it is")

    def open(self) -> None:
        """On rank 0, before the first step."""
        self._statistics.open(self._saved_statistics, self._log)

    def checkpoint(self) -> None:
        """Collective. On an OSError, raised on all ranks, the checkpoints before are untouched."""
        states = {
            name: {
                "clock": self._schedule.save(name),
                "stages": {stage.name: stage.save(name) for stage in self._stages},
            }
            for name in self._schedule.clocks
        }
        tree = {
            "version": VERSION,
            "config": self._config.as_toml(),
            "defaults": self._config.defaults(),
            "statistics": self._world.on_root(self._statistics.save),
            "propagation_seconds": self.timing["propagation_seconds"],
            "write_seconds": self.write_seconds,
            "states": states | self._left_out,
        }
        write(self._world, self._config.directory, tree)

    def publish(self, status: str, stop_reason: str | None, failure: str | None = None) -> dict[str, Any]:
        """Replace result.json, and return its content. Only rank 0 does anything."""
        if self._world.rank:
            return {}
        result: dict[str, Any] = {"format": RESULT_FORMAT, "version": VERSION, "status": status}
        result |= {"stop_reason": stop_reason, "failure": failure, "states": [], "gaps": [], "differences": []}
        for name, clock in self._schedule.clocks.items():
            result["states"].append({"name": name, "steps": clock.steps})
            for stage in self._stages:
                result["states"][-1] |= stage.report(name)
        timing = {"ranks": self._world.size, **self.timing}
        for stage in self._stages:
            summary = dict(stage.summary())
            timing |= summary.pop("timing", {})
            result |= summary
        result = _plain(result | {"timing": timing})
        try:
            self._write(result)
        except OSError as error:
            self._log.warn(f"{RESULT} could not be written: {error}")
        return result

    def mark_failed(self, failure: str) -> None:
        """From any one rank, just before the job is aborted."""
        with contextlib.suppress(OSError, ValueError):
            result = json.loads((self._config.directory / RESULT).read_text(encoding="utf-8"))
            self._write(result | {"status": "failed", "stop_reason": None, "failure": failure})

    def _write(self, result: dict[str, Any]) -> None:
        replace_text(self._config.directory / RESULT, json.dumps(result, indent=2, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    """In JSON's types, with null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
