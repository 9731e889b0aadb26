"""From integrals to the tables of the kernels."""

from hpcguga import memory
from hpcguga.guga.tables import BYTES_PER_INTEGRAL, Tables, make_tables
from hpcguga.hamiltonian.frame import Frame
from hpcguga.hamiltonian.integrals import Integrals, key_indices


def tables_of(integrals: Integrals) -> Tables:
    tables = make_tables(integrals.core, integrals.one_body, key_indices(integrals.keys), integrals.values)
    return tables._replace(exclusive=integrals.largest_occupation == 1)


def arranged(integrals: Integrals, frame: Frame) -> tuple[Integrals, Tables]:
    """The integrals in a frame, and their tables."""
    remedy = "Use symmetry, fewer orbitals or a larger node."
    memory.require(BYTES_PER_INTEGRAL * len(integrals.keys), "Arranging the integrals", remedy)
    integrals = frame.apply(integrals)
    return integrals, tables_of(integrals)
