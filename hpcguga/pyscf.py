"""GUGA-FCIQMC as the solver of PySCF's CASCI and CASSCF. docs/density.md has examples and the limits."""

import copy
import functools
import math
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from hpcguga.density.spin_density import spin_density_of
from hpcguga.errors import InputError
from hpcguga.integrals.active_space import active_system, check_angular_momentum, spin_of
from hpcguga.integrals.integrals import Integrals, key_indices
from hpcguga.integrals.system import System
from hpcguga.multistate import Family, let_pyscf_linearise
from hpcguga.options import parse

if TYPE_CHECKING:
    from mpi4py import MPI

__all__ = ["FCIQMCSolver"]

_SMALL_CHANGE = 0.01  # of the one-electron integrals


def _no_vector(*arguments: Any, **keywords: Any) -> NoReturn:
    raise NotImplementedError(
        "FCIQMCSolver has only spin-free one- and two-body density matrices, and no CI vector. So it cannot serve "
        "NEVPT2, XMS- or CMS-PDFT, second-order CASSCF, gradients of MC-PDFT or of a state average, or chk_ci."
    )


@dataclass(frozen=True, eq=False)
class _Root:
    """What stands for a CI vector. PySCF hands it back to `make_rdm1` and the like."""

    energy: float
    two_s: int
    rdm1: NDArray[np.float64] = field(repr=False)
    rdm2: NDArray[np.float64] = field(repr=False)
    spin_density: NDArray[np.float64] = field(repr=False)
    integrals: Integrals = field(repr=False)  # that it was sampled with
    family: Family | None = field(default=None, repr=False)
    number: int = 0  # in the family

    __array__ = __getitem__ = ravel = reshape = _no_vector

    def copy(self) -> Self:
        return self

    @staticmethod
    def mixed(roots: "Sequence[_Root]", columns: NDArray[np.float64]) -> "list[_Root]":
        """Orthogonal combinations of roots of one family."""
        first, found = roots[0], []
        assert first.family
        family = first.family.mixed([root.number for root in roots], columns)
        for n, energy in enumerate([root.energy for root in roots] @ columns**2):
            rdm1, rdm2 = (matrix[n, n] for matrix in family.matrices)
            spin_density = spin_density_of(rdm1, np.einsum("pkkq->pq", rdm2), round(np.trace(rdm1)), first.two_s)
            found.append(_Root(float(energy), first.two_s, rdm1, rdm2, spin_density, first.integrals, family, n))
        return found

    def between(self, ket: "_Root") -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """⟨self|E_pq|ket⟩ and ⟨self|E_pq E_rs − δ_qr E_ps|ket⟩."""
        if ket is self:
            return self.rdm1, self.rdm2
        if not self.family or self.family is not ket.family:
            raise InputError(
                "FCIQMCSolver has transitions only between the roots of one call of its `kernel`. "
                "For roots of several irreps, leave the symmetry out."
            )
        one_body, two_body = self.family.matrices
        return one_body[self.number, ket.number], two_body[self.number, ket.number]

    def spin_square(self) -> tuple[float, float]:
        """S (S + 1) and 2S + 1."""
        return self.two_s * (self.two_s + 2) / 4, self.two_s + 1.0

    def energy_with(self, integrals: Integrals) -> float:
        """To first order in the change of the integrals."""
        return self.energy + self._expectation(integrals) - self._expectation(self.integrals)

    def _expectation(self, integrals: Integrals) -> float:
        p, q, r, s = key_indices(integrals.keys)
        images = (1 + (p != q)) * (1 + (r != s)) * (1 + ((p != r) | (q != s)))
        two_body = integrals.values * images * (self.rdm2[p, q, r, s] + self.rdm2[p, q, s, r]) / 4
        return float(integrals.core + (integrals.one_body * self.rdm1).sum() + two_body.sum())


@dataclass(frozen=True)
class _Walk:
    """The last one. A solver replaces it and never changes it, so the copies that PySCF makes share no state."""

    settings: str
    irrep: int
    walkers: dict[str, Any]
    roots: list[_Root]
    is_exact: bool
    step: NDArray[np.float64] | None  # the change of the one-electron integrals since the walk before

    def step_to(self, integrals: Integrals) -> NDArray[np.float64]:
        return integrals.one_body - self.roots[0].integrals.one_body

    def still_holds(self, integrals: Integrals, margin: float) -> bool:
        """Whether a walk in these integrals would only add noise.

        On a plateau the energy gains little, but the orbitals keep their direction. Noise sends them to and fro.
        """
        step = self.step_to(integrals)
        advancing = step.any() if self.step is None else (step * self.step).sum() > 0
        settled = not self.is_exact and not advancing and np.abs(step).max() < _SMALL_CHANGE
        return bool(settled and all(abs(root.energy_with(integrals) - root.energy) < margin for root in self.roots))


