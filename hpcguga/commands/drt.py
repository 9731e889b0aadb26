"""`hpcguga drt`: the distinct row table in Shavitt's form, and its graph."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcguga.analysis.plots import Vertex, save, shavitt_graph
from hpcguga.api import load_config_alone
from hpcguga.errors import InputError
from hpcguga.guga.drt import STEPS, DistinctRowTable, Row, weyl_paldus
from hpcguga.options import suggestion
from hpcguga.pipeline.display import table

_LETTERS = "0ud2"
_MOST_PRINTED, _MOST_DRAWN = 20_000, 400


def execute(
    config: Path | None,
    state: str | None,
    orbitals: int | None,
    electrons: int | None,
    multiplicity: int | None,
    graph: Path | None,
    csfs: Sequence[str],
) -> None:
    note = ""
    if config and (orbitals, electrons, multiplicity) == (None, None, None):
        orbitals, electrons, two_s, note = _from_config(config, state)
    elif config or state or orbitals is None or electrons is None:
        raise InputError("drt needs either a config, with --state if you like, or --orbitals and --electrons.")
    else:
        two_s = electrons % 2 if multiplicity is None else multiplicity - 1
    what = f"{electrons} electrons in {orbitals} orbitals with multiplicity {two_s + 1}"
    if not (size := weyl_paldus(orbitals, electrons, two_s)):
        possible = list(range(electrons % 2 + 1, min(electrons, 2 * orbitals - electrons) + 2, 2))
        remedy = f"Give a multiplicity in {possible}." if possible else f"Give at most {2 * orbitals} electrons."
        raise InputError(f"no CSF has {what}. {remedy}")
    if (rows := row_count(orbitals, electrons, two_s)) > (most := _MOST_DRAWN if graph else _MOST_PRINTED):
        raise InputError(f"{what} have {rows:,} rows, and at most {most:,} can be shown. Choose a smaller space.")
    if csfs and not graph:
        raise InputError("--csf marks a walk in the graph. Give --graph FILE too.")
    levels = list(DistinctRowTable(np.zeros(orbitals, np.uint8), electrons, two_s).levels())
    walks = _under_head(levels, (orbitals, (electrons - two_s) // 2, two_s))
    index = {vertex: j for j, vertex in enumerate(sorted(walks, reverse=True), 1)}
    if graph:
        arcs = [(v, _moved(v, d, 1)) for v in index for d in range(4) if _moved(v, d, 1) in index]
        save(shavitt_graph(index, arcs, {csf: _walk(csf, index) for csf in csfs}, what), graph)
    print(f"{what}: {rows:,} rows, {size:,} CSFs{note}\n\n{_table(index, walks)}")
    if graph:
        print(f"\nWrote {graph}")


def row_count(orbitals: int, electrons: int, two_s: int) -> int:
    """Shavitt's formula, which tells the size of a table without making it."""
    a, c = (electrons - two_s) // 2, orbitals - (electrons + two_s) // 2
    d = min(a, c)
    return (3 * (a + 1) * (c + 1) * (2 * two_s + 2 + d) - d * (d + 1) * (d + 2)) // 6


def _from_config(path: Path, name: str | None) -> tuple[int, int, int, str]:
    from hpcguga.commands.systems import states_of  # only a config needs Numba

    states = states_of(load_config_alone(path))
    if name is not None and name not in states:
        raise InputError(f"{path} has no state '{name}'. {suggestion(name, states)}")
    state = states[name or next(iter(states))]
    note = ""
    if state.irrep is not None and row_count(state.orbitals, state.electrons, state.two_s) <= _MOST_PRINTED:
        counts = state.space().counts
        note = f", of which {counts[state.irrep]:,} have the irrep {state.label(state.irrep)} of '{state.name}'"
    return state.orbitals, state.electrons, state.two_s, note


def _under_head(levels: list[dict[Row, list[int]]], head: Vertex) -> dict[Vertex, int]:
    """The rows that lead to the head, each with its number of walks from the tail."""
    walks = {}
    for vertex in (todo := [head]):
        level, a, b = vertex
        if vertex not in walks and level >= 0 and (a, b) in levels[level]:
            walks[vertex] = sum(levels[level][a, b])
            todo += [_moved(vertex, step, -1) for step in range(4)]
    return walks


def _moved(vertex: Vertex, step: int, direction: int) -> Vertex:
    return vertex[0] + direction, vertex[1] + direction * STEPS[step][0], vertex[2] + direction * STEPS[step][1]


def _table(index: dict[Vertex, int], walks: dict[Vertex, int]) -> str:
    """k and l are the rows j that each step leads down and up to, and 0 is none."""
    rows: list[Sequence[object]] = [("a", "b", "c", "i", "j", *(f"{x}{d}" for x in "kl" for d in range(4)), "walks")]
    for vertex, j in index.items():
        level, a, b = vertex
        down = [index.get(_moved(vertex, d, -1), 0) if level else "-" for d in range(4)]
        up = [index.get(_moved(vertex, d, 1), 0) if j > 1 else "-" for d in range(4)]
        rows.append((a, b, level - a - b, level, j, *down, *up, walks[vertex]))
    return table(rows)


def _walk(csf: str, index: dict[Vertex, int]) -> list[Vertex]:
    walk = [(0, 0, 0)]
    for letter in csf.lower().rstrip("0").ljust(max(index)[0], "0"):
        if letter not in _LETTERS or (vertex := _moved(walk[-1], _LETTERS.index(letter), 1)) not in index:
            raise InputError(
                f"--csf {csf} leaves the graph at orbital {len(walk)}. Write 0, u, d or 2 for each orbital, "
                "with the electrons and the spin of the space."
            )
        walk.append(vertex)
    return walk
