"""The lowest eigenvectors of H in a list of CSFs."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import lobpcg

from hpcguga.fciqmc import ONE
from hpcguga.guga.csf import recast, width_of
from hpcguga.guga.rows import row_dtype
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.matrix import ELEMENT, diagonals, exact_row, fill_rows, triangle, workspace
from hpcguga.walkers.store import spawn_dtype, store_of

if TYPE_CHECKING:
    from hpcguga.world import World

_DENSE, _MANY, _PAIRS_PER_ENTRY, _ROOM = 300, 4000, 50, 1 << 18
_NO_OVERLAP = 1e-4  # well above what rounding leaves of a state of another symmetry


def lowest_states(
    world: "World",
    tables: Tables,
    csfs: NDArray[Any],
    roots: int,
    guess: NDArray[np.float64] | None = None,
    below: Sequence[NDArray[Any]] = (),
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Up to `roots` energies, with their vectors as columns. `guess` has the first rows of some of those.

    The vectors are orthogonal to the entries `below`. Collective. One rank solves, so all ranks hold the same bits.
    """

    def solve() -> tuple[NDArray, NDArray]:
        lower = np.array([store_of(entries).amplitudes(csfs) / ONE for entries in below]).reshape(-1, len(csfs))
        directions, sizes, _ = np.linalg.svd(lower.T, full_matrices=False)
        barred = directions[:, sizes > _NO_OVERLAP]
        return _solve(np.concatenate(parts or []), barred, min(roots, len(csfs) - barred.shape[1]), guess)

    parts = world.comm.gather(_triangle(tables, csfs, np.arange(world.rank, len(csfs), world.size)))
    return world.on_root(solve)


def _triangle(tables: Tables, csfs: NDArray[Any], kets: NDArray[np.int64]) -> NDArray[Any]:
    """As `triangle`, which tries every pair; but from whole rows, if those are much shorter than the list."""
    if len(csfs) <= _MANY or exact_row(tables, csfs[-1:], len(csfs) // _PAIRS_PER_ENTRY) is None:
        return triangle(tables, csfs, kets)
    width, listed = width_of(csfs), recast(csfs, spawn_dtype(width_of(csfs)))
    listed["amplitude"] = 1 + np.arange(len(csfs))
    places, own = store_of(listed), recast(csfs[kets], row_dtype(width))
    parts: list[NDArray[Any]] = [np.rec.fromarrays([kets, kets, diagonals(tables, own)], ELEMENT)]
    room, done = np.empty(_ROOM, row_dtype(width)), 0
    while done < len(own):
        lengths = np.zeros(min(len(own) - done, _ROOM // 16), np.int64)
        if not (count := fill_rows(tables, workspace(width), own[done:], lengths, room)):  # one row is too long
            pairs, done = triangle(tables, csfs, kets[done : done + 1]), done + 1
            parts.append(pairs[pairs["bra"] != pairs["ket"]])
        rows, ket = room[: lengths.sum()], np.repeat(kets[done : done + count], lengths[:count])
        bra, done = places.amplitudes(rows) - 1, done + count
        kept = (bra >= 0) & (bra < ket)
        parts.append(np.rec.fromarrays([bra[kept], ket[kept], rows["value"][kept]], ELEMENT))
    return np.concatenate(parts)


def _solve(entries: NDArray[Any], barred: NDArray, roots: int, guess: NDArray[Any] | None) -> tuple[NDArray, NDArray]:
    size, constraints = barred.shape
    if not roots:
        return np.zeros(0), np.zeros((size, 0))
    upper = sparse.csr_array((entries["value"], (entries["bra"], entries["ket"])), shape=(size, size))
    upper.sort_indices()  # the order of the terms must not depend on the ranks
    diagonal = upper.diagonal()
    matrix = upper + upper.T - sparse.diags_array(diagonal + diagonal.min())
    if size <= max(_DENSE, 5 * (roots + constraints)):
        basis = linalg.null_space(barred.T) if constraints else sparse.eye_array(size)
        energies, vectors = linalg.eigh(basis.T @ matrix.toarray() @ basis, subset_by_index=(0, roots - 1))
        return energies + diagonal.min(), basis @ vectors
    coupling = np.abs(entries["value"][entries["bra"] != entries["ket"]]).max(initial=1e-6)
    preconditioner = 1 / (diagonal - diagonal.min() + coupling)
    start = np.random.default_rng(0).normal(size=(size, roots)) * (1e-4 * coupling * preconditioner)[:, None]
    if guess is not None:
        start[: len(guess), : guess.shape[1]] += guess
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # any vector makes a valid trial function, converged or not
        options = {"M": sparse.diags_array(preconditioner), "largest": False, "tol": 1e-7, "maxiter": 300}
        energies, vectors = lobpcg(matrix, start, Y=barred if constraints else None, **options)
    return np.sort(energies) + diagonal.min(), vectors[:, np.argsort(energies)]
