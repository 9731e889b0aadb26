"""Stochastic CASSCF of N2 with 10 electrons in 20 orbitals, where exact CI would need 240 million determinants.

    OMP_NUM_THREADS=1 tools/env mpiexec -n 2 python configs/casscf_n2.py

The log and the FCIDUMP of each walk go to casscf_n2.run.
"""

from mpi4py import MPI
from pyscf import gto, mcscf, mp, scf, symm

from hpcguga.pyscf import FCIQMCSolver

mol = gto.M(atom="N 0 0 0; N 0 0 1.0977", basis="cc-pvtz", symmetry="D2h", verbose=3 * (MPI.COMM_WORLD.rank == 0))
mf = scf.RHF(mol).run()
occupations, rotation = symm.eigh(mp.MP2(mf).run().make_rdm1(), mf.get_orbsym())
orbitals = mf.mo_coeff @ rotation[:, (-occupations).argsort()]  # natural orbitals save many macro-iterations

mc = mcscf.CASSCF(mf, 20, 10)
mc.fcisolver = FCIQMCSolver(walkers=20_000, target_error=1e-4, directory="casscf_n2.run")
mc.conv_tol, mc.conv_tol_grad = 1e-4, 3e-3
mc.mc2step(MPI.COMM_WORLD.bcast(orbitals))

if MPI.COMM_WORLD.rank == 0:
    last = mc.fcisolver.results[0]
    print(f"Converged: {mc.converged}. Walk {mc.fcisolver.walks} gave {last['energy']:.6f} +- {last['error']:.6f}")
