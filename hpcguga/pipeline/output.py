"""The log and the statistics file. Only rank 0 writes; a full disk never stops the walk."""

import contextlib
import csv
import os
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hpcguga.errors import InputError

LOG, STATISTICS = "run.log", "statistics.csv"
_KEYS = ("step", "state", "replica", "epoch", "sampling")


class Log:
    """Lines for the user, on standard output and in the log file. Any rank may call it."""

    def __init__(self, directory: Path | None, show: bool) -> None:
        self._path, self._show = directory and directory / LOG, show

    def info(self, text: str) -> None:
        with contextlib.suppress(OSError):
            if self._show:
                try:
                    print(text, flush=True)
                except UnicodeEncodeError:
                    print(text.encode("ascii", "backslashreplace").decode(), flush=True)
        if self._path:
            stamp = time.strftime("%Y-%m-%d %H:%M:%S")
            with contextlib.suppress(OSError), open(self._path, "a", encoding="utf-8", errors="replace") as file:
                file.writelines(f"{stamp}  {line}\n" for line in text.split("\n"))

    def warn(self, text: str) -> None:
        self.info(f"Warning: {text}")


def text_cell(name: str) -> str:
    """A name as the CSV file has it: with a leading ' if a spreadsheet would take it for a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@", "'")) else name


class Statistics:
    """One row for each step, state and replica. The checkpoint knows the file's length, so a restart cuts it back."""

    def __init__(self, directory: Path | None, columns: Sequence[str], replicas: int) -> None:
        self._path, self._replicas = directory and directory / STATISTICS, replicas
        self._header = [*_KEYS, *columns]
        self._values: dict[str, dict[str, Any]] = {}
        self._lines: list[str] = []
        self._length = self._rows = 0

    def put(self, state: str, **values: float | Sequence[float]) -> None:
        """Set columns for this step: each to one Python number, or to a list with one for each replica."""
        if self._path:
            self._values.setdefault(state, {}).update(values)

    def end_step(self, state: str, step: int, epoch: int, sampling: bool) -> None:
        if not self._path:
            return
        values, name = self._values.pop(state, {}), text_cell(state).replace('"', '""')
        cells = [values.get(column, "") for column in self._header[len(_KEYS) :]]
        for replica in range(self._replicas):
            row = ",".join([str(cell[replica] if isinstance(cell, list) else cell) for cell in cells])
            self._lines.append(f'{step},"{name}",{replica},{epoch},{int(sampling)},{row}\n')

    def open(self, saved: dict[str, int], log: Log) -> None:
        """Start the file, or cut it back to what `save` described."""
        if not self._path:
            return
        self._rows, self._length = saved.get("rows", 0), saved.get("bytes", 0)
        try:
            if self._rows and self._path.exists():
                self._take_over(saved["columns"])
            else:
                self._replace([])
        except (OSError, UnicodeError, csv.Error) as error:
            raise InputError(f"{self._path} cannot be continued: {error}. Repair it, or move it away.") from None
        if self._rows < saved.get("rows", 0):
            log.warn(f"{self._path} lacks {saved['rows'] - self._rows} of its rows. The results do not depend on it.")

    def _take_over(self, saved_columns: int) -> None:
        assert self._path
        with open(self._path, "rb") as file:
            header = file.readline().decode("utf-8-sig").rstrip("\r\n").split(",")
            if tuple(header[: len(_KEYS)]) != _KEYS:
                raise csv.Error("its first line is not the header")
            file.seek(self._length - 1)
            whole = file.read(1) == b"\n"
        # New columns go at the end of the header, and are empty in the rows before.
        self._header = header + [column for column in self._header if column not in header]
        if len(header) == len(self._header) == saved_columns and whole:
            os.truncate(self._path, self._length)
            return
        with open(self._path, encoding="utf-8", newline="") as file:
            lines = (line for _, line in zip(range(self._rows + 1), file, strict=False) if line.endswith("\n"))
            next(lines, None)
            self._replace(line[:-1] + "," * (len(self._header) - len(header)) + "\n" for line in lines)

    def _replace(self, lines: Iterable[str]) -> None:
        assert self._path
        partial, rows = self._path.with_suffix(".partial"), 0
        with open(partial, "w", encoding="utf-8", newline="") as file:
            file.write(",".join(self._header) + "\n")
            for line in lines:
                rows += bool(file.write(line))
        self._rows, self._length = rows, partial.stat().st_size
        partial.replace(self._path)

    def flush(self, durably: bool = False) -> None:
        """Append the rows so far. On an OSError they are kept for the next try."""
        if not self._path:
            return
        data = "".join(self._lines).encode()
        with open(self._path, "ab") as file:
            if file.tell() > self._length:  # part of a write that failed
                file.truncate(self._length)
            file.write(data)
            file.flush()
            if durably:
                os.fsync(file.fileno())
            self._length, self._rows, self._lines = file.seek(0, os.SEEK_END), self._rows + len(self._lines), []

    def save(self) -> dict[str, int]:
        self.flush(durably=True)
        return {"rows": self._rows, "bytes": self._length, "columns": len(self._header)}
