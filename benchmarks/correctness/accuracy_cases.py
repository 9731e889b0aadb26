"""The systems of benchmarks/correctness/accuracy_study.py, with their true energies. Needs PySCF.

A space that the defaults would solve outright gets a small `trial_terms`, so that it is walked. Unless a source is
named, the true energy is that of the outright solver, which the tests compare with PySCF.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pyscf import gto, mcscf, scf

from benchmarks.references.metal_models import write_active_space
from benchmarks.runs import CONFIGS
from benchmarks.speed.cluster_study import FE2S2

_WALKED = 1_000_000  # terms
RINGS: dict[str, list[tuple[float, float]]] = {  # the centres of the rings, in steps of a ring's width
    "anthracene": [(-1, 0), (0, 0), (1, 0)],
    "biphenyl": [(0, 0), (0, 1.765)],  # flat, and 1.48 Å apart
    "phenanthrene": [(0, 0), (1, 0), (1.5, math.sqrt(3) / 2)],
}
# N2 at 4.2 bohr, and the H12 chain at 3.6 bohr: block2 or PySCF.
_N2_631G, H12 = [-108.8467667, -108.8418747, -108.831592022, -108.811546234], [-5.78285012, -5.77361031]
# Published DMRG: the lowest energy of arXiv:2601.04621, and the extrapolated one of HC in hczhai/fe-dimer-data.
FE4S4, FE2 = -327.2470, -4733.939888
_SHEET_ATOMS = "; ".join(f"H {3.2 * x:g} {3.2 * y:g} 0" for x in range(4) for y in range(3))
_SHEET = [-5.85843417, -5.83771190]  # the outright solver takes ten minutes over these
_BIPHENYL_LEVELS = [-454.85135908, -454.72474626]  # PySCF's full CI


@dataclass(frozen=True)
class Case:
    """The first of the three populations is `walkers`."""

    kind: str
    system: dict[str, Any]
    states: list[dict[str, Any]]
    walkers: int
    true: list[float] | None = None
    known_to: float = 1e-7
    trial_terms: int | None = None
    is_set_aside: bool = False  # it played no part in choosing any setting

    def config(self, **run: Any) -> dict[str, Any]:
        energy = {"trial_terms": self.trial_terms} if self.trial_terms else {}
        return {"system": self.system, "state": self.states, "run": run, "energy": energy}


def _spins(*multiplicities: int, irreps: tuple[int | str, ...] = ()) -> list[dict[str, Any]]:
    return [{"multiplicity": m} | ({"irrep": irreps[n]} if irreps else {}) for n, m in enumerate(multiplicities)]


def _roots(irrep: str) -> list[dict[str, Any]]:
    return [{"name": f"root {n}", "multiplicity": 1, "irrep": irrep, "excitation": n} for n in range(2)]


def _file(path: Path) -> dict[str, Any]:
    return {"fcidump": str(path)}


def _molecule(atoms: str, basis: str, frozen: int, **keys: Any) -> dict[str, Any]:
    return {"frozen_core": frozen, "molecule": {"atoms": atoms, "unit": "bohr", "basis": basis, **keys}}


def _lattice(model: str, shape: list[int], **keys: Any) -> dict[str, Any]:
    return {"lattice": {"model": model, "shape": shape, **keys}}


def pi_space(rings: list[tuple[float, float]], symmetry: bool = False) -> tuple[Any, Any]:
    """PySCF's CASCI of the π electrons, and its orbitals: the canonical ones of Hartree-Fock in STO-3G.

    The rings are regular hexagons with bonds of 1.40 Å, and C–H bonds of 1.08 Å.
    """
    width = 1.4 * math.sqrt(3)
    outward: dict[tuple[float, float], list[tuple[float, float]]] = {}  # for each carbon, from the rings that have it
    for a, b in rings:
        for x, y in ((math.sin(k * math.pi / 3), math.cos(k * math.pi / 3)) for k in range(6)):
            outward.setdefault((round(a * width + 1.4 * x, 6), round(b * width + 1.4 * y, 6)), []).append((x, y))
    places = [(x + 1.08 * out[0][0], y + 1.08 * out[0][1]) for (x, y), out in outward.items() if len(out) < 2]
    atoms = [("C", (*place, 0)) for place in outward]
    atoms += [("H", (*place, 0)) for place in places if all(math.dist(place, carbon) > 1 for carbon in outward)]
    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=symmetry, verbose=0)).run()
    weights = (field.mo_coeff[field.mol.search_ao_label("C 2pz")] ** 2).sum(axis=0)
    active = mcscf.CASCI(field, len(outward), len(outward))
    return active, active.sort_mo((weights > 0.1).nonzero()[0], base=0)


def pi_system(name: str, folder: Path) -> dict[str, Any]:
    """The [system] of one of the RINGS, whose FCIDUMP is kept in this folder."""
    if not (path := folder / f"{name}.fcidump").exists():
        write_active_space(path, *pi_space(RINGS[name]))
    return _file(path)


def for_tuning(folder: Path, systems: Path | None) -> dict[str, Case]:
    """Files that the cases need are written into `folder`. Those of third parties are in the folder `systems`."""
    anthracene = pi_system("anthracene", folder)
    nitrogen = _molecule("N 0 0 0", "cc-pvtz", 1, multiplicity=4)
    neon = _molecule("Ne 0 0 0", "aug-cc-pvdz", 1)
    carbon = _molecule("C 0 0 0; C 0 0 2.6", "6-31g", 2)
    ring = _lattice("hubbard", [10], u=20.0, periodic=True, electrons=4)
    n2 = {key: _file(CONFIGS / f"n2_{key}.fcidump") for key in ("631g_r4.2", "vdz_r4.2", "vdz_r2.118")}
    h12, four = _file(CONFIGS / "h12_local_r3.6.fcidump"), _spins(1, 3, 5, 7, irreps=(1, 5, 1, 5))
    cases = {
        "N, cc-pVTZ": Case("atom", nitrogen, _spins(4, 2, irreps=("Au", "Au")), 1000, trial_terms=_WALKED),
        # Full CI, as Benchmarks/calc_stats.py of github.com/sgreene8/FRIES quotes it.
        "Ne, aug-cc-pVDZ": Case("atom", neon, _spins(1), 1000, [-128.709476], 1e-6),
        "N2, 6-31G": Case("stretched", n2["631g_r4.2"], four, 1000, _N2_631G),
        # Published full CI, read second-hand. The stretched one is also in that file of FRIES.
        "N2, cc-pVDZ": Case("molecule", n2["vdz_r2.118"], _spins(1), 2000, [-109.278339], 1e-6),
        "N2, cc-pVDZ, stretched": Case("stretched", n2["vdz_r4.2"], _spins(1), 2000, [-108.96695], 1e-5),
        "H12 chain": Case("stretched", h12, _spins(1, 3), 2000, H12, 1e-7, _WALKED),
        # PySCF's full CI.
        "anthracene": Case("π system", anthracene, _spins(1, 3), 2000, [-529.705827, -529.633342], 1e-6),
        "C2, 6-31G": Case("excited", carbon, _roots("Ag"), 1000, trial_terms=_WALKED),
        "Hubbard 5×2": Case("lattice", _lattice("hubbard", [5, 2], u=4.0), _spins(1, 3), 1000, None, 1e-7, 10**4),
        "Hubbard ring": Case("lattice", ring, _spins(3), 500, trial_terms=1000),
    }
    if systems:
        levels = list(FE2S2.values())[:5]
        cases["Fe2S2"] = Case(
            "metal dimer", _file(systems / "fe2s2.fcidump"), _spins(1, 3, 5, 7, 9), 2000, levels, 3e-5
        )
        cases["Fe4S4"] = Case("cluster", _file(systems / "fe4s4.fcidump.gz"), _spins(1), 4000, [FE4S4], 1e-3)
    return cases


def set_aside(folder: Path, systems: Path | None) -> dict[str, Case]:
    biphenyl = pi_system("biphenyl", folder)
    sheet = _molecule(_SHEET_ATOMS, "sto-6g", 0, active_space={"electrons": 12, "orbitals": 12, "localise": True})
    boron = _molecule("B 0 0 0; H 0 0 3.5", "cc-pvtz", 1)
    chromium = _molecule(
        "Cr 0 0 0; Cr 0 0 3.8",
        "3-21g",
        0,
        multiplicity=13,
        active_space={"electrons": 12, "orbitals": 12},
    )
    methylene = _molecule("C 0 0 0; H 0 1.64 1.32; H 0 -1.64 1.32", "cc-pvdz", 1)
    ladder = _lattice("hubbard", [6, 2], u=8.0)
    cases = {
        "H12 sheet": Case("stretched", sheet, _spins(1, 3), 2000, _SHEET, trial_terms=_WALKED),
        "biphenyl": Case("π system", biphenyl, _spins(1, 3), 1000, _BIPHENYL_LEVELS, trial_terms=_WALKED),
        "Cr2, (12e, 12o)": Case("metal dimer", chromium, _spins(1, 3, irreps=("Ag", "B1u")), 500, trial_terms=_WALKED),
        "BH, cc-pVTZ": Case("triple zeta", boron, _spins(1, 3, irreps=("A1", "B1")), 1000, trial_terms=_WALKED),
        "CH2, cc-pVDZ": Case("excited", methylene, _roots("A1"), 1000, trial_terms=_WALKED),
        "Hubbard 6×2": Case("lattice", ladder, _spins(1, 3), 2000, trial_terms=10**5),
    }
    if systems:
        dimer = _file(systems / "fe2_48e36o.fcidump.gz")
        cases["Fe2, (48e, 36o)"] = Case("metal dimer", dimer, _spins(1), 4000, [FE2], 1e-4)
    return {name: replace(case, is_set_aside=True) for name, case in cases.items()}
