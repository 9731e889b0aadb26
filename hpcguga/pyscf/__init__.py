"""GUGA-FCIQMC as the solver of PySCF's CASCI and CASSCF. docs/python.md has examples and the limits."""

from hpcguga.pyscf.solver import FCIQMCSolver

__all__ = ["FCIQMCSolver"]
