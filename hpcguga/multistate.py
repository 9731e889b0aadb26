"""The roots of one walk together, as PySCF's methods for several states need them."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Family:
    """Roots of one spin and irrep. Their transition matrices cost a walk, which `sample` takes when they are needed."""

    def __init__(self, sample: Callable[[], tuple[Array, Array]]) -> None:
        self._sample = sample

    @functools.cached_property
    def matrices(self) -> tuple[Array, Array]:
        """⟨I|E_pq|J⟩ and ⟨I|E_pq E_rs − δ_qr E_ps|J⟩, with I and J as the first two axes."""
        return self._sample()

    def mixed(self, numbers: Sequence[int], columns: Array) -> "Family":
        """Of the combinations of these roots with the coefficients in `columns`."""
        one_body, two_body = (
            np.einsum("ij...,ik,jl->kl...", matrix[np.ix_(numbers, numbers)], columns, columns)
            for matrix in self.matrices
        )
        return Family(lambda: (one_body, two_body))


def let_pyscf_linearise(root_type: Any) -> None:
    """PySCF's L-PDFT does not ask the solver: it applies its Hamiltonian to CI vectors, and adds them up.

    These two steps learn to do the same for roots, from their transition matrices.
    """
    module: Any = sys.modules.get("pyscf.mcpdft.lpdft")
    if module is None or hasattr(module, "knows_roots"):
        return
    module.knows_roots = True

    def teach(kind: type, name: str, for_roots: Callable[..., Any]) -> None:
        for_vectors = getattr(kind, name)

        @functools.wraps(for_vectors)
        def method(mc: Any, *arguments: Any, **keywords: Any) -> Any:
            has_roots = isinstance(mc.ci, list | tuple) and isinstance(mc.ci[0], root_type)
            return (for_roots if has_roots else for_vectors)(mc, *arguments, **keywords)

        setattr(kind, name, method)

    def eigenstates(mc: Any, ci_mcscf: Sequence[Any]) -> list[Any]:
        return [root for own in _by_solver(mc) for root in root_type.mixed(ci_mcscf[own], mc.si_pdft[own, own])]

    teach(module._LPDFT, "make_lpdft_ham_", _linearised_hamiltonian)
    for kind in (module._LPDFT, module._LPDFTMix):
        teach(kind, "_get_ci_adiabats", eigenstates)


def _by_solver(mc: Any) -> list[slice]:
    solvers = getattr(mc.fcisolver, "fcisolvers", [mc.fcisolver])
    ends = np.cumsum([solver.nroots for solver in solvers]).tolist()
    return list(map(slice, [0, *ends], ends))


def _linearised_hamiltonian(mc: Any, mo_coeff: Any = None, ci: Any = None, ot: Any = None) -> Any:
    """H_IJ = δ_IJ (h₀ + λ E_I) + Σ h_pq γ^IJ_pq + ½ Σ g_pqrs Γ^IJ_pqrs, with PySCF's h₀, h and g; λ is a hybrid's."""
    from pyscf import ao2mo

    orbitals, roots, functional = mc.mo_coeff if mo_coeff is None else mo_coeff, ci or mc.ci, ot or mc.otfnal
    functional.reset(mol=mc.mol)
    share = functional._numint.rsh_and_hybrid_coeff(functional.otxc)[2][0]
    halves, pairs = mc.get_casdm12_0(ci=roots)
    mc.veff1, mc.veff2, on_top = mc.get_pdft_veff(
        mo=orbitals, ci=roots, casdm1s=halves, casdm2=pairs, drop_mcwfn=True, incl_energy=True, ot=functional
    )
    field, constant = mc.get_h1lpdft(on_top, halves, pairs, hyb=1 - share, mo_coeff=orbitals)
    repulsion = ao2mo.restore(1, mc.get_h2lpdft(), mc.ncas)
    blocks = []
    for own in _by_solver(mc):
        numbers = [root.number for root in roots[own]]
        one_body, two_body = roots[own][0].family.matrices
        block = (np.tensordot(one_body, field) + np.tensordot(two_body, repulsion, 4) / 2)[np.ix_(numbers, numbers)]
        blocks.append(block + np.diag(constant + share * np.asarray(mc.e_mcscf)[own]))
    if not hasattr(mc, "_irrep_slices"):
        return blocks[0]
    mc._irrep_slices = _by_solver(mc)
    return blocks
