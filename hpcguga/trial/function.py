"""A state's trial function, reference and first walkers: found by selected CI, or made anew from the walkers."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.errors import InputError
from hpcguga.guga.csf import irreps_of
from hpcguga.guga.drt import DistinctRowTable
from hpcguga.guga.rows import whole_row
from hpcguga.hamiltonian.state import State
from hpcguga.trial.connected import Connected, connect, quantised
from hpcguga.trial.diagonalise import lowest_states
from hpcguga.trial.sectors import sector_labels
from hpcguga.trial.seeds import POOL, high_spin_csfs, holds_occupation, lowest_csfs, some_csfs
from hpcguga.trial.selection import Candidate, Selection
from hpcguga.walkers.largest import largest
from hpcguga.walkers.store import ONE, Store, as_words, from_words

if TYPE_CHECKING:
    from hpcguga.world import World

_ADMIXTURE, _MOST_RIVALS = 0.25, 3  # of the states that may yet turn out lower, in the first walkers
_USUAL_SIZE = 2000
_SHORT_ROW, _SAMPLED_ROWS, _CHEAP_TERMS = 200, 50, 5e5
_LEAST_REBUILT = 200
_POOL_PER_EXCITATION = 8
_VECTORS = ("reference", "vector", "whole")
_SECOND_POOL = 1 << 64  # above the bits of a sector


@dataclass(frozen=True)
class Trial:
    """Vectors are entries as in a store, with a norm of about ONE, and the same on all ranks."""

    irrep: int  # counted from 0
    estimate: float  # of the energy, with second order
    spacing: float  # an estimate of the distance to the next state of this symmetry; infinite if none was seen
    reference: NDArray[Any]  # one CSF
    vector: NDArray[Any]
    connected: Connected | None  # None if the rows are too long: the vector is then the reference alone
    exact: bool
    whole: NDArray[Any]  # the vector before it was cut to its size
    admixed: list[NDArray[Any]] = field(default_factory=list)  # to the whole one, in the first walkers
    by_irrep: dict[int, float] = field(default_factory=dict)  # the estimates that the irrep was chosen by
    close_irreps: tuple[int, ...] = ()  # other irreps that may be lower

    def save(self) -> dict[str, Any]:
        scalars = {name: getattr(self, name) for name in ("irrep", "estimate", "spacing", "exact")}
        vectors = {name: as_words(getattr(self, name)) for name in _VECTORS}
        return scalars | vectors | {"connected": self.connected is not None}


def restored_trial(world: "World", state: State, saved: dict[str, Any]) -> Trial:
    """The trial function that `Trial.save` described. Collective."""
    reference, vector, whole = (from_words(saved[name], state.width) for name in _VECTORS)
    connected = connect(world, state.tables, vector, np.inf) if saved["connected"] else None
    return Trial(
        saved["irrep"], saved["estimate"], saved["spacing"], reference, vector, connected, saved["exact"], whole
    )


def find_trial(
    world: "World", state: State, space: DistinctRowTable, below: list[Trial], size: int | None, budget: float
) -> Trial:
    """Search for the lowest state that is orthogonal to those `below`, in their irrep. Collective."""
    selection = Selection(world, state.tables, budget, [lower.whole for lower in below])
    if below:
        state = replace(state, irrep=below[0].irrep)
        if space.counts[below[0].irrep] <= len(below):
            raise InputError(
                f"state '{state.name}': irrep {state.label(below[0].irrep)} has only {len(below)} states of this spin. "
                "Give a lower `excitation`."
            )
    running, beaten = selection.contest(_pools(world, state, space))
    winner, *above = running
    irrep = winner.sector & 7
    by_irrep: dict[int, float] = {}
    for candidate in running + sorted(beaten, key=lambda c: c.estimate):
        by_irrep.setdefault(candidate.sector & 7, candidate.estimate)
    rivals = [c for c in above if c.sector & 7 == irrep and c.additions is not None][:_MOST_RIVALS]
    admixed = [quantised(c.csfs, c.coefficients) for c in rivals]
    for vector in admixed:
        vector["amplitude"] = vector["amplitude"] * _ADMIXTURE / np.sqrt(len(admixed))
    close = tuple(sorted({c.sector & 7 for c in above} - {irrep}))
    size = size or default_size(_short_rows(state, winner), space.counts[irrep], budget)
    selection.refine(winner, size)
    trial = _trial_of(world, state, selection, winner, size)
    exact = trial.exact and all(c.sector == winner.sector for c in rivals) and all(lower.exact for lower in below)
    return replace(trial, exact=exact, admixed=admixed, by_irrep=by_irrep, close_irreps=close)


def default_size(row_length: float | None, whole: int, budget: float) -> int:
    """Where rows are short, as on a lattice, many more CSFs cost no more; and the `whole` space may fit the budget."""
    if row_length is None or row_length > _SHORT_ROW:
        return _USUAL_SIZE
    return max(_USUAL_SIZE, whole if whole < 0.8 * budget / row_length else int(_CHEAP_TERMS / row_length))


def _short_rows(state: State, winner: Candidate) -> float | None:
    """The mean length of the leading CSFs' rows, if all are short."""
    leading = np.argsort(-np.abs(winner.coefficients), kind="stable")[:_SAMPLED_ROWS]
    rows = [whole_row(state.tables, winner.csfs[[n]], _SHORT_ROW) for n in leading]
    lengths = [1 + len(row) for row in rows if row is not None]
    return float(np.mean(lengths)) if len(lengths) == len(rows) else None


