"""A state to be found, with all that its request left open filled in."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hpcguga.errors import InputError
from hpcguga.guga.drt import DistinctRowTable
from hpcguga.guga.tables import Tables
from hpcguga.hamiltonian.frame import Frame
from hpcguga.hamiltonian.integrals import Integrals
from hpcguga.hamiltonian.requests import StateOptions, SystemOptions
from hpcguga.hamiltonian.system import System


@dataclass(frozen=True, eq=False)
class State:
    """Electrons and orbitals are those that are not frozen. Irreps count from 0."""

    name: str
    system: System
    hamiltonian: str  # the digest of the integrals
    frame: Frame
    integrals: Integrals  # in that frame, as are the tables and all CSFs
    tables: Tables
    width: int  # in words of a bit plane; the same for all states of a run
    electrons: int
    two_s: int
    irrep: int | None  # None: the one with the lowest energy
    excitation: int
    reference: NDArray[Any] | None
    request: StateOptions
    source: SystemOptions
    given_frame: Frame | None  # None: it is left to the run
    below: tuple[str, ...] = ()  # the states of its spin and irrep with a lower excitation, lowest first

    @property
    def orbitals(self) -> int:
        return self.system.integrals.orbitals

    @property
    def tables_key(self) -> tuple[str, str]:
        """The same for states with the same tables."""
        return self.hamiltonian, self.frame.key

    def in_frame(self, frame: Frame, integrals: Integrals, tables: Tables) -> "State":
        """A state of the plain frame in another, with what `arranged` gave for it."""
        return replace(self, frame=frame, integrals=integrals, tables=tables)

    @property
    def orbital_order(self) -> list[int]:
        """Public, for stages."""
        return self.numbers(self.frame)

    def numbers(self, frame: Frame) -> list[int]:
        """The order of a frame as the user counts orbitals."""
        return [self.system.orbital_numbers[orbital] for orbital in frame.order]

    def is_sign_free(self) -> bool:
        """Whether it is known that no two walkers need ever cancel."""
        return not self.below and self.integrals.is_open_chain()

    def label(self, irrep: int) -> str:
        """An irrep as the user knows it."""
        names = [name for name, number in self.system.irrep_names.items() if number == irrep]
        return f"{irrep + self.system.label_base}" + (f" ({names[0]})" if names else "")

    def describe(self) -> str:
        irrep = "all irreps" if self.irrep is None else f"irrep {self.label(self.irrep)}"
        return f"{self.electrons} active electrons with multiplicity {self.two_s + 1} in {irrep}"

    def space(self) -> DistinctRowTable:
        """The table of its CSFs. Raises InputError if they are too few to hold the state."""
        space = DistinctRowTable(self.integrals.irreps, self.electrons, self.two_s, self.integrals.largest_occupation)
        where, size = f"state '{self.name}'", space.size(self.irrep)
        if size == 0:
            possible = ", ".join(self.label(irrep) for irrep, count in enumerate(space.counts) if count)
            raise InputError(f"{where}: no CSF has {self.describe()}. Give `irrep` in a [[state]], one of {possible}.")
        if size <= self.excitation:
            raise InputError(f"{where}: only {size} CSFs have {self.describe()}. Give an `excitation` below {size}.")
        return space

    def completed_request(self) -> StateOptions:
        """The request with its defaults filled in. What is left to the search stays open."""
        return replace(
            self.request,
            name=self.name,
            multiplicity=self.two_s + 1,
            irrep=None if self.irrep is None else self.irrep + self.system.label_base,
            electrons=self.electrons + 2 * self.system.frozen,
        )

    def changed(self, what: str, before: Any, now: Any, directory: Path) -> InputError:
        """The refusal to go on from a checkpoint of something else."""
        return InputError(
            f"state '{self.name}': its {what} is {now}, but the checkpoint in {directory} has {before}. "
            "Undo the change, or start over with --fresh, which moves the old output aside. "
            "If only the integrals differ, "
            f'[run] start_from = "{directory / "checkpoint.h5"}" then keeps the walkers.'
        )
