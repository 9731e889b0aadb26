"""CASSCF with the walk as its solver: short walks give density matrices, and PySCF the orbitals' derivatives."""
