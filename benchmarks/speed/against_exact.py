"""The singlet-triplet gap of a π system, beside block2's DMRG and PySCF's full CI. One core each, set-up counted.

    tools/env python -m benchmarks.speed.against_exact --block2 path/to/python [CASE ...]

block2 is given our orbitals and our reference CSF, at no cost. PySCF uses D2h, and stops at an energy change of 1e-5.
"""

import argparse
import tempfile
import time
from pathlib import Path

from pyscf import fci, lib, mcscf

from benchmarks import runs
from benchmarks.correctness.accuracy_cases import RINGS, pi_space, pi_system
from benchmarks.references import dmrg
from benchmarks.validation import miss

_ACCURACY, _DIMENSIONS = "0.5 mEh", (25, 50, 100)
_CASES = "biphenyl", "anthracene"  # both triplets are B1u


def full_ci(name: str) -> tuple[float, float]:
    """The gap, and the core-seconds for both states."""
    lib.num_threads(1)
    space, orbitals = pi_space(RINGS[name], symmetry=True)
    pairs, energies, start = space.ncas // 2, [], time.process_time()
    for spin, solver, irrep in ((0, fci.direct_spin0_symm, "Ag"), (1, fci.direct_spin1_symm, "B1u")):
        own = mcscf.CASCI(space._scf, space.ncas, (pairs + spin, pairs - spin))
        own.fcisolver = solver.FCI(space.mol).set(wfnsym=irrep, conv_tol=1e-5)
        energies.append(own.kernel(orbitals)[0])
    return energies[1] - energies[0], time.process_time() - start


def race(name: str, python: Path, folder: Path) -> None:
    true, seconds = full_ci(name)
    print(f"{name}: PySCF finds a gap of {true:.6f} Eh in {seconds:.0f} core-seconds. The others' misses are in mEh.")
    system, states = pi_system(name, folder), [{"multiplicity": 1}, {"multiplicity": 3}]
    result = runs.run({"system": system, "state": states, "run": {"accuracy": _ACCURACY}}, folder)
    (gap,) = result["gaps"]
    print(f"  hpcguga: {miss(gap['corrected_gap'], gap['corrected_error'], true)} in {result['cpu_seconds']:.0f}")
    climbs = []
    for state in result["states"]:
        path = dmrg.in_our_orbitals(Path(system["fcidump"]), folder, state["name"])
        climbs.append(dmrg.levels(dmrg.climb(python, path, state["multiplicity"], state["reference"], _DIMENSIONS)))
    for singlet, triplet in zip(*climbs, strict=True):
        missed, seconds = 1e3 * (triplet.energy - singlet.energy - true), singlet.core_seconds + triplet.core_seconds
        print(f"  block2 at bond dimension {singlet.dimension}: {missed:+.2f} in {seconds:.0f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(_CASES)}; default: both")
    parser.add_argument("--block2", type=Path, required=True, help="a Python that has block2")
    options = parser.parse_args()
    if set(options.cases) - set(_CASES):
        parser.error("name only cases that exist")
    for name in options.cases or _CASES:
        with tempfile.TemporaryDirectory() as folder:
            race(name, options.block2, Path(folder))


if __name__ == "__main__":
    main()
