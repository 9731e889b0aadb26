"""The iterations. Rank 0 turns the orbitals, and all ranks walk."""

import json
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcguga.casscf import plan, walks
from hpcguga.casscf.progress import INTEGRALS, Iteration, Progress, Walked, load_progress, read_file, write_file
from hpcguga.checkpoint.layout import LATEST
from hpcguga.checkpoint.reading import read_summary
from hpcguga.control.interrupts import Interrupts
from hpcguga.control.watch import Stopped, Watch
from hpcguga.errors import InputError, RunError
from hpcguga.integrals.molecule import molecule_of
from hpcguga.integrals.system import System
from hpcguga.pipeline.config import Config
from hpcguga.pipeline.display import with_error
from hpcguga.pipeline.output import Log
from hpcguga.pipeline.settings import CasscfOptions
from hpcguga.results import RESULT
from hpcguga.states.loading import load_states, load_system, prepare_molecule
from hpcguga.states.requests import SystemOptions
from hpcguga.world import World

_FIRST_STEPS = 256  # sampled in a walk; they double when noise asks for it


def optimise_orbitals(world: World, config: Config, fresh: bool, interrupts: Interrupts, log: Log) -> Config:
    """The config with each state in its optimised orbitals. A `Prelude` of the run. Collective."""
    if not config.tables["casscf"].enabled:
        return config
    plan.check_sources(config)

    def load(source: SystemOptions) -> System:
        return world.on_root(lambda: load_system(source, prepare_molecule(source, config.directory / "integrals", ())))

    log.activity = "preparing the molecule"
    with world.watched(Watch(lambda: interrupts.pending(0), log.progress)):
        states = load_states(config.tables["system"], config.lists["state"], load)
    for difference in config.lists["difference"]:
        difference.check(states)
    tasks = plan.tasks(config, states)
    if not fresh:
        world.on_root(partial(_check_checkpoint, config.directory, tasks))
    for system in {task.system.digest: task.system for task in tasks}.values():
        for notice in system.notices:
            (log.warn if notice in system.warnings else log.info)(notice)

    records = config.earlier.setdefault("casscf", [])
    requests = {}
    for task in tasks:
        record: dict[str, Any] = {}
        records.append(record)
        if not world.on_root(task.file.exists):
            Optimisation(world, config, task, interrupts, log, record).run()
        record |= world.on_root(partial(_record_in, task.file))
        log.info(f"{task.title}: converged in {len(record['iterations'])} iterations; its orbitals are in {task.file}")
        for name in task.users:
            irrep = record["irreps"].get(name, states[name].completed_request().irrep)
            requests[name] = replace(states[name].completed_request(), molecule=task.optimised(), irrep=irrep)
    tables = config.tables | {"casscf": CasscfOptions()}  # so that the resolved config is one in those orbitals
    return replace(config, tables=tables).with_states([requests[name] for name in plan.listed(config, states)])


def _record_in(file: Path) -> dict[str, Any]:
    return dict(json.loads(read_file(file)["record"]))


def _check_checkpoint(directory: Path, tasks: list[plan.Task]) -> None:
    """Walkers in other orbitals would be refused in the end, so that is said before the work."""
    missing = [name for task in tasks if not task.file.exists() for name in task.users]
    walked = read_summary(directory / LATEST)["states"] if missing and (directory / LATEST).exists() else {}
    for name in missing:
        if name in walked:
            raise InputError(
                f"state '{name}': [casscf] now asks for other orbitals than the checkpoint in {directory} has. "
                "Undo the change, or start over with --fresh, which moves the old output aside."
            )


