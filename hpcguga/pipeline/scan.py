"""Run the points of a scan one after another, and gather their results."""

import contextlib
import csv
import io
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hpcguga._version import VERSION
from hpcguga.control.directory import OutputDirectory
from hpcguga.control.durable import replace_text
from hpcguga.control.interrupts import Interrupts
from hpcguga.errors import InputError, RunError
from hpcguga.pipeline import display
from hpcguga.pipeline.output import Log, text_cell
from hpcguga.pipeline.points import POINTS, Point, Scan, continuing, following
from hpcguga.pipeline.runner import interrupts_of
from hpcguga.results import RESULT, RESULT_FORMAT
from hpcguga.world import World, opened_world

TABLE = "scan.csv"
_COLUMNS = ("value", "error", "corrected_value", "corrected_error", "reliable")
RunPoint = Callable[..., dict[str, Any]]  # `run_config`, but for its world, config and interrupts


def run_scan(world: World, scan: Scan, fresh: bool, show: bool, started: float, run: RunPoint) -> dict[str, Any]:
    """Until the end or an interruption; returns the content of the scan's result.json. Collective.

    A point that has finished is set up again, and takes no step unless the config now asks for more.
    """
    output = OutputDirectory(scan.directory, fresh, [path for point in scan.points for path in point.config.inputs()])
    log = Log(None, show and world.rank == 0)
    done: list[dict[str, Any]] = []
    with contextlib.ExitStack() as stack:
        interrupts = stack.enter_context(interrupts_of(world, scan.points[0].config, scan.directory, started))
        world.on_root(lambda: stack.enter_context(output).path)
        world.on_root(lambda: output.begin((scan.directory / POINTS).is_dir()))
        before = None
        for number, point in enumerate(scan.points, 1):
            log.info(f"\nPoint {number} of {len(scan.points)}: {point.title}")
            config = point.config
            try:
                if before and scan.carry:
                    config = continuing(world.on_root(partial(following, config, before)), before, done[-1])
                with opened_world(world.comm) as own:  # which frees the point's shared tables
                    ending = run(own, config, interrupts=interrupts)
            except InputError as error:
                remedy = " With [scan] carry = false, each point starts anew." * bool(before and scan.carry)
                raise InputError(f"point {number} of the scan ({point.title}): {error}{remedy}") from None
            before = config
            done.append({"values": point.values, "directory": f"{POINTS}/{number}"} | ending)
            if ending["status"] == "finished" and number < len(scan.points):
                reason = world.comm.allreduce(interrupts.pending(0) or "", max)
                ending = {"status": "stopped" if reason else "running", "stop_reason": reason or None, "failure": None}
            result = world.on_root(partial(_publish, scan, done, ending, interrupts))
            if result["status"] != "running":
                break
    log.info(_summary(scan, result))
    return result


def _publish(scan: Scan, done: list[dict[str, Any]], ending: dict[str, Any], interrupts: Interrupts) -> dict[str, Any]:
    if ending["status"] == "stopped":
        interrupts.remove_stop_file()
    work = [part.get("walker_steps") or 0 for one in done for part in (one.get("timing", {}), *one.get("casscf", ()))]
    result = {"format": RESULT_FORMAT, "version": VERSION}
    result |= {key: ending[key] for key in ("status", "stop_reason", "failure")}
    result |= {"states": [], "gaps": [], "differences": [], "scan": done, "timing": {"walker_steps": sum(work)}}
    try:
        replace_text(scan.directory / RESULT, json.dumps(result, indent=2) + "\n")
        _write_table(scan.directory / TABLE, scan.points, done)
    except OSError as error:
        raise RunError(f"{scan.directory} cannot be written: {error}. Make room, and run the same command.") from None
    return result


def _quantities(result: dict[str, Any]) -> list[tuple[str, str, dict[str, Any]]]:
    """The name, the key of its value, and the entry of each energy, gap and difference."""
    found = [(state["name"], "energy", state) for state in result["states"]]
    found += [(f"{gap['from']} -> {gap['to']}", "gap", gap) for gap in result["gaps"]]
    return found + [(entry["name"], "value", entry) for entry in result["differences"]]


def _write_table(path: Path, points: Sequence[Point], done: list[dict[str, Any]]) -> None:
    rows: list[list[Any]] = [[*points[0].values, "name", *_COLUMNS]]
    for result in done:
        values = [text_cell(value) if isinstance(value, str) else value for value in result["values"].values()]
        for name, key, entry in _quantities(result):
            rows.append([*values, text_cell(name), *(entry.get(column.replace("value", key)) for column in _COLUMNS)])
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    replace_text(path, text.getvalue())


def _summary(scan: Scan, result: dict[str, Any]) -> str:
    rows: list[Any] = [("Scan", "", f"best estimate ({display.unit_of(result['scan'][0])})", "plain", "")]
    for point, own in zip(scan.points, result["scan"], strict=False):
        for place, (name, key, entry) in enumerate(_quantities(own)):
            plain = display.with_error(entry[key], entry["error"])
            doubts = ["UNRELIABLE"] * (not entry["reliable"]) + ["see its WARNING"] * bool(entry.get("warnings"))
            rows.append((point.title * (place == 0), name, display.corrected(entry, key), plain, "; ".join(doubts)))
    ending = " The same command goes on with the scan." * (result["status"] == "stopped")
    return f"\n{display.table(rows)}\n\nThis table is in {scan.directory / TABLE}.{ending}"
