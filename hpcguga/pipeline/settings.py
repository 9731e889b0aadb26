"""The tables of the config that belong to the run as a whole, not to a stage."""

from collections.abc import Collection
from dataclasses import dataclass

from hpcguga.errors import InputError
from hpcguga.options import (
    REQUIRED,
    duration,
    either,
    integer,
    list_of,
    number,
    option,
    path,
    suggestion,
    table_of,
    text,
)
from hpcguga.states.requests import NAME, WALKERS


@dataclass(frozen=True)
class RunOptions:
    """The size of the walk, and when it ends."""

    walkers: int | tuple[int, ...] = option(
        20_000, WALKERS, "For each state and replica, over all ranks. A list is a ladder.", changes_walk=False
    )
    replicas: int = option(2, integer(1, 64), "Independent walks of each state.")
    seed: int = option(1, integer(), "With a state's name, this fixes all random numbers.")
    target_error: float = option(
        1e-4, number(0), "A state ends once its energy is this precise and reliable; 0 for never.", changes_walk=False
    )
    max_steps: int | None = option(None, integer(0), "For each state, across restarts.", changes_walk=False)
    walltime: str | None = option(
        None, duration, "Of this invocation. Default: until the Slurm job ends, if there is one.", changes_walk=False
    )
    start_from: str | None = option(
        None, path, "A checkpoint to take the first walkers from; its integrals may differ.", changes_walk=False
    )


@dataclass(frozen=True)
class OutputOptions:
    """Where the results go."""

    directory: str | None = option(None, path, "Default: the config's name with .run for .toml.", changes_walk=False)


@dataclass(frozen=True)
class CheckpointOptions:
    """A checkpoint is also written whenever the run ends."""

    every: int | str = option(
        "10min", either(integer(1), duration), "A time, or a number of steps.", changes_walk=False
    )


@dataclass(frozen=True)
class PipelineOptions:
    """Stages of your own, each as "module:Class" or "file.py:Class"."""

    add: tuple[str, ...] = option((), list_of(text), "Stages to add.", changes_walk=False)
    replace: dict[str, str] | None = option(None, table_of(text), "By the name of the stage.", changes_walk=False)


@dataclass(frozen=True)
class DifferenceOptions:
    """A sum of the states' energies with factors, reported with its error."""

    name: str = option(REQUIRED, NAME, "What the results call it.")
    terms: dict[str, float] = option(REQUIRED, table_of(number(-1e9, 1e9)), "The factor of each state, by its name.")

    def __post_init__(self) -> None:
        if not self.terms:
            raise ValueError("`terms` is empty. Write, for example, terms = {atom = 2, molecule = -1}.")

    def check(self, states: Collection[str], where: str = "") -> None:
        """Refuse a term that names none of the `states`."""
        for name in self.terms:
            if name not in states:
                raise InputError(
                    f"{where}difference '{self.name}': there is no state '{name}'. {suggestion(name, states)}"
                )
