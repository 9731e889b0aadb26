"""The keywords of a NECI input, with a record of which have been dealt with."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, takewhile
from pathlib import Path

from hpcguga.errors import InputError
from hpcguga.text import as_text

_ENDS = {"system": "endsys", "calc": "endcalc", "integral": "endint", "logging": "endlog"}
_FIRST_WORDS = {"title", "defaults", *_ENDS}
_COMMENTS, _CONTINUED = ("#", "("), ("\\", "+++")
_LOOKED_AT = 1000  # lines, for the first keyword


@dataclass
class Keyword:
    """Its name is in lower case. `rows` are the lines of numbers that follow it."""

    name: str
    words: list[str]
    path: Path
    line: int
    block: str = ""
    rows: list[list[str]] = field(default_factory=list)

    def __str__(self) -> str:
        return " ".join([self.name, *self.words])

    def refused(self, reason: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: `{self}` {reason}")

    def word(self, place: int = 0) -> str:
        """In lower case; empty if the line ends before it."""
        return self.words[place].lower() if place < len(self.words) else ""

    def number(self, place: int = 0) -> float:
        try:
            value = float(self.word(place).replace("d", "e"))  # Fortran's exponent
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refused(f"needs a number as its value number {place + 1}. Correct the line.")
        return value

    def integer(self, place: int = 0) -> int:
        if (value := self.number(place)) != round(value):
            raise self.refused(f"needs a whole number as its value number {place + 1}. Correct the line.")
        return round(value)


class Input:
    """`left` holds the keywords that nobody has taken yet."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.left: list[Keyword] = []
        block = ""
        for keyword in keywords_of(path):
            if keyword.name[0].isdigit() and self.left:
                self.left[-1].rows.append([keyword.name, *keyword.words])
            elif keyword.name == "end" and not block:
                break
            elif keyword.name == _ENDS.get(block):
                block = ""
            elif keyword.name in _ENDS and block:
                raise keyword.refused(f"stands inside the block `{block}`. Close that with `{_ENDS[block]}`.")
            else:
                keyword.block = block = keyword.name if keyword.name in _ENDS else block
                self.left.append(keyword)
        if block:
            raise InputError(f"{path} ends inside the block `{block}`. Close that with `{_ENDS[block]}`.")
        self.take("title", "defaults", "calc", "integral", "logging", "methods", "endmethods")

    def take(self, *names: str) -> Keyword | None:
        """The last keyword with one of these names, which is the one that counts in NECI."""
        found = [keyword for keyword in self.left if keyword.name in names]
        self.left = [keyword for keyword in self.left if keyword.name not in names]
        return found[-1] if found else None

    def needed(self, *names: str) -> Keyword:
        if not (keyword := self.take(*names)):
            raise InputError(f"{self.path} has no `{names[0]}`. Add that line.")
        return keyword


def is_input(path: Path) -> bool:
    """Whether a file begins as NECI's inputs do. What cannot be read is left to the reader of FCIDUMPs to refuse."""
    try:
        return path.is_file() and any(first.name in _FIRST_WORDS for first in islice(keywords_of(path, _LOOKED_AT), 1))
    except InputError:
        return False


def keywords_of(path: Path, most_lines: int | None = None) -> Iterator[Keyword]:
    """One for each line, without comments, and with continued lines joined."""
    words: list[str] = []
    try:
        with open(path, "rb") as stream, as_text(stream) as file:
            for number, line in enumerate(islice(file, most_lines), 1):
                if not words:
                    first = number
                words += takewhile(lambda word: not word.startswith(_COMMENTS), line.split())
                if words and words[-1] in _CONTINUED:
                    words.pop()
                elif words:
                    yield Keyword(words[0].lower(), words[1:], path, first)
                    words = []
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path and its permissions.") from None
    if words:
        yield Keyword(words[0].lower(), words[1:], path, first)
