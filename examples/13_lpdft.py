"""L-PDFT with PySCF: the two lowest singlets of LiH near their avoided crossing, and the dipole between them."""

import numpy as np
from pyscf import gto, mcpdft, scf

from hpcguga.pyscf import FCIQMCSolver

mol = gto.M(atom="Li 0 0 0; H 0 0 3", basis="6-31g", symmetry="C2v", verbose=0)
mc = mcpdft.CASSCF(scf.RHF(mol).run(), "tPBE", 2, 2)
mc.fcisolver = FCIQMCSolver(multiplicity=1)
mc = mc.multi_state([0.5, 0.5], "lin").run()
print("L-PDFT energies:", mc.e_states)

active = mc.mo_coeff[:, mc.ncore : mc.ncore + mc.ncas]
transition = mc.fcisolver.trans_rdm1(mc.ci[0], mc.ci[1], mc.ncas, mc.nelecas)
print("Transition dipole:", -np.tensordot(active.T @ mol.intor("int1e_r") @ active, transition))