class Optimisation:
    """Of one task's orbitals, from where an earlier job left them."""

    def __init__(
        self, world: World, config: Config, task: plan.Task, interrupts: Interrupts, log: Log, record: dict[str, Any]
    ) -> None:
        self._world, self._config, self._task = world, config, task
        self._interrupts, self._log, self._record = interrupts, log, record
        self._options = config.tables["casscf"]

    def run(self) -> None:
        """Until the task's file is written."""
        task, world = self._task, self._world
        self._log.activity = f"starting the {task.title}"
        progress = self._on_root(self._begin)
        before = world.on_root(self._carried_walkers)
        self._record |= self._described(progress)
        while not progress.has_converged(self._options.tolerance):
            number = len(progress.history)
            if number >= self._options.max_iterations:
                raise RunError(
                    f"The {task.title} has not converged in {number} iterations. "
                    "Raise [casscf] max_iterations or tolerance, and the same command goes on."
                )
            self._log.activity = f"{task.title}, iteration {number + 1}"
            walked = self._walk(progress, self._folder(number - 1) if number else before)
            for warning in walked.warnings if not number else ():  # the first walk chose the states
                self._log.warn(warning)
            progress = self._on_root(partial(self._advance, progress, walked))
            self._record |= self._described(progress)
            self._log.info(f"{task.title}, iteration {number + 1}: {_described(progress.history[-1])}")
            if reason := world.comm.allreduce(self._interrupts.pending(0) or "", max):  # exact states take no step
                raise Stopped(reason)
        world.on_root(partial(self._conclude, progress))

    def _on_root(self, action: Callable[[], Progress]) -> Progress:
        with self._world.watched(Watch(lambda: self._interrupts.pending(0), self._log.progress)):
            return self._world.on_root(action)

    def _folder(self, number: int) -> Path:
        return self._task.folder / f"walk-{number + 1}"

    @cached_property
    def _surface(self) -> Any:
        assert self._task.system.molecule
        molecule = molecule_of(self._task.system.molecule)  # says so if PySCF is missing
        from hpcguga.casscf.surface import Surface

        return Surface(self._task.system, molecule, self._task.molecule)

    def _begin(self) -> Progress:
        if progress := load_progress(self._task.folder):
            return progress
        carried = load_progress(folder) if (folder := self._carried_from()) else None
        orbitals, irreps = self._surface.start(carried.orbitals if carried else None)
        integrals, none = self._surface.at(orbitals, irreps).system().integrals, np.zeros(0)
        progress = Progress((), _FIRST_STEPS, {}, orbitals, irreps, none, integrals, none, none, 0.0, none, none)
        progress.save(self._task.folder)
        return progress

    def _carried_from(self) -> Path | None:
        """The folder of the CASSCF with these states in the run that `start_from` names, if it had one."""
        if not (start := self._config.run.start_from) or not self._task.molecule.follow:
            return None
        directory = Path(start) if Path(start).is_dir() else Path(start).parent
        records = _result_in(directory).get("casscf", [])
        names = [record["folder"] for record in records if record["weights"].keys() == self._task.weights.keys()]
        return directory / "integrals" / names[0] if names else None

    def _carried_walkers(self) -> Path | None:
        carried = load_progress(folder) if (folder := self._carried_from()) else None
        return folder / f"walk-{len(carried.history)}" if folder and carried else None

    def _walk(self, progress: Progress, before: Path | None) -> Walked:
        number, task = len(progress.history), self._task
        requests = [replace(own, irrep=progress.state_irreps.get(own.name or "", own.irrep)) for own in task.requests]
        config = walks.walk_config(self._config, requests, self._folder(number), number, progress.steps)
        # Whatever else the prepared integrals say of the space still holds.
        numbers = {name: getattr(progress.integrals, name) for name in INTEGRALS}
        integrals = replace(task.system.integrals, **numbers)
        system = replace(task.system, integrals=integrals, molecule=None, mean_field=None, notices=(), warnings=())
        try:
            return walks.sample(self._world, config, system, task.weights, before, self._interrupts, self._log)
        except Stopped:
            timing = self._world.on_root(partial(_result_in, config.directory)).get("timing", {})
            self._record["walker_steps"] += timing.get("walker_steps") or 0
            raise

    def _advance(self, progress: Progress, walked: Walked) -> Progress:
        point = self._surface.at(progress.orbitals, progress.irreps)
        from hpcguga.casscf.step import advance  # like the surface, it needs PySCF

        progress = replace(advance(point, progress, walked, self._options.tolerance), state_irreps=walked.irreps)
        progress.save(self._task.folder)
        shutil.rmtree(self._folder(len(progress.history) - 2), ignore_errors=True)
        return progress

    def _described(self, progress: Progress) -> dict[str, Any]:
        """Its entry in result.json."""
        return {
            "weights": self._task.weights,
            "folder": self._task.folder.name,
            "irreps": progress.state_irreps,
            "converged": progress.has_converged(self._options.tolerance),
            "iterations": [done._asdict() for done in progress.history],
            "walker_steps": sum(done.walker_steps for done in progress.history),
        }

    def _conclude(self, progress: Progress) -> None:
        """The file is a chkfile of PySCF. The occupations of states with other electrons would not fit its molecule."""
        orbitals = {"mcscf/mo_coeff": progress.orbitals}
        if all(own.electrons == self._task.system.electrons for own in self._task.requests):
            orbitals["mcscf/mo_occ"] = progress.occupations
        record = json.dumps(self._described(progress))
        write_file(self._task.file, orbitals | {"mol": self._surface.mol.dumps(), "record": record})


def _result_in(directory: Path) -> dict[str, Any]:
    """Empty if the run there has not got beyond its set-up."""
    return dict(json.loads((directory / RESULT).read_bytes())) if (directory / RESULT).exists() else {}


def _described(done: Iteration) -> str:
    text = f"E = {with_error(done.energy, done.error)}, and the next orbitals gain {done.gain:.1e}"
    return text + f" beyond the noise of {done.noise:.1e} in {done.steps} steps" * bool(done.error)
