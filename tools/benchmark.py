"""hpcguga against NECI, side by side on one core: cost, efficiency, bias and set-up time.

    tools/env python -m tools.benchmark path/to/neci [--fe2s2 FCIDUMP] [--only cost] [--write]

Cost is nanoseconds for each walker and step, with annihilation and estimators, at the same time step, spawn cut-off
and initiator threshold. Efficiency is 1 / (error² × seconds of sampling). The machine should be idle.
"""

import argparse
import math
import statistics
import tempfile
from pathlib import Path

import numpy as np

from hpcguga.analysis.estimate import estimate_ratio
from tools import neci, runs
from tools.validation import add_write_flag, markdown, publish, scientific, spread

WALKERS = 20_000
N2, EXACT = runs.CONFIGS / "n2_vdz_r2.118.fcidump", -109.278339
ACCURACY = 3e-4
# A title, the file, a reference (which keeps our walk in the file's orbitals), and a time step that both codes hold.
SYSTEMS = [
    ("N2, cc-pVDZ, 26 orbitals", N2, "22222", 0.01),
    ("N2, cc-pVTZ, 58 orbitals", runs.CONFIGS / "n2_vtz_r2.118.fcidump.gz", "22222", 0.003),
    ("H12 chain, local orbitals", runs.CONFIGS / "h12_local_r3.6.fcidump", "udududududud", 0.05),
]
FE2S2 = ("22uuuuu222222ddddd22", 0.01)
SETTLING, TIMED = 300, 100  # steps


def compare_cost(executable: Path, systems: list[tuple[str, Path, str, float]], repeats: int) -> str:
    rows = []
    for title, fcidump, reference, tau in systems:
        ours, theirs = [], []
        with tempfile.TemporaryDirectory() as folder:
            settings = {"tau": {"method": "fixed", "value": tau}, "state": [{"reference": reference}]}
            result = runs.run(runs.fixed_length(fcidump, WALKERS, SETTLING, **settings), Path(folder))
            for repeat in range(1, repeats + 1):
                peer = neci.run(executable, fcidump, reference, WALKERS, tau, SETTLING + TIMED)
                config = runs.fixed_length(fcidump, WALKERS, SETTLING + 10 * TIMED * repeat, **settings)
                before, result = result, runs.run(config, Path(folder))
                ours.append(runs.cost(result, before))
                theirs.append(peer.cost(after=SETTLING))
        ratios = [their / our for our, their in zip(ours, theirs, strict=True)]
        costs = (f"{statistics.median(values):,.0f}" for values in (ours, theirs))
        rows.append((title, tau, *costs, spread(ratios, 1)))
        occupied = f"{result['states'][0]['occupied_csfs']:.0f} and {peer.columns['UniqueDets'][-1]:.0f}"
        print(f"{title}: the two codes occupy {occupied} CSFs", flush=True)
    return markdown(("System", "Time step", "hpcguga", "NECI", "Ratio (range)"), rows)


def correction_cost(repeats: int) -> str:
    """Of a step of two replicas, with the correction for the initiator bias over without it."""

    def cost(**options: int) -> float:
        return runs.cost(runs.run(runs.fixed_length(N2, WALKERS, 1000, run={"replicas": 2}, correction=options)))

    ratios = [cost() / cost(every=0) for _ in range(repeats)]
    return f"With two replicas, the bias correction makes a step of N2 {spread(ratios, 2)} times as costly."


def our_scatter(walkers: int, steps: int, seeds: int) -> tuple[np.ndarray, dict[str, float]]:
    """The misses of independent runs with default settings, and their mean times."""
    results = [runs.run(runs.fixed_length(N2, walkers, steps, run={"seed": seed})) for seed in range(1, seeds + 1)]
    states, timings = [result["states"][0] for result in results], [result["timing"] for result in results]
    sampling = [t["propagation_seconds"] * s["sampled_steps"] / steps for s, t in zip(states, timings, strict=True)]
    means = {"sampling": sampling, "setup": [t["setup_seconds"] for t in timings]}
    means |= {"whole": [r["wall_seconds"] for r in results], "tau_histogram": [s["tau_histogram"] for s in states]}
    return np.array([s["energy"] for s in states]) - EXACT, {key: statistics.fmean(x) for key, x in means.items()}


def neci_at_its_best(executable: Path, steps: int) -> tuple[float, float, float, float]:
    """With a core space of 1,000 and a trial function of 200: bias, error, seconds of sampling and before it."""
    extra = ("semi-stochastic 400", "pops-core 1000", "trial-wavefunction 400", "pops-trial 200")
    run, start = neci.run(executable, N2, "22222", WALKERS, 0.01, steps, *extra), 700
    estimate = estimate_ratio(run.after(start)["TrialNumerator"], run.after(start)["TrialDenom"], start=0)
    sampling = run.seconds(start)
    return (estimate.value or math.nan) - EXACT, estimate.error or math.nan, sampling, run.wall_seconds - sampling


def compare_efficiency(executable: Path, seeds: int, neci_steps: int) -> str:
    misses, times = our_scatter(WALKERS, 1200, seeds)
    error = float(misses.std(ddof=1))
    efficiency = 1 / (error**2 * times["sampling"])
    bias = f"{misses.mean() * 1e3:.2f} ± {error / seeds**0.5 * 1e3:.2f}"
    reached = f"{times['whole']:.1f}, for a root-mean-square miss of {np.sqrt(np.mean(misses**2)) * 1e3:.2f} mEh"
    rows = [("hpcguga", scientific(efficiency, 1), bias, f"{times['setup']:.1f}", reached)]

    miss, error, sampling, before = neci_at_its_best(executable, neci_steps)
    efficiency = 1 / (error**2 * sampling)
    bias = f"{miss * 1e3:.2f} ± {error * 1e3:.2f}"
    reached = f"{before + 1 / (efficiency * ACCURACY**2):.0f}, if it has no bias"
    rows.append(("NECI", scientific(efficiency, 1), bias, f"{before:.0f}", reached))

    to_accuracy = f"Core-seconds, with set-up, to a miss of {ACCURACY * 1e3:g} mEh"
    table = markdown(("Code", "Efficiency (Eh⁻² s⁻¹)", "Bias (mEh)", "Set-up (s)", to_accuracy), rows)
    return f"{table}\n\nOur histogram time step is {scientific(times['tau_histogram'], 2)} in these runs."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("neci", type=Path, help="the NECI executable")
    parser.add_argument("--fe2s2", type=Path, help="Li and Chan's Fe2S2 (30e, 20o) FCIDUMP, which is not shipped")
    parser.add_argument("--only", choices=("cost", "efficiency"))
    parser.add_argument("--repeats", type=int, default=3, help="pairs of runs for each cost")
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--neci-steps", type=int, default=2700, help="of NECI's run for its efficiency")
    add_write_flag(parser)
    options = parser.parse_args()
    if options.only != "efficiency":
        if options.write and not options.fe2s2:
            parser.error("--write replaces the whole table of costs, so it needs --fe2s2")
        systems = SYSTEMS + [("Fe2S2 (30e, 20o)", options.fe2s2, *FE2S2)] * bool(options.fe2s2)
        publish("cost", compare_cost(options.neci, systems, options.repeats), options.write)
        publish("correction-cost", correction_cost(options.repeats), options.write)
    if options.only != "cost":
        publish("efficiency", compare_efficiency(options.neci, options.seeds, options.neci_steps), options.write)


if __name__ == "__main__":
    main()
