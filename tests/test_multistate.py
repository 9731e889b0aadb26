"""Transition matrices and L-PDFT with FCIQMCSolver, against PySCF's own solver."""

import numpy as np
import pyscf
import pytest
from mpi4py import MPI
from pyscf import fci, gto, mcpdft, mcscf, scf

from hpcguga import InputError
from hpcguga.pyscf import FCIQMCSolver


@pytest.fixture(scope="module")
def hydride():
    """Near the avoided crossing of its ionic and covalent states."""
    return scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 3", basis="6-31g", symmetry="C2v", verbose=0)).run()


def solver(mol, multiplicity, roots, own, **more):
    found = FCIQMCSolver(mol, comm=MPI.COMM_SELF, **more) if own else fci.solver(mol, symm=True)
    found.spin, found.nroots, found.wfnsym = multiplicity - 1, roots, "A1"
    return found if own else fci.addons.fix_spin_(found, ss=(multiplicity**2 - 1) / 4).set(conv_tol=1e-13)


def sigma_orbitals(mc):
    return mcscf.sort_mo_by_irrep(mc, mc._scf.mo_coeff, {"A1": mc.ncas})


def test_transitions_and_matrices_by_spin(hydride):
    ours, _ = both = [mcscf.CASCI(hydride, 4, 4) for _ in range(2)]
    for mc in both:
        mc.fcisolver = solver(hydride.mol, 1, 3, mc is ours)
        mc.run(sigma_orbitals(mc))
    for bra, ket in ((0, 1), (2, 1), (1, 1)):
        found, expected = (mc.fcisolver.trans_rdm12(mc.ci[bra], mc.ci[ket], 4, (2, 2)) for mc in both)
        sign = np.sign(np.vdot(found[1], expected[1]))
        assert max(abs(sign * a - b).max() for a, b in zip(found, expected, strict=True)) < 1e-5
        assert (ours.fcisolver.trans_rdm1(ours.ci[bra], ours.ci[ket], 4, (2, 2)) == found[0]).all()
    found, expected = (mc.fcisolver.make_rdm12s(mc.ci[1], 4, (2, 2)) for mc in both)
    assert max(abs(np.array(a) - b).max() for a, b in zip(found, expected, strict=True)) < 1e-5

    singlet, ours.fcisolver = ours.ci[0], solver(hydride.mol, 3, 1, True)
    triplet = ours.run().ci
    with pytest.raises(NotImplementedError, match="only for a singlet"):
        ours.fcisolver.make_rdm12s(triplet, 4, (3, 1))
    with pytest.raises(InputError, match="one call"):
        ours.fcisolver.trans_rdm1(singlet, triplet, 4, (2, 2))


def test_lpdft_with_two_spins_and_a_hybrid(hydride):
    found = []
    for own in (True, False):
        mc = mcpdft.CASSCF(hydride, "tPBE0", 2, 2, grids_level=1).set(conv_tol=1e-11)
        mc = mc.multi_state_mix([solver(hydride.mol, 1, 2, own), solver(hydride.mol, 3, 1, own)], [1 / 3] * 3, "lin")
        mc.kernel(sigma_orbitals(mc))
        active = mc.mo_coeff[:, 1:3]
        halves = [active @ half @ active.T for n in range(3) for half in mc.make_one_casdm1s(mc.ci, n)]
        found.append((mc.e_states, np.array(halves), abs(mc.si_pdft[0, 1])))
    assert found[0][0] == pytest.approx(found[1][0], abs=2e-6)
    if not pyscf.__version__.startswith("2.10."):  # which mixes its own vectors by the transpose of `si_pdft`
        assert abs(found[0][1] - found[1][1]).max() < 1e-3 and found[0][2] > 0.01


@pytest.mark.parametrize(("charge", "multiplicity", "electrons"), [(0, 3, (3, 1)), (1, 2, (2, 1))])
def test_lpdft_of_open_shells(charge, multiplicity, electrons):
    """It needs the spin density of each mixture of the roots, but no two-body matrix by spin."""
    atoms = "H 0 0 0; H 0 0 1; H 0 0 2.4; H 0 0 3.5"
    mol = gto.M(atom=atoms, basis="sto-3g", charge=charge, spin=multiplicity - 1, symmetry="C2v", verbose=0)
    mean_field, found = scf.RHF(mol).run(), []
    for own in (True, False):
        mc = mcpdft.CASCI(mean_field, "tPBE", 4, electrons, grids_level=0)
        mc.fcisolver = solver(mol, multiplicity, 3, own)
        mc = mc.multi_state([1 / 3] * 3, "lin").set(chkfile=None).run()
        found.append((mc.e_states, np.array([mc.make_one_casdm1s(mc.ci, n) for n in range(3)])))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-6) and abs(np.triu(mc.si_pdft, 1)).max() > 0.005
    assert abs(found[0][1] - found[1][1]).max() < 1e-5


def test_lpdft_refuses_a_hybrid_with_unequal_shares(hydride):
    mc = mcpdft.CASCI(hydride, "t0.25*HF + 0.75*PBE, PBE", 2, 2, grids_level=0)
    mc.fcisolver = solver(hydride.mol, 1, 2, True)
    with pytest.raises(NotImplementedError, match="unequal shares"):
        mc.multi_state([0.5, 0.5], "lin").set(chkfile=None).kernel(sigma_orbitals(mc))


def test_lpdft_from_a_walk(hydride):
    walk = {"walkers": 20_000, "trial_size": 3, "target_error": 0, "max_steps": 1200}
    found = []
    for own in (True, False):
        mc = mcpdft.CASCI(hydride, "tPBE", 5, 2, grids_level=1)
        mc.fcisolver = solver(hydride.mol, 1, 2, own, **walk, options={"spawning": {"initiator_threshold": 0}})
        mc = mc.multi_state([0.5, 0.5], "lin").set(chkfile=None)  # PySCF cannot save it after CASCI
        mc.kernel(sigma_orbitals(mc))
        found.append([*mc.e_states, abs(mc.lpdft_ham[0, 1])])
        assert not own or all(root["error"] > 0 for root in mc.fcisolver.results)
    assert found[0] == pytest.approx(found[1], abs=2e-5) and found[1][2] > 2e-3
