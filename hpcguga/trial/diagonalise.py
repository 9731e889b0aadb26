"""The lowest eigenvectors of H in a list of CSFs."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import lobpcg

from hpcguga.guga.elements import triangle
from hpcguga.guga.tables import Tables

if TYPE_CHECKING:
    from hpcguga.world import World

_DENSE = 300


def lowest_states(
    world: "World", tables: Tables, csfs: NDArray[Any], roots: int, guess: NDArray[np.float64] | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Up to `roots` energies, with their vectors as columns. `guess` has the first rows of some of those.

    Collective. One rank solves, so that all ranks hold the same bits.
    """
    parts = world.comm.gather(triangle(tables, csfs, np.arange(world.rank, len(csfs), world.size)))
    return world.on_root(lambda: _solve(np.concatenate(parts or []), len(csfs), min(roots, len(csfs)), guess))


def _solve(entries: NDArray[Any], size: int, roots: int, guess: NDArray[Any] | None) -> tuple[NDArray, NDArray]:
    upper = sparse.csr_array((entries["value"], (entries["bra"], entries["ket"])), shape=(size, size))
    upper.sort_indices()  # the order of the terms must not depend on the ranks
    diagonal = upper.diagonal()
    matrix = upper + upper.T - sparse.diags_array(diagonal + diagonal.min())
    if size <= max(_DENSE, 5 * roots):
        energies, vectors = linalg.eigh(matrix.toarray(), subset_by_index=(0, roots - 1))
        return energies + diagonal.min(), vectors
    coupling = np.abs(entries["value"][entries["bra"] != entries["ket"]]).max(initial=1e-6)
    preconditioner = 1 / (diagonal - diagonal.min() + coupling)
    start = np.random.default_rng(0).normal(size=(size, roots)) * (1e-4 * coupling * preconditioner)[:, None]
    if guess is not None:
        start[: len(guess), : guess.shape[1]] += guess
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # any vector makes a valid trial function, converged or not
        options = {"M": sparse.diags_array(preconditioner), "largest": False, "tol": 1e-7, "maxiter": 300}
        energies, vectors = lobpcg(matrix, start, **options)
    return np.sort(energies) + diagonal.min(), vectors[:, np.argsort(energies)]