def trial_from_walkers(
    world: "World", state: State, old: Trial, walkers: Store, size: int | None, budget: float
) -> Trial:
    """The eigenvector among the heaviest CSFs that is most like the walkers. Collective."""
    size = size or max(_USUAL_SIZE, len(old.whole))
    csfs, amplitudes = largest(world, walkers.slots, walkers.slots["amplitude"], max(size, _LEAST_REBUILT))
    energies, vectors = lowest_states(world, state.tables, csfs, state.excitation + 3)
    overlaps = (vectors * (amplitudes / ONE)[:, None]).sum(axis=0)
    root = int(np.abs(overlaps).argmax())
    found = Candidate(old.irrep, root, csfs, vectors[:, root], min(old.estimate, energies[root]), spacing=old.spacing)
    return replace(_trial_of(world, state, Selection(world, state.tables, budget), found, size), exact=False)


def _pools(world: "World", state: State, space: DistinctRowTable) -> dict[int, NDArray[Any]]:
    labels = world.on_root(lambda: sector_labels(state.integrals))
    if state.reference is not None and state.excitation == 0:
        return {int(irreps_of(state.reference, labels)[0]): state.reference}
    size = POOL + _POOL_PER_EXCITATION * state.excitation
    pools = world.on_root(lambda: lowest_csfs(state.tables, labels, some_csfs(state, space), size))
    pools = {sector: pool for sector, pool in pools.items() if state.irrep in (None, sector & 7)}
    leaders = np.concatenate([pool[:1] for pool in pools.values()])
    for sector, pool in world.on_root(lambda: high_spin_csfs(state.tables, labels, leaders)).items():
        if sector in pools and not holds_occupation(pools[sector], pool[:1]):
            pools[sector | _SECOND_POOL] = pool
    return pools


def _trial_of(world: "World", state: State, selection: Selection, found: Candidate, size: int) -> Trial:
    whole = quantised(found.csfs, found.coefficients)
    whole["amplitude"] *= np.sign(whole["amplitude"][0])
    reference = quantised(whole[:1] if state.reference is None else state.reference, np.ones(1))
    connected = selection.connected(whole[:size] if size > 1 else reference)
    vector = reference if connected is None else connected.vector
    exact = connected is not None and connected.is_exact(world, state.tables)
    irrep = int(irreps_of(whole[:1], state.integrals.irreps)[0])
    return Trial(irrep, float(found.estimate), float(found.spacing), reference, vector, connected, exact, whole)
