"""Upgrades of what releases 0.1 and 0.2 stored. Each is applied when a file is opened, and none changes the file.

No other module asks which release wrote something. `tests/releases` holds runs of each release that must open.
"""

import importlib.util
import itertools
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, replace
from math import fsum
from pathlib import Path
from typing import Any

from hpcguga.chemistry.integrals import molecule
from hpcguga.chemistry.integrals.system import System
from hpcguga.machinery.checkpoint.layout import LATEST, Tree, hdf5_name
from hpcguga.machinery.checkpoint.reading import read_summary
from hpcguga.machinery.options import REQUIRED, as_table, parse, plain_value
from hpcguga.method.fciqmc import ONE
from hpcguga.method.trial.function import Trial
from hpcguga.method.walkers.store import store_of
from hpcguga.pipeline.config import TABLES, Config

# Checkpoints

# In formats 1 and 2, these stages kept their keys in the place of another: stage -> (that place, the keys).
_MOVED = {
    "trial": ("energy", ("trial", "made_with", "losses")),
    "doubts": ("energy", ("irrep_warnings",)),
    "population": ("annihilation", ("walkers", "control", "kind", "frame")),
}
_RULE = "spawning.initiator_rule"
_TRIAL_OF_0_1 = {"is_solved": False, "is_enlarged": False, "doubts": [], "warnings": [], "is_unproved": True}
WITHIN_IRREP = (
    "an earlier release began this run, and counted `excitation` only within the irrep of the lowest state. "
    "To count over all irreps, start over with --fresh."
)


def upgraded(checkpoint: Tree | None) -> Tree:
    """The tree of a checkpoint in today's form, changed in place. Without a checkpoint it is empty."""
    for name, state in (checkpoint or {}).get("states", {}).items():
        stages = state["stages"]
        for stage, (place, keys) in _MOVED.items():
            if stage not in stages and (present := [key for key in keys if key in stages.get(place, {})]):
                stages[stage] = {key: stages[place].pop(key) for key in present}
        stages["system"].setdefault("within_irrep", True)
        # A state keeps its name, which fixes its random numbers. `name_today` is what a new run would call it.
        stages["system"]["name_today"] = re.sub(r"^(multiplicity \d+) (\d+)$", r"\1, excitation \2", name)
        if trial := stages.get("trial", {}).get("trial"):
            trial.update({} if "is_solved" in trial else _TRIAL_OF_0_1)
            trial.setdefault("modes", [])
            trial.setdefault("is_rounded", False)
            stages["trial"].setdefault("model_space", [name])
            stages["trial"].setdefault("frame", stages.get("population", {}).get("frame"))
        _upgrade_averages(stages, state["clock"]["walkers"])
        if checkpoint and _RULE not in state["clock"]["settings"]:  # its averages and rungs have the plain rule's bias
            state["clock"]["settings"][_RULE] = checkpoint.setdefault("defaults", {})[_RULE] = "plain"
    return checkpoint or {}


