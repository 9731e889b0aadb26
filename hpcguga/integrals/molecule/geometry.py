"""Atoms from a string or an XYZ file. PySCF's own reader evaluates coordinates as Python, so it never sees the text."""

import itertools
import math
import re

from hpcguga.errors import InputError
from hpcguga.text import as_text

Atom = tuple[str, tuple[float, ...]]
CLOSEST = 0.1  # in bohr or angstrom; far below any bond


def _atom(words: list[str], where: str) -> Atom:
    try:
        position = tuple(float(word.lower().replace("d", "e")) + 0.0 for word in words[1:])
    except ValueError:
        position = ()
    if len(position) != 3 or not all(map(math.isfinite, position)) or not re.fullmatch("[A-Za-z]{1,2}", words[0]):
        raise InputError(
            f"{where} is {' '.join(words)!r:.80}. Give an element's symbol and three numbers: 'N 0 0 1.1'."
        )
    return words[0].capitalize(), position


def _apart(atoms: list[Atom], where: str) -> list[Atom]:
    for (i, (_, here)), (j, (_, there)) in itertools.combinations(enumerate(atoms, 1), 2):
        if (distance := math.dist(here, there)) < CLOSEST:
            raise InputError(f"{where}: atoms {i} and {j} overlap, {distance:.3g} apart. Correct their coordinates.")
    return atoms


def parse_atoms(text: str) -> list[Atom]:
    """The atoms of "N 0 0 0; N 0 0 1.1". A new line may stand for a semicolon, and a comma for a blank."""
    entries = [words for entry in re.split("[;\n]", text) if (words := entry.replace(",", " ").split())]
    if not entries:
        raise InputError("'atoms' holds no atom. Give for example \"N 0 0 0; N 0 0 1.1\".")
    return _apart([_atom(words, f"entry {n} of 'atoms'") for n, words in enumerate(entries, 1)], "'atoms'")


def read_xyz(path: str) -> list[Atom]:
    """The atoms of an XYZ file with one geometry. Columns after the coordinates are ignored."""
    try:
        with open(path, "rb") as stream, as_text(stream) as file:
            lines = file.read().rstrip().split("\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Correct 'xyz'.") from None
    if not re.fullmatch("0*[1-9][0-9]{0,8}", lines[0].strip()):
        raise InputError(f"line 1 of {path} must be the number of atoms, and line 2 a comment.")
    if (count := int(lines[0])) != len(lines) - 2:
        raise InputError(
            f"line 1 of {path} announces {count} atoms, but {len(lines[2:])} lines follow the comment line. "
            "Give one geometry, with one atom a line."
        )
    return _apart([_atom(line.split()[:4], f"line {n} of {path}") for n, line in enumerate(lines[2:], 3)], path)
