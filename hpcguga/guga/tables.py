"""The integrals arranged for the kernels: by the excitation that uses them, and only where they are not zero."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.segments import segment_table
from hpcguga.jit import inline, kernel

# `first` and `last` bound the orbitals whose spin matters; `row` is the pair's row in `Tables.single_terms`.
SINGLE = np.dtype([("one_body", "f8"), ("row", "u4"), ("partner", "u2"), ("first", "u2"), ("last", "u2")], align=True)
# For the pair (i, a) and a third orbital k: (ai|kk) − ½ (ak|ki), and (ak|ki) with a minus sign if k lies between.
# For k = i and k = a they are (ai|kk) and zero.
SINGLE_TERM = np.dtype([("mean_field", "f8"), ("exchange", "f8")])
# In the list of the pair p ≥ q: the other pair r ≥ s, with direct = (pr|qs) and swapped = (ps|qr).
DOUBLE = np.dtype([("direct", "f8"), ("swapped", "f8"), ("r", "u2"), ("s", "u2")])


class Tables(NamedTuple):
    """A Hamiltonian for the kernels. Every list serves both directions of a move."""

    segments: NDArray[np.float64]
    orbital_energy: NDArray[np.float64]  # [0] for electrons and [1] for holes; the last column is the constant
    repulsion: NDArray[np.float64]  # (pp|qq) − ½ (pq|qp), and (pp|pp) on the diagonal
    exchange: NDArray[np.float64]  # (pq|qp), and zero on the diagonal
    single_start: NDArray[np.uint64]  # by orbital
    singles: NDArray[Any]
    single_terms: NDArray[Any]
    double_start: NDArray[np.uint64]  # by `pair_index`
    doubles: NDArray[Any]  # each list in the order of (r, s)


@inline
def pair_index(p: int, q: int) -> np.uint64:
    """The number of the pair p ≥ q."""
    return np.uint64((p * (p + 1) >> 1) + q)


def make_tables(core: float, one_body: NDArray, indices: NDArray[np.uint16], values: NDArray[np.float64]) -> Tables:
    """Tables from the distinct integrals values[n] = (pq|rs), where indices[:, n] has p ≥ q, r ≥ s and pq ≥ rs."""
    orbitals = len(one_body)
    p, q, r, s = indices
    # (ai|kk) and (ak|ki) are the integrals with an index twice; all of diagonal elements and singles is made of them.
    repeated = (p == q) | (r == s) | (p == r) | (q == r) | (q == s)
    coulomb, exchange = _with_a_third_orbital(indices[:, repeated].astype(np.intp), values[repeated])
    diagonal_part = _diagonal_tables(core, one_body, coulomb, exchange)
    single_part = _single_tables(one_body, coulomb, exchange)
    return Tables(segment_table(orbitals), *diagonal_part, *single_part, *_double_tables(orbitals, indices, values))


Terms = tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]  # a, i, k and the integral


def _with_a_third_orbital(indices: NDArray[np.intp], values: NDArray[np.float64]) -> tuple[Terms, Terms]:
    """The lists of (ai|kk) and of (ak|ki), over all images."""
    left = [(0, 1, 2, 3), (1, 0, 2, 3), (0, 1, 3, 2), (1, 0, 3, 2)]
    images = left + [(*image[2:], *image[:2]) for image in left]
    p, q, r, s = np.concatenate([indices[list(image)] for image in images], axis=1)
    values, pair, chained = np.tile(values, len(images)), r == s, q == r
    return (p[pair], q[pair], r[pair], values[pair]), (p[chained], s[chained], q[chained], values[chained])


def _diagonal_tables(core: float, one_body: NDArray, *terms: Terms) -> tuple[NDArray, NDArray, NDArray]:
    coulomb, exchange = np.zeros((2, *one_body.shape))
    for matrix, (a, i, k, values) in zip((coulomb, exchange), terms, strict=True):
        matrix[a[a == i], k[a == i]] = values[a == i]
    np.fill_diagonal(exchange, 0.0)
    repulsion, energy = coulomb - exchange / 2, one_body.diagonal()
    full_field = 2 * repulsion.sum(axis=1) - repulsion.diagonal()
    electrons, holes = (*energy, core), (*(-energy - full_field), core + (2 * energy + full_field).sum())
    return np.array([electrons, holes]), repulsion, exchange


def _single_tables(one_body: NDArray, coulomb: Terms, exchange: Terms) -> tuple[NDArray, NDArray, NDArray]:
    orbitals, coupled = len(one_body), one_body != 0
    for a, i, _, _ in (coulomb, exchange):
        coupled[a, i] = True
    upper, lower = np.nonzero(np.tril(coupled, -1))
    row = np.full(one_body.shape, -1)
    row[upper, lower] = row[lower, upper] = np.arange(len(upper))

    terms = np.zeros((len(upper), orbitals), SINGLE_TERM)
    for field, (a, i, k, values) in zip(("mean_field", "exchange"), (coulomb, exchange), strict=True):
        terms[field][row[a, i][a != i], k[a != i]] = values[a != i]
    third = np.arange(orbitals)
    is_end = (third == upper[:, None]) | (third == lower[:, None])
    terms["exchange"][is_end] = 0.0
    terms["mean_field"] -= terms["exchange"] / 2
    terms["exchange"][(lower[:, None] < third) & (third < upper[:, None])] *= -1
    matters = is_end | (terms["exchange"] != 0)

    owner, partner = np.nonzero(row >= 0)
    singles = np.zeros(len(owner), SINGLE)
    singles["one_body"], singles["row"], singles["partner"] = one_body[owner, partner], row[owner, partner], partner
    singles["first"] = matters.argmax(axis=1)[singles["row"]]
    singles["last"] = orbitals - 1 - matters[:, ::-1].argmax(axis=1)[singles["row"]]
    return np.searchsorted(owner, np.arange(orbitals + 1)).astype(np.uint64), singles, terms


def _double_tables(orbitals: int, indices: NDArray[np.uint16], values: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
    quartets = np.empty(len(values), np.int64)
    _name_quartets(np.ascontiguousarray(indices.T), quartets)
    order = np.argsort(quartets)
    quartets, values = quartets[order], values[order]
    del order
    start = np.zeros(orbitals * (orbitals + 1) // 2 + 1, np.uint64)
    _list_doubles(quartets, values, start[1:], np.zeros(0, DOUBLE))
    np.cumsum(start, out=start)
    doubles = np.zeros(int(start[-1]), DOUBLE)
    _list_doubles(quartets, values, start.copy(), doubles)
    return start, doubles


@kernel
def _name_quartets(indices: NDArray[np.uint16], quartets: NDArray[np.int64]) -> None:
    """Name each integral by its orbitals w ≥ x ≥ y ≥ z and, in the last two bits, by the partner of w."""
    for n in range(len(quartets)):
        w, mate, r, s = np.int64(indices[n, 0]), np.int64(indices[n, 1]), indices[n, 2], indices[n, 3]
        x, z = max(mate, r), min(mate, s)
        y = mate + r + s - x - z
        quartets[n] = (((w << 12 | x) << 12 | y) << 12 | z) << 2 | (0 if mate == x else 1 if mate == y else 2)


@inline
def _list(cursor: NDArray, doubles: NDArray, p: int, q: int, r: int, s: int, direct: float, swapped: float) -> None:
    if direct == 0.0 and swapped == 0.0:
        return
    for own, other in (((p, q), (r, s)), ((r, s), (p, q))):
        pair = pair_index(own[0], own[1])
        if len(doubles):
            entry = doubles[cursor[pair]]
            entry.direct, entry.swapped, entry.r, entry.s = direct, swapped, other[0], other[1]
        cursor[pair] += np.uint64(1)


@kernel
def _list_doubles(quartets: NDArray, values: NDArray, cursor: NDArray[np.uint64], doubles: NDArray) -> None:
    """Enter each way to split a quartet into two pairs with no orbital in common. With no room, only count."""
    n = 0
    while n < len(quartets):
        name, with_x, with_y, with_z = quartets[n] >> 2, 0.0, 0.0, 0.0
        w, x, y, z = name >> 36, name >> 24 & 4095, name >> 12 & 4095, name & 4095
        while n < len(quartets) and quartets[n] >> 2 == name:
            mate = quartets[n] & 3
            if mate == 0:
                with_x = values[n]
            elif mate == 1:
                with_y = values[n]
            else:
                with_z = values[n]
            n += 1
        # With an orbital twice, two of the pairings are the same integral, and only the first was named.
        with_y = with_x if x == y else with_y
        with_z = with_y if y == z or w == x else with_z
        if x != y:
            _list(cursor, doubles, w, x, y, z, with_y, with_z)
        if w != x and y != z and x != y:
            _list(cursor, doubles, w, y, x, z, with_x, with_z)
        if w != x and y != z:
            _list(cursor, doubles, w, z, x, y, with_x, with_y)