def _upgrade_averages(stages: Tree, walkers: int) -> None:
    """Release 0.1 measured fewer `orders`. Release 0.2 stored some keys only with `accuracy`, and some only without."""
    if correction := stages.get("correction"):
        correction["orders"] = [*correction.get("orders", ()), 0.0, 0.0, 0.0, 0.0][:4]
        correction.setdefault("incoherent", [])
        correction.setdefault("window", min(max(1, 2_000_000 // walkers), 64))
    if stopping := stages.get("stopping"):
        stopping.setdefault("order", 0)
        stopping.setdefault("drifted", 0)
        stopping.setdefault("rule", {"steps": [], "errors": []})
        for rung in stopping["rungs"].values():
            rung.setdefault("steps", rung["fields"].get("steps"))
            rung["fields"].setdefault("typical_ratio", rung["fields"].get("order_ratio"))


def stored_states(directory: Path) -> Tree:
    """The states of the latest checkpoint in `directory`, without their walkers. This needs no MPI."""
    return dict(upgraded(read_summary(directory / LATEST))["states"])


def with_stored_defaults(config: Config, checkpoint: Tree) -> Config:
    """The config with the checkpoint's defaults for what is left out, so that a new release does not change a walk.

    They do not count for a table that was another class's when the checkpoint was written.
    """
    tables, defaults, plugins = dict(config.tables), checkpoint.get("defaults", {}), checkpoint.get("plugins", {})
    for dotted, now in config.defaults().items():
        name, key = dotted.rsplit(".", 1)
        if defaults.get(dotted, now) != now and plugins.get(name) == config.plugins().get(name):
            tables[name] = parse(type(tables[name]), as_table(tables[name]) | {key: defaults[dotted]}, config.name)
    return replace(config, tables=tables)


def clock_of(state: Tree, config: Config) -> dict[str, Any]:
    """The clock of a stored state. An option that its release did not have yet counts as left at its default."""
    defaults = {
        f"{name}.{field.name}": plain_value(field.default)
        for name, table in config.tables.items()
        for field in fields(table)
        if field.metadata["changes_walk"] and field.default is not REQUIRED and name in (*TABLES, *state["stages"])
    }
    return {**state["clock"], "settings": defaults | state["clock"]["settings"]}


def keys_of_walkers(file: Collection[str], state: str) -> list[str]:
    """Where the open HDF5 `file` of a checkpoint has the walkers of a state."""
    today = ["states", state, "stages", "population", "walkers"]
    return today if hdf5_name(today) in file else [*today[:3], _MOVED["population"][0], "walkers"]


# Trial functions. The search of release 0.1 could stay in one block of H, and call the result exact.

WRONG_ROOT = "release 0.1 started it in the wrong state"
_NO_OVERLAP = 0.1
_SHARE_OF_PT2, _SAME_LEVEL = 0.25, 1e-6  # how far an estimate may be off: of its second-order energy, and in hartree


def needs_new_search(saved_trial: Mapping[str, Any], has_blocks: Callable[[], bool]) -> bool:
    """Whether release 0.1 made this trial function, and either called it exact or did not know of H's blocks."""
    return "is_unproved" in saved_trial and (saved_trial["exact"] or has_blocks())


def warn_of_unproved_roots(result: Mapping[str, Any]) -> None:
    """Give a warning to each state that a result.json of release 0.1 calls exact."""
    warning = "Release 0.1 did not prove that it is the wanted root. Run the config again, which checks that."
    for state in result["states"]:
        if state.get("error") == 0 and result["version"].startswith("0.1."):
            state["warnings"] = [warning]


def reviewed(old: Trial, new: Trial, below: Sequence[Trial], has_average: bool, warn: Callable[[str], None]) -> Trial:
    """The `new` trial function of today's search if the `old` one is wrong, unless an average must go on with that."""
    overlap = fsum(new.whole["amplitude"] / ONE * store_of(old.whole).amplitudes(new.whole) / ONE)
    second_order = max(old.energy - old.estimate, 0.0 if new.is_solved else new.energy - new.estimate)
    gain = abs(old.estimate - new.estimate) if new.is_solved else old.estimate - new.estimate
    is_wrong = abs(overlap) < _NO_OVERLAP and gain > _SAME_LEVEL + _SHARE_OF_PT2 * second_order
    is_replaced = (is_wrong or any(lower.is_new for lower in below)) and (new.exact or not has_average)
    if is_wrong:
        remedy = "It is corrected" if is_replaced else "Start over with --fresh"
        warn(f"release 0.1 found the wrong state, at {old.estimate:.6f} in place of {new.estimate:.6f}. {remedy}.")
    if is_replaced:
        return new
    if is_wrong:
        return replace(old, exact=False, doubts=(WRONG_ROOT,))
    is_proved = old.exact and new.is_solved
    return replace(old, exact=is_proved, is_solved=is_proved, doubts=new.doubts, warnings=new.warnings)


# Prepared molecules. Release 0.1 did not check them, and stored no Hartree-Fock state.

_UNCHECKED = (
    "the molecule was prepared by version 0.1, which did not check its Hartree-Fock state, active space or basis. "
    "A new run, as with --fresh, prepares it again if PySCF is installed."
)


def molecule_file(path: Path, is_in_use: Callable[[Path], bool]) -> Path:
    """The file that stands for `path`: that of release 0.1 serves only a run that uses it, or if PySCF is missing."""
    if not path.exists() or molecule.has_mean_field(path):
        return path
    checked = path.with_stem(f"{path.stem}-checked")
    if used := [file for file in (checked, path) if file.exists() and is_in_use(file)]:
        return used[0]
    return checked if checked.exists() or importlib.util.find_spec("pyscf") else path


def prepared_system(system: System) -> System:
    """The system of a prepared file, with a warning if release 0.1 prepared it."""
    if system.mean_field:
        return system
    return replace(system, notices=(*system.notices, _UNCHECKED), warnings=(_UNCHECKED,))


# CASSCF. Release 0.2 averaged over the listed states only, and held each state to the irrep of its first walk.


def casscf_record(record: dict[str, Any]) -> dict[str, Any]:
    """The record in a file of optimised orbitals, in today's form."""
    return {"held": True, "excitations": {}} | record


def casscf_weights(weights: Mapping[str, float], listed: Collection[str]) -> dict[str, float]:
    """The weights under which release 0.2 would have stored the orbitals that are now asked for with `weights`."""
    return {name: weight for name, weight in weights.items() if name in listed}


def casscf_system(system: System, record: Mapping[str, Any], title: str) -> System | None:
    """The system with a warning if release 0.2 made the orbitals that have this `record`, and else None."""
    warning = (
        f"release 0.2 made the orbitals of the {title}. It averaged only over the listed states, and "
        "counted `excitation` within one irrep. To optimise them anew, start over with --fresh."
    )
    return None if "held" in record else replace(system, notices=(warning,), warnings=(warning,))


# Scans. Release 0.2 kept each state in the irrep of the first point, and such points keep the states that they have.


def points_with_fixed_irreps(result: Mapping[str, Any], configs: Sequence[Config]) -> int:
    """How many of the first points release 0.2 began, in a scan with this earlier result.json."""
    if not result or "points_of_0.2" in result:
        return int(result.get("points_of_0.2", 0))
    return len([*itertools.takewhile(lambda config: (config.directory / LATEST).exists(), configs)])


def scan_fields(points: int, carries: bool) -> dict[str, Any]:
    """The fields of a scan's result.json that tell of so many `points_with_fixed_irreps`."""
    note = (
        f"Release 0.2 ran the first {points} points. It kept each state in the irrep of the first point, and let the "
        "orbitals before\noverride a scanned active space. To run them anew, start over with --fresh."
    )
    return {"points_of_0.2": points, "notes": [note] * (carries and points > 1)}


def with_stored_irreps(config: Config, directory: Path) -> Config:
    """The config of such a point, with the irreps of the checkpoint in `directory` for the states that give none."""
    stored = tomllib.loads(read_summary(directory / LATEST)["config"])["state"]
    states = [
        replace(own, irrep=found.get("irrep")) if own.irrep is None else own
        for own, found in zip(config.lists["state"], stored, strict=False)
    ]
    return config.with_states([*states, *config.lists["state"][len(states) :]])
