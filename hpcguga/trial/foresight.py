"""The memory that a trial function T will need, foreseen from a rough one in about a second.

H T has Σ_j (length of row j) terms, but many fall on the same CSF. A term counts as 1/m of a CSF if m CSFs of T are
connected to it, and m is found for a random sample of the terms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.csf import bare, width_of
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.matrix import diagonals, exact_row
from hpcguga.selected_ci.connected import quantised
from hpcguga.trial.search import SOLVED_TERMS, default_size, size_within
from hpcguga.walkers.store import store_of

_SAMPLE = 200  # rows
_LONGEST_ROW = 500_000
_ROUGH_TERMS = 1e6  # that the rough T is chosen from
_ROUGH_ROWS = 3000
_USED = 0.8  # of the budget of terms, by a T that is shortened to fit it
_MOST_OVERLAP = 6  # terms to a CSF: a rough T is too compact where bonds are stretched
_USUAL_OVERLAP = 4  # terms to a CSF, where the rows cannot be made
# Bytes, as measured on N, N2, Cr2, Fe2S2 and lattices.
_SLOT = 45  # of a CSF of H T, beside its orbitals
_GROWING_SLOT = 15  # more, while the table of those doubles
_ELEMENT = 12  # of a term of a matrix that is diagonalised
_MOST_OF_A_ROW = 4000  # in the matrix of a selected CI


class Needs(NamedTuple):
    """In bytes, over all ranks."""

    kept: float  # through the walk
    passing: float  # more, while T is found


def foresee(
    tables: Tables | None, reference: NDArray[Any], whole: int, size: int | None, budget: float, start: int
) -> Needs:
    """For T of this `size` in a space of `whole` CSFs, cut from a selected CI of `start`. `tables` may not fit here."""
    slot = _SLOT + 16 * width_of(reference)
    if tables is None or (rough := _rough(tables, reference)) is None:
        slots = min(whole, budget / _USUAL_OVERLAP)
        return Needs(slots * slot, slots * _GROWING_SLOT)
    length = 1 + float(np.mean([len(row) for row in _sampled_rows(tables, rough[: size or default_size(None)])]))
    size = size or size_within(start, default_size(length, whole, budget))
    if size >= whole and whole * length <= SOLVED_TERMS * budget:
        return Needs(whole * slot, whole * length * _ELEMENT)
    count = max(1, int(min(size, whole, _USED * budget / length)))
    least = min(count * length, whole) / _MOST_OVERLAP
    slots = min(whole, max(least, count * _csfs_per_row(tables, rough[:count])))
    matrix = min(whole, max(count, start)) * min(_ELEMENT * length, _MOST_OF_A_ROW)
    return Needs(slots * slot, slots * _GROWING_SLOT + matrix)


def _row(tables: Tables, csf: NDArray[Any]) -> NDArray[Any]:
    """Empty if it is too long."""
    row = exact_row(tables, csf, _LONGEST_ROW)
    return csf[:0] if row is None else row.copy()


def _sampled_rows(tables: Tables, csfs: NDArray[Any]) -> list[NDArray[Any]]:
    return [_row(tables, csfs[[n]]) for n in np.arange(_SAMPLE) * len(csfs) // _SAMPLE]


def _rough(tables: Tables, reference: NDArray[Any]) -> NDArray[Any] | None:
    """CSFs by falling c_i = max_j |H_ij c_j| / (|H_ii − H_00| + 2|H_ij|), from the rows of ever more leading ones."""
    if exact_row(tables, reference, _LONGEST_ROW) is None:
        return None
    origin = diagonals(tables, reference)[0]
    csfs, sizes = bare(reference), np.ones(1)
    done = terms = 0
    while terms < _ROUGH_TERMS and done < min(len(csfs), _ROUGH_ROWS):
        found = [(csfs, sizes)]
        end = min(len(csfs), 3 * done + 1)
        for ket in range(done, end):
            if terms < _ROUGH_TERMS and len(row := _row(tables, csfs[[ket]])):
                coupling = np.abs(row["value"]) + 1e-30
                factors = coupling / (np.abs(diagonals(tables, row) - origin) + 2 * coupling)
                found.append((bare(row), sizes[ket] * factors))
                terms += len(row)
        done = end
        csfs, sizes = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(-sizes, kind="stable")
        order = order[np.sort(np.unique(csfs[order].view(f"V{csfs.itemsize}"), return_index=True)[1])]
        csfs, sizes = csfs[order], sizes[order]
    return csfs


def _csfs_per_row(tables: Tables, csfs: NDArray[Any]) -> float:
    """The CSFs of H T, divided by those of T."""
    members = store_of(quantised(csfs, np.ones(len(csfs))))
    random = np.random.default_rng(0)
    shares = []
    for row in _sampled_rows(tables, csfs):
        back = _row(tables, row[[random.integers(len(row))]]) if len(row) else row
        shares.append(len(row) / max(1, int(np.sum(members.find(back) >= 0))))
    return 1 + float(np.mean(shares))