class FCIQMCSolver:
    """`mc.fcisolver = FCIQMCSolver(multiplicity=3)`. The arguments are attributes, which may be changed between calls.

    `multiplicity` defaults to that of `nelec`. `walkers`, `target_error`, `accuracy`, `max_steps`, `seed` and
    `trial_size` are the config's keys, and `options` holds any of its other tables. With a `directory`, each walk
    leaves its log and its FCIDUMP there. All ranks of `comm`, by default MPI_COMM_WORLD, must make the same calls.

    With `accuracy` the energies are the best estimates. Without it they are the plain ones, and a warning says if their
    bias is above `target_error`.

    After a walk, `results` has each root's entry of result.json, and `converged` says whether all are reliable and
    any `accuracy` was reached.
    """

    def __init__(
        self,
        mol: Any = None,
        *,
        multiplicity: int | None = None,
        walkers: int = 20_000,
        target_error: float = 2e-5,
        max_steps: int | None = None,
        seed: int = 1,
        trial_size: int | None = None,
        options: Mapping[str, Any] | None = None,
        directory: str | os.PathLike[str] | None = None,
        comm: "MPI.Intracomm | None" = None,
        accuracy: float | str | None = None,
    ) -> None:
        self.accuracy = accuracy
        self.mol, self.multiplicity, self.walkers, self.target_error = mol, multiplicity, walkers, target_error
        self.max_steps, self.seed, self.trial_size = max_steps, seed, trial_size
        self.options, self.directory, self.comm = options, directory, comm
        self.nroots, self.orbsym, self.wfnsym = 1, None, None  # PySCF sets these
        self.converged, self.walks = False, 0
        self.results: list[dict[str, Any]] = []
        self._last: _Walk | None = None

    @property
    def spin(self) -> int | None:
        """2S, as PySCF's own solvers have it."""
        return None if self.multiplicity is None else self.multiplicity - 1

    @spin.setter
    def spin(self, two_s: int | None) -> None:
        self.multiplicity = None if two_s is None else two_s + 1

    def _two_s(self) -> int | None:
        """PySCF's `fix_spin_` leaves S (S + 1) in `ss_value`. No penalty is needed, since every CSF has that spin."""
        squared = getattr(self, "ss_value", None)
        if squared is None:
            return self.spin
        two_s = round(math.sqrt(4 * max(squared, 0) + 1) - 1)
        if abs(two_s * (two_s + 2) / 4 - squared) > 1e-3:
            raise InputError(
                f"fix_spin_ has ss = {squared}, which is no S (S + 1). Give one of 0, 0.75, 2, 3.75, 6, …."
            )
        if two_s < (self.spin or 0):
            raise InputError(
                f"fix_spin_ has ss = {squared}, but the multiplicity is {self.multiplicity}. Give only one."
            )
        return two_s

    def copy(self) -> Self:
        """A shallow one, as of PySCF's own solvers."""
        return copy.copy(self)

    def dump_flags(self, verbose: Any = None) -> "FCIQMCSolver":
        """PySCF calls it for its log; each walk reports for itself."""
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **keywords: Any
    ) -> tuple[Any, Any]:
        """The energy and the root, or lists of them. With any `ci0`, the walk starts from the last walkers.

        In a macro-iteration of CASSCF, `ci0` is a truth value. If the rotation since the last walk has then moved the
        energy by less than half of `target_error`, and has turned back, another walk would only add noise. The last
        density matrices are kept instead, which lets CASSCF meet any threshold. Exact ones are never kept.
        """
        orbsym, wfnsym = (
            getattr(self, key) if keywords.get(key) is None else keywords[key] for key in ("orbsym", "wfnsym")
        )
        system = active_system(h1e, eri, ecore, norb, nelec, self._two_s(), orbsym, wfnsym, self.mol)
        roots = self._solve(system, keywords.get("nroots") or self.nroots, ci0, keywords.get("verbose"))
        _let_pyscf_read_spins()
        let_pyscf_linearise(_Root)
        for root in roots:
            check_angular_momentum(orbsym, system.irrep, root.rdm1, root.rdm2)
        return _answer(roots, system.integrals)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **keywords: Any
    ) -> tuple[Any, Any]:
        """For micro-iterations: the same roots, with their energies in the new integrals."""
        roots = [_root(ci) for ci in (ci0 if isinstance(ci0, list | tuple) else [ci0])]
        return _answer(roots, active_system(h1e, eri, ecore, norb, nelec, self._two_s(), None, None, None).integrals)

    def _tables(self, system: System, roots: int) -> dict[str, Any]:
        run = {key: getattr(self, key) for key in ("walkers", "target_error", "accuracy", "max_steps", "seed")}
        own = {"run": run, "energy": {"trial_size": self.trial_size}, "rdm": {"enabled": True}}
        tables = dict(self.options or {})
        barred = tables.keys() & {"state", "output", "checkpoint"}
        if tables.get("system", {}).keys() - {"orbital_order", "relax_orbitals", "optimise_orbitals"}:
            barred.add("system")
        if barred:
            raise InputError(f"FCIQMCSolver sets [{min(barred)}] itself. Take it out of `options`.")
        for name, table in own.items():
            tables[name] = {key: value for key, value in table.items() if value is not None} | tables.get(name, {})
        if not tables["run"].setdefault("target_error", 0) and not tables["run"].keys() & {"max_steps", "accuracy"}:
            raise InputError("FCIQMCSolver would never end. Give `max_steps`, or a `target_error` above 0.")
        state = {"multiplicity": system.two_s + 1, "irrep": system.irrep}
        return tables | {"state": [state | {"name": f"root {n}", "excitation": n} for n in range(roots)]}

    def _solve(self, system: System, count: int, ci0: Any, verbose: Any) -> list[_Root]:
        from hpcguga.api import default_stages, load_mpi

        load_mpi(start=True)
        from hpcguga.pipeline.in_memory import SolverLog, solve
        from hpcguga.pipeline.settings import RunOptions
        from hpcguga.world import opened_world

        kind = (system.electrons, system.integrals.irreps.tolist())
        settings = repr((kind, self._tables(system, count)))
        last = self._last if ci0 is not None and self._last and self._last.settings == settings else None
        with opened_world(self.comm) as world:
            _check_ranks_agree(world, system.integrals)
            tables = self._tables(replace(system, irrep=last.irrep) if last else system, count)
            rotated = isinstance(ci0[0] if isinstance(ci0, list | tuple) else ci0, bool | np.bool_)
            run = parse(RunOptions, tables["run"], "FCIQMCSolver")
            if last and rotated and last.still_holds(system.integrals, (run.accuracy_value or run.target_error) / 2):
                return last.roots
            tables["run"]["seed"] += self.walks
            folder = world.on_root(lambda: self._keep_integrals(system))
            log = SolverLog(folder, verbose) if world.rank == 0 else SolverLog(None, 0)
            solved, walkers = solve(world, system, tables, default_stages(), last.walkers if last else {}, log)
        self.results = [state.report for state in solved.values()]
        self.converged = all(state.report["reliable"] and not state.is_short for state in solved.values())
        self.walks += 1
        key = "corrected_energy" if run.accuracy else "energy"
        roots = [
            _Root(s.report[key] or s.report["energy"], system.two_s, s.rdm1, s.rdm2, s.spin_density, system.integrals)
            for s in solved.values()
        ]
        is_exact = all(report["error"] == 0 for report in self.results)
        step = last.step_to(system.integrals) if last else None
        family = self._family(system, roots, walkers, verbose)
        roots = [replace(root, family=family, number=n) for n, root in enumerate(roots)]
        self._last = _Walk(settings, self.results[0]["irrep"], walkers, roots, is_exact, step)
        return roots

    def _family(self, system: System, roots: list[_Root], walkers: dict[str, Any], verbose: Any) -> Family:
        """Its walk will go on from these walkers, with the present settings."""
        from hpcguga.api import default_stages
        from hpcguga.pipeline.in_memory import SolverLog, solve_transitions
        from hpcguga.world import opened_world

        tables, comm = self._tables(replace(system, irrep=self.results[0]["irrep"]), len(roots)), self.comm
        tables["run"]["seed"] += self.walks

        def sample() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
            if len(roots) == 1:
                return roots[0].rdm1[None, None], roots[0].rdm2[None, None]
            with opened_world(comm) as world:
                log = SolverLog(None, verbose if world.rank == 0 else 0)
                return solve_transitions(world, system, tables, default_stages(), walkers, log)

        return Family(sample)

    def _keep_integrals(self, system: System) -> Path | None:
        """Returns the folder of this spin and irrep, if there is to be one."""
        from hpcguga.integrals.fcidump import write_fcidump

        if self.directory is None:
            return None
        irrep = "" if system.irrep is None else f"_irrep{system.irrep}"
        (folder := Path(self.directory, f"multiplicity{system.two_s + 1}{irrep}")).mkdir(parents=True, exist_ok=True)
        write_fcidump(folder / f"walk{self.walks + 1}.fcidump", system)
        return folder

    def make_rdm1(self, ci: Any, norb: int, nelec: Any, link_index: Any = None) -> NDArray[np.float64]:
        return _root(ci).rdm1.copy()

    def make_rdm2(self, ci: Any, norb: int, nelec: Any, link_index: Any = None) -> NDArray[np.float64]:
        return _root(ci).rdm2.copy()

    def make_rdm12(self, ci: Any, norb: int, nelec: Any, link_index: Any = None) -> tuple[NDArray, NDArray]:
        return _root(ci).rdm1.copy(), _root(ci).rdm2.copy()

    def make_rdm1s(self, ci: Any, norb: int, nelec: Any, link_index: Any = None) -> tuple[NDArray, NDArray]:
        """For the component that `nelec` names, or for M = S if that is one number."""
        root = _root(ci)
        spin_density = root.spin_density * spin_of(nelec, root.two_s) / max(1, root.two_s)
        return (root.rdm1 + spin_density) / 2, (root.rdm1 - spin_density) / 2

    def make_rdm12s(self, ci: Any, norb: int, nelec: Any, link_index: Any = None) -> tuple[tuple, tuple]:
        """(α, β) and (αα, αβ, ββ) of a singlet: 6 Γαα = Γ_pqrs − Γ_psrq, and 6 Γαβ = 2 Γ_pqrs + Γ_psrq."""
        root = _root(ci)
        if root.two_s:
            raise NotImplementedError(
                "FCIQMCSolver has the two-body matrices by spin only for a singlet: for other spins they do not follow "
                "from the spin-free one. Use make_rdm12 and make_rdm1s."
            )
        exchanged = root.rdm2.transpose(0, 3, 2, 1)
        alike, unlike = (root.rdm2 - exchanged) / 6, (2 * root.rdm2 + exchanged) / 6
        return self.make_rdm1s(ci, norb, nelec), (alike, unlike, alike.copy())

    def trans_rdm1(self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None) -> NDArray[np.float64]:
        """⟨bra|E_qp|ket⟩ at p, q, as in PySCF. The first call for two roots of a walk takes another walk."""
        return _root(cibra).between(_root(ciket))[0].T.copy()

    def trans_rdm12(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[NDArray, NDArray]:
        """The same, and ⟨bra|E_pq E_rs − δ_qr E_ps|ket⟩."""
        one_body, two_body = _root(cibra).between(_root(ciket))
        return one_body.T.copy(), two_body.copy()

    def spin_square(self, ci: Any, norb: int, nelec: Any) -> tuple[float, float]:
        return _root(ci).spin_square()

    contract_2e = absorb_h1e = make_hdiag = make_rdm123 = _no_vector
    contract_ss = view = _no_vector  # PySCF asks for these only on the way to the above


def _answer(roots: list[_Root], integrals: Integrals) -> tuple[Any, Any]:
    energies = [root.energy_with(integrals) for root in roots]
    return (np.array(energies), roots) if len(roots) > 1 else (energies[0], roots[0])


def _root(ci: Any) -> _Root:
    if not isinstance(ci, _Root):
        raise InputError(
            f"FCIQMCSolver needs a root that its `kernel` returned, not {type(ci).__name__}. Run it first."
        )
    return ci


def _let_pyscf_read_spins() -> None:
    """`mcscf.spin_square` does not ask the solver: it hands the CI vector to this function, which must know a root."""
    module: Any = sys.modules.get("pyscf.fci.spin_op")
    if module is None or hasattr(of_vector := module.spin_square0, "knows_roots"):
        return

    @functools.wraps(of_vector)
    def spin_square0(fcivec: Any, *arguments: Any, **keywords: Any) -> Any:
        return fcivec.spin_square() if isinstance(fcivec, _Root) else of_vector(fcivec, *arguments, **keywords)

    vars(spin_square0)["knows_roots"] = True
    module.spin_square0 = spin_square0


def _check_ranks_agree(world: Any, integrals: Integrals) -> None:
    """To the last bit: each rank runs PySCF's loop for itself, and all must leave it together."""
    if world.sum((digest := integrals.digest()) != world.comm.bcast(digest)):
        raise InputError(
            "The ranks have different orbitals. Set OMP_NUM_THREADS=1, and start from comm.bcast(mf.mo_coeff)."
        )
