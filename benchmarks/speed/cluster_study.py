"""Metal clusters with default settings but for walkers and steps, beside block2. One core, set-up counted.

    tools/env python -m benchmarks.speed.cluster_study --fe2s2 FCIDUMP --block2 path/to/python [CASE ...]

block2 has an environment of its own, whose Python is named. It starts from our reference CSF, and climbs its bond
dimensions. What has been run is kept in the output folder, and is not run again.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import runs, validation
from benchmarks.references import dmrg, metal_models
from benchmarks.validation import miss
from hpcguga.method.convergence.average import Verdict
from hpcguga.method.convergence.combination import heisenberg_fit
from hpcguga.method.convergence.result import Energy


class Walk(NamedTuple):
    system: str
    multiplicities: tuple[int, ...]
    walkers: int
    steps: int


# The singlet is the DMRG energy that Li and Chan give with the file. The other spins are block2's, extrapolated in the
# discarded weight from bond dimensions of 600 or 700; the highest is at 500.
FE2S2 = {1: -116.6056091, 3: -116.60428, 5: -116.60136, 7: -116.59653, 9: -116.58900, 11: -116.577535}
LADDER = tuple(FE2S2)
WALKS = {
    "singlet_90s": Walk("Fe2S2", (1,), 50_000, 1400),
    "singlet_240s": Walk("Fe2S2", (1,), 200_000, 1000),
    "ladder": Walk("Fe2S2", LADDER, 20_000, 1500),
    "ladder_12min": Walk("Fe2S2", LADDER, 100_000, 1000),
    "Mn2Cl4": Walk("Mn2Cl4", (1, 5, 11), 10_000, 1500),
    "Cr2O2F2": Walk("Cr2O2F2", (1, 3, 7), 10_000, 1500),
    "Mn3OF3+": Walk("Mn3OF3+", (2, 6, 16), 10_000, 1000),
}
# In the file's order, each iron's five d orbitals are neighbours.
FILE_CSFS = {1: "22uuuuu222222ddddd22", 3: "22uuuuu222222ddddu22"}
DIMENSIONS = (100, 200)  # of block2


def comparisons(result: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any], float]]:
    """The name, the key, the entry and the true value of each energy, each gap, and J."""
    pairs = list(zip(result["states"], result["true"], strict=True))
    for state, true in pairs:
        yield state["name"], "energy", state, true
    for gap, true in zip(result["gaps"], result["true"][1:], strict=True):
        yield f"gap to {gap['to']}", "gap", gap, true - result["true"][0]
    if len(pairs) > 4:
        levels = [(state["multiplicity"] - 1, Energy(Verdict(true, 0.0))) for state, true in pairs]
        yield "J", "j", result["spin_ladders"][0], heisenberg_fit(levels)["j"]


class Study:
    def __init__(self, fe2s2: Path, python: Path, output: Path) -> None:
        self._fe2s2, self._python, self._output = fe2s2, python, output

    def fcidump(self, system: str) -> Path:
        path = self._fe2s2 if system == "Fe2S2" else self._output / f"{system}.fcidump"
        if not path.exists():
            metal_models.write_cluster(system, path)
        return path

    def walk(self, name: str) -> dict[str, Any]:
        walk, kept = WALKS[name], self._output / f"{name}.json"
        if not kept.exists():
            config = runs.fixed_length(self.fcidump(walk.system), walk.walkers, walk.steps, run={"replicas": 2})
            states = [{"multiplicity": multiplicity} for multiplicity in walk.multiplicities]
            kept.write_text(json.dumps(runs.run(config | {"state": states}, self._output / name)))
        return dict(json.loads(kept.read_text()))

    def climb(self, name: str, state: dict[str, Any], ours: bool) -> list[dmrg.Level]:
        """What block2 finds, in the file's orbitals or in those of our walk."""
        multiplicity = state["multiplicity"]
        kept = self._output / f"{name}_{multiplicity}_block2_{'ours' if ours else 'file'}.txt"
        if not kept.exists():
            path = self.fcidump(WALKS[name].system)
            path = dmrg.in_our_orbitals(path, self._output / name, state["name"]) if ours else path
            start = state["reference"] if ours else FILE_CSFS[multiplicity]
            kept.write_text(dmrg.climb(self._python, path, multiplicity, start, DIMENSIONS))
        return dmrg.levels(kept.read_text())

    def our_rows(self, name: str) -> Iterator[list[str]]:
        """Of a ladder's gaps, the true values are those of the energies."""
        walk, result = WALKS[name], self.walk(name)
        if walk.system == "Fe2S2":
            result["true"] = [FE2S2[multiplicity] for multiplicity in walk.multiplicities]
        else:
            result["true"] = [self.climb(name, state, True)[-1].energy for state in result["states"]]
        seconds = f"{result['cpu_seconds']:.0f}"
        heading = [walk.system, f"{walk.walkers:,}", seconds]
        for what, key, entry, true in comparisons(result):
            plain = miss(entry[key], entry["error"], true)
            variational = miss(entry["variational_energy"], entry["variational_error"], true) if key == "energy" else ""
            corrected = miss(entry[f"corrected_{key}"], entry["corrected_error"], true)
            problems = "; ".join(Verdict.from_fields(entry).problems)
            yield [*heading, what, f"{true:.6f}", plain, variational, corrected, problems]
            heading = [""] * 3

    def peer_rows(self) -> Iterator[list[str]]:
        for state in self.walk("ladder")["states"][:2]:
            for ours in (False, True):
                climb, true = self.climb("ladder", state, ours), FE2S2[state["multiplicity"]]
                cells = [f"{1e3 * (energy - true):.2f} in {seconds:.0f}" for _, energy, seconds in climb]
                yield [state["name"], "ours" if ours else "the file's", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(WALKS)} and block2; default: all")
    parser.add_argument("--fe2s2", type=Path, required=True, help="Li and Chan's FCIDUMP, which is not shipped")
    parser.add_argument("--block2", type=Path, required=True, help="a Python that has block2")
    parser.add_argument("--output", type=Path, default=Path("clusters.run"), metavar="DIR")
    options = parser.parse_args()
    if set(options.cases) - {*WALKS, "block2"}:
        parser.error("name only cases that exist")
    options.output.mkdir(parents=True, exist_ok=True)
    study, cases = Study(options.fe2s2.resolve(), options.block2, options.output.resolve()), options.cases
    rows = [row for name in WALKS if name in (cases or WALKS) for row in study.our_rows(name)]
    header = ["System", "Walkers", "Core-seconds", "Of", "True (Eh)"]
    header += ["Plain miss (mEh)", "Variational miss", "Corrected miss", "Unreliable"]
    print(validation.markdown(header, rows), end="\n\n", flush=True)
    if "block2" in cases or not cases:
        header = ["Fe2S2 by block2", "Orbitals", *(f"M = {dimension}" for dimension in DIMENSIONS)]
        print(validation.markdown(header, study.peer_rows()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
