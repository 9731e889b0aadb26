"""What a GPU does for hpcguga: cost, memory, equal bits, and the systems that need it.

    tools/env python -m tools.gpu_benchmark --systems FOLDER [--only PART ...] [--cores 16] [--write]

FOLDER holds fe2s2.fcidump (Li and Chan's), cr2_24e30o.fcidump.gz and cr2_48e42o.fcidump.gz, which are not shipped.
Each set-up runs on `--cores` ranks of the CPU, and the GPU goes on from its checkpoint. A part that ends at its wall
time goes on when it is run again. `--tiny` tries the script on the twin, with few walkers and a small molecule.
"""

import argparse
import hashlib
import json
import math
import shutil
import time
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcguga.gpu.choice import ON_TWIN
from hpcguga.pipeline.display import with_error
from tools import runs
from tools.bias_study import miss
from tools.cluster_study import FE2S2
from tools.paper_tables import PAPER, data
from tools.validation import add_write_flag, markdown, publish, scientific

Config = dict[str, Any]
Rows = Iterator[tuple[str, str, str]]  # what is measured, the goal, and the figure

N2 = runs.CONFIGS / "n2_vdz_r2.118.fcidump"
TINY: Config = {"system": {"fcidump": str(runs.CONFIGS / "n2_cas66_r4.2.fcidump")}, "energy": {"trial_size": 8}}
# Published by others, and not recomputed: SHCI for Cr2 in the SV basis at 1.5 Å; and for the benzene of the blind test,
# the correlation energy by CIPSI (arXiv:2008.11145).
CR2_ENERGY, BENZENE_CORRELATION = -2086.44456, -0.8634
BENZENE = "; ".join(
    f"{atom} {radius * math.sin(k * math.pi / 3):.6f} {radius * math.cos(k * math.pi / 3):.6f} 0"
    for atom, radius in (("C", 1.396792), ("H", 2.484212))
    for k in range(6)
)
RUNG_STEPS, TIMED_STEPS = 300, 64
_AGAIN = "its set-up took up the time. Run this part again, or give more --minutes."


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.output, self._systems, self._cores, self._tiny = (
            options.output,
            options.systems,
            options.cores,
            options.tiny,
        )
        self._seconds, self._began = 60 * options.minutes, time.monotonic()

    def walkers(self, count: float) -> int:
        return round(count**0.5 / 4) if self._tiny else int(count)

    def fcidump(self, name: str | Path) -> Config:
        return {"system": {"fcidump": str(self._systems / name)}}

    def run(self, name: str, config: Config, where: str, ranks: int = 1, **run: Any) -> dict[str, Any]:
        """On the "cpu", the "gpu" or the "twin". It goes on from what is in the folder of this name."""
        config = config | {"run": config.get("run", {}) | run | {"device": "cpu" if where == "cpu" else "gpu"}}
        if self._tiny:
            states = [
                {k: state[k] for k in state.keys() & {"name", "multiplicity"}} for state in config.get("state", [{}])
            ]
            config |= TINY | {"state": [state | {"multiplicity": 1 + 2 * (n % 4)} for n, state in enumerate(states)]}
        twin = where == "twin" or (where == "gpu" and self._tiny)
        environment = {"PYTHONPATH": str(runs.CONFIGS.parent)} | ({ON_TWIN: "1"} if twin else {})
        if not (result := runs.run(config, self.output / name, ranks, environment))["states"]:
            raise RuntimeError(_AGAIN)
        return result

    def set_up(self, name: str, config: Config, anew: bool = False) -> None:
        if anew:
            shutil.rmtree(self.output / name, ignore_errors=True)
        if not (self.output / name / "run.run/checkpoint.h5").exists():
            self.run(name, config, "cpu", self._cores, max_steps=0, **self._wall_time())

    def _wall_time(self) -> Config:
        if (left := self._seconds - (time.monotonic() - self._began)) < self._seconds / 5:
            raise RuntimeError(_AGAIN)
        return {"walltime": f"{left:.0f}s"}

    def copy(self, name: str, suffix: str) -> str:
        shutil.rmtree(self.output / f"{name}_{suffix}", ignore_errors=True)
        return shutil.copytree(self.output / name, self.output / f"{name}_{suffix}").name

    def until_time_is_up(self, name: str, config: Config) -> dict[str, Any]:
        self.set_up(name, config)
        return self.run(name, config, "gpu", **self._wall_time())

    def cost(self, name: str, title: str, fcidump: str | Path) -> Rows:
        run = {"walkers": self.walkers(1e6), "replicas": 1, "target_error": 0}
        config = self.fcidump(fcidump) | {"run": run, "pipeline": {"add": ["tools.gpu_meter:Meter"]}}
        self.set_up(name, config, anew=True)
        for rung, (count, goal) in enumerate(((1e6, "4"), (1e7, "2"), (1e8, "2")), 1):
            own = {"walkers": self.walkers(count), "max_steps": rung * RUNG_STEPS}
            found = self.run(name, config | {"meter": {"steps": TIMED_STEPS}}, "gpu", **own)["meter"]
            heading = f"{title}, {scientific(own['walkers'], 0)} walkers"
            yield f"{heading}: ns a walker and step, on the {found['device']}", goal, f"{found['cost']:.2f}"
            seconds = sorted(found["kernel_seconds"].items(), key=lambda pair: -pair[1])
            shares = (f"{kernel} {part / found['step_seconds']:.0%}" for kernel, part in seconds[:5])
            yield f"{heading}: the kernels' shares of a step", "", ", ".join(shares)
            size = (found["peak_bytes"] - found["shared_bytes"]) / found["walkers"]
            yield f"{heading}: bytes a walker, at the peak", "120" * (count > 1e6), f"{size:.0f}"
            if count == 1e7:
                own["max_steps"] += TIMED_STEPS + 16
                cpu = self.run(self.copy(name, "cpu"), config, "cpu", self._cores, **own)["meter"]["cost"]
                yield f"{heading}: times as fast as {self._cores} cores", "5", f"{cpu / found['cost']:.2f}"

    def bits(self) -> Rows:
        run = {"walkers": self.walkers(1e6), "max_steps": 1000, "target_error": 0}
        self.set_up("bits", config := self.fcidump(N2) | {"run": run}, anew=True)
        ways = {"gpu": ("gpu", 1), "two": ("gpu", 2), "twin": ("twin", self._cores), "cpu": ("cpu", self._cores)}
        states = {way: self.run(self.copy("bits", way), config, *how)["states"][0] for way, how in ways.items()}
        heading = f"N2, 1,000 steps of {scientific(run['walkers'], 0)} walkers"
        for way, what in (("twin", "against the twin"), ("two", "of two ranks against one")):
            are_equal = _digest(self.output / f"bits_{way}") == _digest(self.output / "bits_gpu")
            yield f"{heading}: bits {what}", "equal", "equal" if are_equal else "NOT equal"
        for key, what in (("", "plain"), ("corrected_", "best")):
            (gpu, cpu), errors = ([states[way][key + part] for way in ("gpu", "cpu")] for part in ("energy", "error"))
            figure = "none" if None in (cpu, *errors) else miss(gpu, math.hypot(*errors), cpu)
            yield f"{heading}: {what} energy less the CPU's (mEh)", "within the error", figure

    def fe2s2(self) -> Rows:
        run = {"walkers": self.walkers(1e6), "accuracy": "0.1 mEh"}
        config = self.fcidump("fe2s2.fcidump") | {
            "run": run,
            "state": [{"multiplicity": m} for m in FE2S2][: 4 if self._tiny else None],
        }
        result = self.until_time_is_up("fe2s2", config)
        ending = f"{result['timing']['propagation_seconds']:.0f}, {result['stop_reason']}"
        yield "Fe2S2, every gap to 0.1 mEh: seconds of walking", "120", ending
        for multiplicity, gap in zip(list(FE2S2)[1:], result["gaps"], strict=False):
            figure = miss(gap["corrected_gap"], gap["corrected_error"], FE2S2[multiplicity] - FE2S2[1])
            yield f"Fe2S2, gap to multiplicity {multiplicity}: miss (mEh)", "0.1", figure

    def ladder(self, name: str, title: str, config: Config, true: float) -> Rows:
        run = {"walkers": [self.walkers(count) for count in (1e6, 3e6, 1e7, 3e7, 1e8)], "target_error": 2e-4}
        (state,) = self.until_time_is_up(name, config | {"run": run, "stopping": {"rung_steps": 1000}})["states"]
        for rung in state["ladder"] or [state]:
            figures = (miss(rung[f"{key}energy"], rung[f"{key}error"], true) for key in ("", "corrected_"))
            yield (
                f"{title}, {scientific(rung['walkers'], 0)} walkers: plain and best miss (mEh)",
                "",
                ", ".join(figures),
            )

    def cr2(self) -> Rows:
        return self.ladder("cr2", "Cr2 (48e, 42o)", self.fcidump("cr2_48e42o.fcidump.gz"), CR2_ENERGY)

    def benzene(self) -> Rows:
        from pyscf import gto

        hartree_fock = gto.M(atom=BENZENE, basis="cc-pvdz", verbose=0).RHF().kernel()
        system = {"frozen_core": 6, "molecule": {"atoms": BENZENE, "unit": "angstrom", "basis": "cc-pvdz"}}
        config = {"system": system, "state": [{"multiplicity": 1, "irrep": "Ag"}]}
        return self.ladder("benzene", "Benzene (30e, 108o)", config, hartree_fock + BENZENE_CORRELATION)

    def paper(self, case: str) -> Rows:
        config = tomllib.loads((PAPER / f"cluster/{case}.toml").read_text(encoding="utf-8"))
        config["run"]["walkers"] = [*map(self.walkers, config["run"]["walkers"])]
        (published,) = (entry for entry in data("published")["energies"] if entry["cases"] == [case])
        result = self.until_time_is_up(case, config | {"stopping": {"rung_steps": 2000}})
        (found,), walkers = result["differences"], min(state["walkers"] for state in result["states"])
        figure = with_error(found["corrected_value"], found["corrected_error"])
        figure += f" with {scientific(walkers, 0)} walkers" + ", unreliable" * (not found["reliable"])
        yield f"{published['title']} (Eh)", with_error(published["value"], published["error"]), figure


