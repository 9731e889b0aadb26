"""NECI's `gas-spec` as `[system] gas`, and its frozen virtuals, which are a group without electrons."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.commands.neci.draft import Draft
from hpcguga.commands.neci.reading import Input, Keyword

_FORM = "needs a line `orbitals least most` for each group, and then one with each orbital's group. Correct them."


def translate_groups(
    source: Input, freeze: Keyword | None, order: NDArray[np.intp], electrons: int, draft: Draft
) -> None:
    """`order` has the orbitals by rising energy."""
    virtuals = freeze.integer(1) if freeze else 0
    if freeze and (virtuals % 2 or not 0 <= virtuals <= 2 * len(order) - electrons):
        raise freeze.refused("must leave out an even number of the empty spin orbitals. Correct the line.")
    if gas := source.take("gas-spec"):
        if freeze and (freeze.integer() or virtuals):
            raise gas.refused("is not translated beside `freeze`. Leave it out, and add [system] gas to the config.")
        draft.put("system", "gas", _groups(gas, len(order), electrons), gas)
    elif virtuals:
        draft.put("system", "gas", [_group(np.sort(order[-virtuals // 2 :]), 0, 0)], freeze)


def _groups(gas: Keyword, orbitals: int, electrons: int) -> list[dict[str, Any]]:
    if gas.word() not in ("local", "cumulative") or (gas.word() == "cumulative" and gas.integer(1) > 3):
        raise gas.refused("has limits that those on single groups cannot express. Give `gas-spec local`.")
    limits, members = _table(gas, orbitals)
    least, most = limits.T
    if gas.word() == "cumulative" and len(limits) > 1:  # a limit on all groups but the last is one on the last
        if not least[-1] <= electrons <= most[-1]:
            raise gas.refused(f"must allow all {electrons} electrons in its last line. Correct that.")
        first, last = (least[0], most[0]), (electrons - most[-2], electrons - least[-2])
        least, most = np.array([first, *[(0, electrons)] * (len(limits) - 2), last]).T
    groups = [np.flatnonzero(members == n + 1) for n in range(len(limits))]
    return [_group(own, max(0, least[n]), min(most[n], 2 * len(own))) for n, own in enumerate(groups)]


def _table(gas: Keyword, orbitals: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The two limits of each group, and each orbital's group from 1. In that list, 3*2 stands for 2 2 2."""
    words = [word.lower() for word in (gas.rows or [[]])[-1] if word.lower() != "recoupling"]
    if "no-recoupling" in words:
        raise gas.refused("has `no-recoupling`, which breaks the total spin. Take that word out.")
    try:
        table = np.array(gas.rows[:-1], int).reshape(gas.integer(1), 3)
        times = [int(word.rpartition("*")[0] or 1) for word in words]
        numbers = [int(word.rpartition("*")[2]) for word in words]
    except (ValueError, OverflowError):
        raise gas.refused(_FORM) from None
    if sum(times) != orbitals or min(times) < 1 or set(numbers) != set(range(1, len(table) + 1)):
        raise gas.refused(f"must put each of the {orbitals} orbitals in one of its groups. Correct its last line.")
    members = np.repeat(numbers, times)
    if (np.bincount(members)[1:] != table[:, 0]).any():
        raise gas.refused("gives a group another size than its last line does. Correct one of them.")
    return table[:, 1:], members


def _group(orbitals: NDArray[Any], least: int, most: int) -> dict[str, Any]:
    return {"orbitals": (orbitals + 1).tolist(), "electrons": [int(least), int(most)]}
