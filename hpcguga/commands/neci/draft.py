"""A config in the making, in which each key remembers the keyword that it came from."""

import json
import textwrap
from dataclasses import dataclass, field
from typing import Any

from hpcguga.commands.neci.reading import Keyword

Table = dict[str, tuple[Any, Keyword | str | None]]  # a value, and where it comes from


@dataclass
class Draft:
    tables: dict[str, Table] = field(default_factory=lambda: {"system": {}})
    states: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # for the user

    def put(self, table: str, key: str, value: Any, origin: Keyword | str | None) -> None:
        self.tables.setdefault(table, {})[key] = value, origin

    def has_key_for(self, keyword: Keyword) -> bool:
        tables = (*self.tables.values(), *self.states)
        return any(origin is keyword for table in tables for _, origin in table.values())

    def text(self, title: str) -> str:
        lines = [
            textwrap.fill(note, 120, initial_indent="# ", subsequent_indent="#   ") for note in [title, *self.notes]
        ]
        headed = [(f"[{name}]", table) for name, table in self.tables.items() if table]
        headed[1:1] = [("[[state]]", table) for table in self.states]
        for heading, table in headed:
            lines += ["", heading]
            for key, (value, origin) in table.items():
                comment = f"  # {origin}" if origin else ""
                lines.append(f"{key} = {_in_toml(value)}{comment}")
        return "\n".join(lines) + "\n"


def _in_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_in_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + "".join(f"    {_in_toml(item)},\n" for item in value) + "]"
    return json.dumps(value, ensure_ascii=False)
