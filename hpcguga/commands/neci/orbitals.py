"""What a NECI input says about a FCIDUMP: the file, its frozen orbitals, and the symmetry of the state."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpcguga.commands.neci.draft import Draft, Table
from hpcguga.commands.neci.reading import Input, Keyword
from hpcguga.integrals.fcidump import read_fcidump
from hpcguga.integrals.system import System

_DEGENERATE = 1e-4  # hartree: NECI keeps such orbitals in the file's order
_LETTERS = np.array(list("0ud2"))


def translate_fcidump(source: Input, kind: Keyword, draft: Draft, config: Path) -> System:
    named = source.take("fcidump-name")
    if named and not named.words:
        raise named.refused("names no file. Add the name.")
    path = source.path.parent / (named.words[0] if named else "FCIDUMP")
    where = path if path.is_absolute() else os.path.relpath(path.parent.resolve() / path.name, config.parent.resolve())
    draft.put("system", "fcidump", str(where), named or kind)
    if without := source.take("nosymmetry"):
        draft.put("system", "symmetry", False, without)
    return read_fcidump(str(path), symmetry=not without)


def lowest_first(system: System, kind: Keyword) -> NDArray[np.intp]:
    """The order in which NECI freezes and fills orbitals: by the file's orbital energies, or else by h_pp."""
    if kind.word(1) == "noorder":
        return np.arange(system.integrals.orbitals)
    energies = system.integrals.one_body.diagonal() if system.orbital_energies is None else system.orbital_energies
    rising = np.argsort(energies, kind="stable")
    levels = np.cumsum(np.diff(energies[rising], prepend=-np.inf) > _DEGENERATE)
    return rising[np.lexsort((rising, levels))]


def frozen_orbitals(freeze: Keyword | None, order: NDArray[np.intp], draft: Draft) -> NDArray[np.intp]:
    """NECI counts spin orbitals."""
    if not freeze:
        return order[:0]
    if freeze.integer() % 2 or not 0 <= freeze.integer() < 2 * len(order):
        raise freeze.refused(f"must freeze an even number of the {2 * len(order)} spin orbitals. Correct the line.")
    frozen = np.sort(order[: freeze.integer() // 2])
    if len(frozen):
        draft.put("system", "frozen_core", (frozen + 1).tolist(), freeze)
    return frozen


def state_of_fcidump(
    source: Input, system: System, order: NDArray[np.intp], frozen: NDArray[np.intp], electrons: int, two_s: int
) -> Table:
    """The irrep, which is that of NECI's reference, and that reference as a `guess` if it is a CSF of this spin."""
    given, state = source.take("definedet"), Table()
    starts = [
        replace(keyword, words=row)
        for keyword in source.left
        if keyword.name in ("multiple-initial-refs", "multiple-initial-states")
        for row in keyword.rows
    ]
    if given := given or next(iter(starts), None):
        steps = _steps(given, len(order), electrons)
        if (steps[frozen] != 3).any():
            raise given.refused("does not fill the frozen orbitals. Correct it, or `freeze`.")
    else:
        closed = max(0, electrons - two_s) // 2
        steps = np.zeros(len(order), int)
        steps[order[:closed]], steps[order[closed : closed + two_s]] = 3, 1
    irrep = _irrep(system, steps)
    for start in starts:
        if _irrep(system, _steps(start, len(order), electrons)) != irrep:
            raise start.refused("starts replicas in several irreps. Translate one irrep, and add a [[state]] for each.")
    if (asked := source.take("sym")) and asked.integer(3) != irrep:
        raise asked.refused(
            f"is not the irrep of NECI's reference, {irrep}, and that decides. Correct it, or give a `definedet`."
        )
    state["irrep"] = irrep + system.label_base, given or asked or "that of NECI's reference"
    spins = np.cumsum((steps == 1) * 1 - (steps == 2))
    if given and spins.min() >= 0 and spins[-1] == two_s:
        state["guess"] = "".join(_LETTERS[np.delete(steps, frozen)]).rstrip("0") or "0", given
    elif given and abs(spins[-1]) > two_s:
        raise given.refused(f"has more than the spin {two_s}/2 of the input. Correct one of them.")
    return state


def _irrep(system: System, steps: NDArray[np.int_]) -> int:
    return int(np.bitwise_xor.reduce(system.integrals.irreps[(steps == 1) | (steps == 2)]))


def _steps(given: Keyword, orbitals: int, electrons: int) -> NDArray[np.int_]:
    """Spin orbital 2p − 1 alone is u, and 2p alone is d. A word may be a range, such as 6-9."""
    try:
        ranges = [range(int(word.partition("-")[0]), int(word.rpartition("-")[2]) + 1) for word in given.words]
    except ValueError:
        raise given.refused("must list spin orbitals, as in 1 2 5-8. Correct the line.") from None
    if any(own.start < 1 or own.stop > 2 * orbitals + 1 for own in ranges):
        raise given.refused(f"goes beyond the {2 * orbitals} spin orbitals of the FCIDUMP. Correct the line.")
    held = np.bincount([n - 1 for own in ranges for n in own], minlength=2 * orbitals)
    if held.max() > 1 or held.sum() != electrons:
        raise given.refused(f"must list {electrons} different spin orbitals, one for each electron. Correct the line.")
    return np.asarray(held[0::2] + 2 * held[1::2])
