"""A config with `[scan]` as one config for each point."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hpcguga.errors import InputError
from hpcguga.options import parse
from hpcguga.pipeline.config import Config, make_config
from hpcguga.pipeline.settings import ScanOptions
from hpcguga.pipeline.stage import Stage
from hpcguga.states.loading import prepare_molecule
from hpcguga.states.requests import StateOptions

POINTS = "points"
_SCANNED = ("system", "state")  # the tables in which {name} stands for a value


class Point(NamedTuple):
    values: dict[str, Any]
    config: Config

    @property
    def title(self) -> str:
        return ", ".join(f"{name} = {value}" for name, value in self.values.items())


class Scan(NamedTuple):
    directory: Path
    points: list[Point]
    carry: bool


def make_scan(tables: Mapping[str, Any], path: Path | None, stages: Sequence[type[Stage]]) -> Scan:
    """Every point's config is checked before the first is run."""
    where = f"{path or 'the config'}: [scan]"
    options = parse(ScanOptions, tables["scan"], where)
    plain = {key: table for key, table in tables.items() if key != "scan"}
    scanned = {key: table for key, table in plain.items() if key in _SCANNED}
    for name in options.values:
        if _filled(scanned, {name: ""}) == _filled(scanned, {}):
            raise InputError(f"{where}: '{name}' is not used. Write {{{name}}} in a text of [system] or [[state]].")
    points = []
    for number, row in enumerate(zip(*options.values.values(), strict=True), 1):
        values = dict(zip(options.values, row, strict=True))
        config = make_config(plain | _filled(scanned, values), path, stages)
        points.append(Point(values, dataclasses.replace(config, directory=config.directory / POINTS / str(number))))
    return Scan(config.directory, points, options.carry)


def _filled(value: Any, values: Mapping[str, Any]) -> Any:
    """A text that is only {name} becomes the value itself, which may be a number. A state's name stays as it is."""
    if isinstance(value, Mapping):
        return {key: item if key == "name" else _filled(item, values) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_filled(item, values) for item in value]
    for name, item in values.items():
        if isinstance(value, str):
            value = item if value == f"{{{name}}}" else value.replace(f"{{{name}}}", str(item))
    return value


def following(config: Config, before: Config) -> Config:
    """With its molecules following those of the point `before`, which are prepared now unless they have been."""
    folder, system = before.directory / "integrals", config.tables["system"]
    states = list(config.lists["state"])
    for number, earlier in enumerate(before.lists["state"] or (StateOptions(),)):
        if not (source := earlier.system(before.tables["system"])).molecule:
            continue
        path = str(prepare_molecule(source, folder, ()))
        if states and (own := states[number].molecule):
            states[number] = dataclasses.replace(states[number], molecule=dataclasses.replace(own, follow=path))
        else:
            system = dataclasses.replace(system, molecule=dataclasses.replace(system.molecule, follow=path))
    return dataclasses.replace(config, tables=config.tables | {"system": system}).with_states(states)


def continuing(config: Config, before: Config, result: Mapping[str, Any]) -> Config:
    """With the walkers of the point `before`. Each state keeps its irrep, or the curve could jump to another."""
    states = [
        dataclasses.replace(own, irrep=found["irrep"]) if own.irrep is None else own
        for own, found in zip(config.lists["state"], result["states"], strict=False)
    ]
    run = dataclasses.replace(config.run, start_from=str(before.directory))
    given = config.given | {"run.start_from"}
    return dataclasses.replace(config, tables=config.tables | {"run": run}, given=given).with_states(states)
