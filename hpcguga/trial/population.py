"""Where a state's walkers come from and go to: a start vector, a checkpoint, or that of `start_from`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.checkpoint.rows import Rows
from hpcguga.errors import InputError
from hpcguga.guga.csf import csf_hash, hi_of, irreps_of, lo_of
from hpcguga.guga.random import mix, round_randomly, stream
from hpcguga.jit import kernel
from hpcguga.walkers.mail import send_home
from hpcguga.walkers.store import ONE, Store, as_words, from_words

if TYPE_CHECKING:
    from hpcguga.hamiltonian.state import State
    from hpcguga.pipeline.output import Log
    from hpcguga.pipeline.settings import RunOptions
    from hpcguga.trial.function import Trial
    from hpcguga.world import World

_FIRST_FRACTION = 0.5  # of the target: the population grows as it spreads


def measure(store: Store) -> tuple[int, int]:
    """The sum of |amplitude| and the number of occupied CSFs, on this rank."""
    return int(np.abs(store.slots["amplitude"]).sum()), int(np.count_nonzero(store.slots["amplitude"]))


def start(world: "World", trial: "Trial", walkers: int, stores: list[Store], names: tuple[int, str]) -> None:
    """Put walkers on the trial function's start vectors. `names` are the seed and the state's. Collective."""
    terms = np.concatenate([trial.whole, *trial.admixed])
    _, first, place = np.unique(as_words(terms)[:, :-1], axis=0, return_index=True, return_inverse=True)
    vector = terms[first]
    vector["amplitude"] = np.bincount(place.ravel(), terms["amplitude"])
    sizes = np.abs(vector["amplitude"])
    scale = max(_FIRST_FRACTION * walkers / sizes.sum(), 1 / sizes.max())
    for replica, store in enumerate(stores):
        own = vector[world.rank :: world.size].copy()
        _scale(own, scale, stream(*names, replica, "start"))
        store.put(send_home(world, own[own["amplitude"] != 0], store.width))


@kernel
def _scale(entries: NDArray[Any], scale: float, key: np.uint64) -> None:
    for entry in entries:
        size, bits = abs(entry.amplitude) * scale, mix(csf_hash(lo_of(entry), hi_of(entry)) ^ key)
        entry.amplitude = np.sign(entry.amplitude) * (
            int(size * ONE) if size >= 1 else round_randomly(size, bits) * ONE
        )


def _kind(state: "State", trial: "Trial") -> list[Any]:
    frame = [state.frame.key] if state.frame.key else []
    return [state.orbitals, state.electrons, state.two_s, trial.irrep, state.excitation, *frame]


def save(state: "State", trial: "Trial", stores: list[Store]) -> dict[str, Any]:
    replicas = {str(replica): Rows(as_words(store.entries())) for replica, store in enumerate(stores)}
    return {"kind": _kind(state, trial), "walkers": replicas}


def restore(world: "World", state: "State", trial: "Trial", saved: dict[str, Any], stores: list[Store]) -> None:
    """Fill the stores from what `save` gave on any number of ranks. Added replicas start as copies. Collective."""
    for replica, store in enumerate(stores):
        entries = from_words(saved["walkers"][str(replica % len(saved["walkers"]))].array, state.width)
        sample = irreps_of(entries[:10_000], state.integrals.irreps)
        if world.sum(np.count_nonzero(sample != trial.irrep)):
            raise InputError(
                f"state '{state.name}': the walkers of `start_from` have another irrep in these orbitals. "
                "Keep the order of the orbitals in the file, or leave `start_from` out."
            )
        store.put(send_home(world, entries, state.width))


def match_inherited(
    run: "RunOptions", states: "dict[str, State]", trials: "dict[str, Trial]", inherited: dict[str, Any], log: "Log"
) -> dict[str, Any]:
    """For each state, the one in `start_from` with its name, or else with its orbitals, electrons, spin and irrep."""
    heirs = {}
    for name, state in states.items() if inherited else ():
        alike = [other for other, part in inherited.items() if part["kind"] == _kind(state, trials[name])]
        if name in inherited and name not in alike:
            raise InputError(
                f"state '{name}' has other orbitals, electrons, spin or irrep in {run.start_from}. "
                "Rename the state to start it anew, or leave `start_from` out."
            )
        if alike:
            heirs[name] = inherited[source := name if name in alike else alike[0]]
        where = run.start_from or "the last walk"
        log.info(f"{name}: starts " + (f"from '{source}' in {where}" if alike else "anew: no state there fits it"))
    if inherited and not heirs:
        raise InputError(
            f"No state in {run.start_from} has the orbitals, electrons, spin and irrep of one here. "
            "Leave `start_from` out."
        )
    return heirs
