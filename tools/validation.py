"""How a script writes its table into docs/validation.md.

A block of that page lies between `<!-- begin NAME -->` and `<!-- end NAME -->`, and belongs to one script. The script
always prints the block, and with --write it also puts it into the page.
"""

import argparse
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"


def add_write_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--write", action="store_true", help="also put the tables into docs/validation.md")


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table. Short rows are filled with empty cells."""
    lines = [header, ["---"] * len(header), *([*row, *[""] * (len(header) - len(row))] for row in rows)]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def spread(values: Sequence[float], digits: int) -> str:
    """The median and the range, such as "5.1 (4.4 – 5.2)"."""
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f} – {max(values):.{digits}f})"


def scientific(value: float, digits: int) -> str:
    """Such as "5.0e7" or "1.57e-2"."""
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def split(name: str) -> tuple[str, str, str]:
    """The page up to a block's text, that text, and the rest."""
    page = PAGE.read_text(encoding="utf-8")
    begin, end = f"<!-- begin {name} -->\n\n", f"\n\n<!-- end {name} -->"
    if page.count(begin) != 1 or page.count(end) != 1:
        raise SystemExit(f"{PAGE} must hold {begin.strip()} and {end.strip()} once, with a blank line inside each.")
    start, stop = page.index(begin) + len(begin), page.index(end)
    return page[:start], page[start:stop], page[stop:]


def publish(name: str, text: str, write: bool) -> None:
    """Print a block, and if asked, replace it in the page."""
    print(text, end="\n\n", flush=True)
    if write:
        before, _, after = split(name)
        PAGE.write_text(before + text + after, encoding="utf-8")
