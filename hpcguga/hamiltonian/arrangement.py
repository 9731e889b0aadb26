"""From integrals to the tables of the kernels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcguga import memory
from hpcguga.guga.space import CsfSpace
from hpcguga.guga.tables import BYTES_PER_INTEGRAL, Tables, make_tables
from hpcguga.hamiltonian.basis import OrbitalBasis
from hpcguga.hamiltonian.sectors import sector_labels
from hpcguga.integrals.integrals import Integrals, key_indices


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H in the orbitals of a basis, as a walk needs it. States that have the same one share this object."""

    basis: OrbitalBasis
    tables: Tables
    irreps: NDArray[np.uint8]
    sectors: NDArray[np.uint64]  # from `sector_labels`
    is_open_chain: bool


def tables_of(integrals: Integrals) -> Tables:
    tables = make_tables(integrals.core, integrals.one_body, key_indices(integrals.keys), integrals.values)
    return tables._replace(space=CsfSpace(integrals.orbitals, integrals.largest_occupation))


def arranged(integrals: Integrals, basis: OrbitalBasis) -> Hamiltonian:
    """Raises InputError if the tables would not fit the memory."""
    remedy = "Use symmetry, fewer orbitals or a larger node."
    memory.require(BYTES_PER_INTEGRAL * len(integrals.keys), "Arranging the integrals", remedy)
    own = basis.apply(integrals)
    return Hamiltonian(basis, tables_of(own), own.irreps, sector_labels(own), own.is_open_chain())
