"""The core-seconds to an accuracy, with nothing in the config but the system and the states. Set-up is counted.

    tools/env python -m benchmarks.speed.time_to_accuracy --systems FOLDER [--beside 8466648] [CASE ...]

FOLDER has the FCIDUMPs of third parties, which are not shipped. Another revision runs at the same time as this
checkout, so each needs a core. Both compile their kernels first. The suite has two metal dimers, two π systems, two
with stretched bonds and two in triple-zeta bases; Fe4S4 is run only if it is named.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks import runs
from benchmarks.correctness.accuracy_cases import pi_system
from hpcguga.machinery.units import with_error

_METHYLENE = {"atoms": "C 0 0 0; H 0 1.78 1.02; H 0 -1.78 1.02", "unit": "bohr", "basis": "cc-pvtz"}


def cases(systems: Path, scratch: Path) -> dict[str, dict[str, Any]]:
    def spins(system: dict[str, Any] | Path, accuracy: str, *multiplicities: int) -> dict[str, Any]:
        system = {"fcidump": str(system)} if isinstance(system, Path) else system
        states = [{"multiplicity": multiplicity} for multiplicity in multiplicities]
        return {"system": system, "state": states, "run": {"accuracy": accuracy}}

    def of_paper(name: str) -> dict[str, Any]:
        return tomllib.loads((runs.CONFIGS / "paper" / f"{name}.toml").read_text(encoding="utf-8"))

    return {
        "fe2s2": spins(systems / "fe2s2.fcidump", "0.3 mEh", 1, 3, 5, 7, 9, 11),
        "fe2": spins(systems / "fe2_48e36o.fcidump.gz", "0.3 mEh", 1),
        "anthracene": spins(pi_system("anthracene", scratch), "0.5 mEh", 1, 3),
        "phenanthrene": spins(pi_system("phenanthrene", scratch), "0.5 mEh", 1, 3),
        "n2_stretched": of_paper("n2_gaps_r4.2"),
        "h12_chain": spins(runs.CONFIGS / "h12_local_r3.6.fcidump", "0.2 mEh", 1, 3),
        "n2_dissociation": of_paper("n2_dissociation_vtz"),
        "methylene": spins({"frozen_core": 1, "molecule": _METHYLENE}, "0.1 mEh", 3, 1),
        "fe4s4": spins(systems / "fe4s4.fcidump.gz", "12 mEh", 1),
    }


def described(result: dict[str, Any]) -> str:
    """The time, why the run ended, and the best estimates of its differences, or gaps, or one energy."""
    entries, key = (result["gaps"], "corrected_gap") if result["gaps"] else (result["states"], "corrected_energy")
    entries, key = (result["differences"], "corrected_value") if result["differences"] else (entries, key)
    values = (with_error(own[key], own["corrected_error"]) + " (unreliable)" * (not own["reliable"]) for own in entries)
    return f"{result['cpu_seconds']:.0f} core-seconds, ended on {result['stop_reason']}: {'; '.join(values)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help="default: the suite")
    parser.add_argument("--systems", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--beside", metavar="REVISION", help="a git revision, or a folder with the code")
    parser.add_argument("--walltime", default="15min", help="of each run; default: %(default)s")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:
        known = cases(options.systems.resolve(), Path(scratch))
        if unknown := set(options.cases) - known.keys():
            parser.error(f"there is no case '{min(unknown)}'; known: {', '.join(known)}")
        codes = {"this checkout": runs.CONFIGS.parent}
        codes |= {options.beside: stack.enter_context(runs.checked_out(options.beside))} if options.beside else {}
        paths = [{"PYTHONPATH": str(code)} for code in codes.values()]
        for path in paths:
            subprocess.run([sys.executable, "-m", "hpcguga", "compile"], cwd=scratch, env=os.environ | path, check=True)
        ratios = []
        for name in options.cases or [name for name in known if name != "fe4s4"]:
            known[name]["run"]["walltime"] = options.walltime
            results = list(pool.map(partial(runs.run, known[name], None, 1), paths))
            for code, result in zip(codes, results, strict=True):
                print(f"{name}, {code}: {described(result)}", flush=True)
            ratios.append(results[0]["cpu_seconds"] / results[-1]["cpu_seconds"])
        if options.beside:
            print(
                f"Our time over theirs: {geometric_mean(ratios):.2f} in the geometric mean, {max(ratios):.2f} at most."
            )


if __name__ == "__main__":
    main()
