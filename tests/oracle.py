"""The CSF Hamiltonian by brute force: expand each CSF in determinants and apply H there.

It shares nothing with the graphical approach, so it can judge it. For at most about 8 orbitals.
"""

from functools import cache
from itertools import accumulate, product
from math import sqrt

import numpy as np
from scipy import sparse

OCCUPATION = (0, 1, 1, 2)
SPIN_STEP = (0, 1, -1, 0)


@cache
def sectors(orbitals):
    """{(electrons, 2S): step vectors} for all that the orbitals can hold."""
    found = {}
    for steps in product(range(4), repeat=orbitals):
        spins = list(accumulate(SPIN_STEP[d] for d in steps))
        if min(spins) >= 0:
            found.setdefault((sum(OCCUPATION[d] for d in steps), spins[-1]), []).append(steps)
    return found


def expand(steps):
    """{determinant: coefficient} at M = S in Shavitt's phase; bit 2p is orbital p up and bit 2p + 1 is down."""
    terms, b = {(0, 0): 1.0}, 0
    for p, d in enumerate(steps):
        above, grown = b + SPIN_STEP[d], {}
        phase = (-1) ** above if d >= 2 else 1
        for (determinant, m), c in terms.items():
            if d in (0, 3):
                grown[determinant | d << 2 * p, m] = c * phase
                continue
            for bit, s in ((1, 1), (2, -1)):
                if abs(m + s) <= above:
                    coupling = sqrt((b + s * m + 2) / (2 * b + 2)) if d == 1 else -s * sqrt((b - s * m) / (2 * b + 2))
                    grown[determinant | bit << 2 * p, m + s] = c * coupling * phase
        terms, b = grown, above
    return {determinant: c for (determinant, m), c in terms.items() if m == b and c}


@cache
def generators(orbitals, electrons, two_s):
    """E[p][q] as sparse matrices over the CSFs of a sector."""
    expansions = [expand(steps) for steps in sectors(orbitals)[electrons, two_s]]
    place = {determinant: k for k, determinant in enumerate({d for terms in expansions for d in terms})}

    def matrix(entries, columns):
        values, rows, cols = zip(*entries, strict=True) if entries else ((), (), ())
        return sparse.csr_array((values, (rows, cols)), shape=(len(place), columns), dtype=float)

    basis = matrix([(c, place[d], k) for k, terms in enumerate(expansions) for d, c in terms.items()], len(expansions))

    def generator(p, q):
        entries = []
        for (determinant, column), spin in product(place.items(), (0, 1)):
            made, lost = 1 << 2 * p + spin, 1 << 2 * q + spin
            rest = determinant ^ lost
            if determinant & lost and not rest & made and rest | made in place:
                crossed = (rest & lost - 1).bit_count() + (rest & made - 1).bit_count()
                entries.append(((-1) ** crossed, place[rest | made], column))
        return (basis.T @ matrix(entries, len(place)) @ basis).tocsr()

    return [[generator(p, q) for q in range(orbitals)] for p in range(orbitals)]


def hamiltonian(integrals, electrons, two_s):
    """The dense matrix over `sectors(...)[electrons, two_s]`."""
    n, two_body = integrals.orbitals, integrals.dense()
    flat = [e for row in generators(n, electrons, two_s) for e in row]
    size, stacked = flat[0].shape[0], sparse.vstack(flat).tocsr()
    one_body = integrals.one_body - 0.5 * np.einsum("pkkq->pq", two_body)
    first = sum(h * e for h, e in zip(one_body.ravel(), flat, strict=True))
    second = sparse.hstack(flat) @ (sparse.kron(two_body.reshape(n * n, n * n), sparse.eye(size), "csr") @ stacked)
    return (first + 0.5 * second).toarray() + integrals.core * np.eye(size)


def lowest_energy(integrals, electrons, two_s, irrep=None):
    """The lowest eigenvalue, of one irrep (counted from 0) or of all."""
    steps = np.array(sectors(integrals.orbitals)[electrons, two_s])
    irreps = np.bitwise_xor.reduce(integrals.irreps * np.isin(steps, (1, 2)), axis=1)
    kept = np.flatnonzero((irreps == irrep) | (irrep is None))
    return np.linalg.eigvalsh(hamiltonian(integrals, electrons, two_s)[np.ix_(kept, kept)])[0]
