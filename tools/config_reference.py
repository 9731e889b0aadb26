"""Write the tables of docs/config.md from the options dataclasses. The text above the marker is kept."""

import argparse
import dataclasses
import inspect
import json
from collections.abc import Iterator
from pathlib import Path

from hpcguga.api import default_stages
from hpcguga.options import REQUIRED
from hpcguga.pipeline.config import LISTS, TABLES
from hpcguga.pipeline.settings import ScanOptions

PAGE = Path(__file__).parents[1] / "docs" / "config.md"
MARKER = "<!-- tools/config_reference.py writes all below this line. -->\n"
_FIRST = ("system", "state", "difference", "run", "output", "checkpoint")


def reference() -> str:
    """A section for each table of the config."""
    tables = {stage.name: stage.Options for stage in default_stages()} | TABLES | LISTS | {"scan": ScanOptions}
    seen: dict[type, str] = {}
    names = dict.fromkeys((*_FIRST, *tables))
    return "".join(f"\n{part}\n" for name in names for part in _sections(name, tables[name], seen))


def _sections(name: str, options: type, seen: dict[type, str]) -> Iterator[str]:
    if not (fields := dataclasses.fields(options)):
        return
    title = f"`[[{name}]]`" if name in LISTS else f"`[{name}]`"
    yield f"## {title}"
    if seen.setdefault(options, title) != title:
        yield f"The keys are those of {seen[options]}."
        return
    yield (inspect.getdoc(options) or "").split("\n\n")[0]
    yield "\n".join(["| Key | Type | Default | Meaning |", "|---|---|---|---|", *map(_row, fields)])
    for field in fields:
        if nested := field.metadata.get("table"):
            yield from _sections(f"{name}.{field.name}", nested, seen)


def _row(field: dataclasses.Field) -> str:
    if field.default is REQUIRED:
        default = "required"
    else:
        default = "–" if field.default is None else f"`{json.dumps(field.default)}`"
    cells = (f"`{field.name}`", field.metadata["kind"].description, default, field.metadata["doc"])
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def page() -> str:
    """What docs/config.md should hold."""
    return PAGE.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER + reference()


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    PAGE.write_text(page(), encoding="utf-8")