def _digest(folder: Path) -> str:
    """Of every step's statistics, and of the last walkers."""
    digest = hashlib.sha256((folder / "run.run/statistics.csv").read_bytes())
    with h5py.File(folder / "run.run/checkpoint.h5", locking=False) as file:
        for state in file["states"].values():
            for replica in state["stages/annihilation/walkers"].values():
                digest.update(np.unique(replica[...], axis=0).tobytes())
    return digest.hexdigest()


PARTS: dict[str, Callable[[Benchmark], Rows]] = {
    "bits": Benchmark.bits,
    "cost-n2": partial(Benchmark.cost, name="cost_n2", title="N2, cc-pVDZ", fcidump=N2),
    "cost-cr2": partial(Benchmark.cost, name="cost_cr2", title="Cr2 (24e, 30o)", fcidump="cr2_24e30o.fcidump.gz"),
    "fe2s2": Benchmark.fe2s2,
    "cr2": Benchmark.cr2,
    "benzene": Benchmark.benzene,
    "n2-vqz": partial(Benchmark.paper, case="n2_dissociation_vqz"),
    "co-vtzp": partial(Benchmark.paper, case="co_atom_vtzp"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--systems", type=Path, default=Path(), metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cores", type=int, default=16)
    parser.add_argument("--minutes", type=float, default=9, help="for a set-up, with the walk of the last five parts")
    parser.add_argument("--output", type=Path, default=Path("gpu_benchmark.run"), metavar="DIR")
    parser.add_argument("--tiny", action="store_true")
    add_write_flag(parser)
    options = parser.parse_args()
    if options.tiny and options.write:
        parser.error("--tiny measures nothing, so there is nothing to --write")
    options.systems, options.output = options.systems.resolve(), options.output.resolve() / ("tiny" * options.tiny)
    if options.tiny:
        print("This only tries the script. Every row is of a small molecule on the CPU, whatever its title.")
    failed = []
    for name in options.only:
        rows = []
        try:
            for row in PARTS[name](Benchmark(options)):
                print(*row, sep=" | ", flush=True)
                rows.append(row)
        except RuntimeError as error:  # the other parts may still run
            failed.append(f"{name}: {error}")
        else:
            (options.output / f"{name}.json").write_text(json.dumps(rows))
    kept = {name: options.output / f"{name}.json" for name in PARTS}
    parts = [json.loads(path.read_text()) if path.exists() else [(name, "", "not run")] for name, path in kept.items()]
    publish("gpu", markdown(("Measure", "Goal", "Measured"), [row for rows in parts for row in rows]), options.write)
    if failed:
        raise SystemExit("\n".join(failed))


if __name__ == "__main__":
    main()
