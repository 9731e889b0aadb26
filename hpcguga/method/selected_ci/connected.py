"""A vector T together with (H − E) T on every CSF that H connects it to, spread over the ranks as the walkers are.

No term H_ji T_i is ever dropped, since that would bias the projected energy. Where the terms are too many, those below
LEAST_TERM are rounded at random (`guga.sieve`). The CSFs of T have most of the walkers, so their entries are then made
exactly. The rounding of the others moves a projected energy up or down, by the same amount in every step. If the CSFs
outside T have the weight W at first order, and about 16 rounded terms reach each of those that matter, that amount is

    σ ≈ 4 LEAST_TERM √W
"""

from dataclasses import dataclass, replace
from math import fsum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.machinery.compiler.jit import kernel
from hpcguga.machinery.compiler.random import mix, uniform
from hpcguga.method.fciqmc import ONE
from hpcguga.method.fciqmc.initiator import FROM_INITIATOR
from hpcguga.method.guga.csf import csf_hash, hi_of, lo_of, put_csf, recast, sort_order, width_of
from hpcguga.method.guga.elements import diagonal
from hpcguga.method.guga.exchange import Shells
from hpcguga.method.guga.rows import fill_sieved_row, row_dtype
from hpcguga.method.guga.scratch import Scratch
from hpcguga.method.guga.sieve import Sieve, factor_of, within
from hpcguga.method.guga.tables import Tables
from hpcguga.method.hamiltonian.matrix import diagonals, workspace
from hpcguga.method.selected_ci.diagonalise import Matrix
from hpcguga.method.walkers.buffer import SpawnBuffer, send_home
from hpcguga.method.walkers.largest import largest
from hpcguga.method.walkers.store import Store, spawn_dtype

if TYPE_CHECKING:
    from hpcguga.machinery.world import World

HARTREE = 2.0**42  # of H T, which is summed in integers
LEAST_TERM = 5e-5  # hartree
_SCATTER = 4.0  # the factor in σ; repeated roundings gave 3 to 5 for Fe2S2 and Fe4S4
_SQUARE = 2.0**32  # the unit of its squares
_EXACT_RESIDUAL, _FEW = 1e-4, 2000  # well above the norm of (H − E) T that comes from rounding so many entries of T
_LEAST_SAMPLES, _SAMPLES_PER_ADDITION, _SAMPLES_FOR_WEIGHT = 100_000, 100, 10_000
_ROUND = 1 << 17  # terms that a rank makes between two exchanges
# A row far longer than the list of doubles recouples dozens of open shells. It would use up the budget for little gain.
_LONG_ROW, _FEWEST_ROWS = 400_000, 100


def quantised(csfs: NDArray[Any], coefficients: NDArray[np.float64]) -> NDArray[Any]:
    """A vector as entries of a store, largest first, with a norm of ONE and no zeros."""
    entries = recast(csfs, spawn_dtype(width_of(csfs)))
    entries["amplitude"] = np.rint(coefficients * ONE / np.sqrt(fsum(coefficients**2)))
    entries = entries[sort_order(entries, -np.abs(entries["amplitude"]))]
    return entries[entries["amplitude"] != 0]


@dataclass(frozen=True)
class Connected:
    """In `store`, `amplitude` is T (ONE is 1) and `incoming` is (H − origin) T (HARTREE is 1)."""

    vector: NDArray[Any]  # the entries of T, on all ranks
    store: Store
    origin: float  # the diagonal element of the leading CSF
    energy: float  # ⟨T|H|T⟩ / ⟨T|T⟩
    norm: float  # ⟨T|T⟩
    terms: int  # the length of all rows together
    is_rounded: bool = False
    rounding_error: float = 0.0  # σ

    def improve(self, world: "World", tables: Tables, most: int) -> tuple[float, NDArray[Any]]:
        """The renormalised second-order energy, and the outside CSFs that are largest at first order. Collective."""
        samples = max(_LEAST_SAMPLES, _SAMPLES_PER_ADDITION * most)  # a diagonal element can cost far more than a term
        lowering, added_norm, first_order = self.perturbed(world, tables, samples)
        return -lowering / (1 + added_norm), largest(world, self.store.slots, first_order, most)[0]

    def perturbed(self, world: "World", tables: Tables, samples: int) -> tuple[float, float, NDArray[np.float32]]:
        """From so many outside CSFs: the lowering of the energy, W, and each slot's size at first order. Collective."""
        slots = self.store.slots
        first_order = np.empty(len(slots), np.float32)
        outside, squares = world.sum([len(slots), _squared_couplings(slots)]).tolist()
        sure = squares / _SQUARE / samples if outside > samples else 0.0
        sums = _perturb(tables, workspace(self.store.width).shells, slots, self.energy, self.norm, sure, first_order)
        lowering, added_norm = (world.sum(sums) / HARTREE).tolist()
        return lowering, added_norm, first_order

    def is_eigenvector(self, world: "World") -> bool:
        """Whether T is an eigenvector of H, as far as rounding can tell. Collective."""
        rounding = max(1.0, len(self.vector) / _FEW)  # its square grows with the entries
        total = 0
        for start in range(0, len(self.store.slots), _ROUND):  # all at once would take half as much memory as H T
            slots = self.store.slots[start : start + _ROUND]
            residual = slots["incoming"] / HARTREE - (self.energy - self.origin) * slots["amplitude"] / ONE
            squares = np.minimum((residual / _EXACT_RESIDUAL) ** 2 / rounding, 2.0)
            total += int(np.rint(squares * 2**30).astype(np.int64).sum())
        return bool(world.sum(total) <= 2**30)


def connect(
    world: "World", tables: Tables, vector: NDArray[Any], budget: float, is_rounded: bool = False
) -> Connected | None:
    """Apply H to the entries `vector`; None if their rows are too long for a `budget` of terms. Collective."""
    store, origin = spread(world, vector), float(diagonals(tables, vector[:1])[0])
    exact = _product_within(world, tables, vector, origin) if is_rounded else None
    terms = add_rows(world, tables, vector, origin, sieve_for(LEAST_TERM * is_rounded, True), budget, store)
    if terms is None:
        return None
    if exact is not None:
        places = store.find(vector)
        store.slots["incoming"][places[places >= 0]] = 2 * np.rint(exact[places >= 0] * HARTREE / 2)
    inside = store.slots[store.slots["amplitude"] != 0]
    product = int(world.sum(np.rint(inside["amplitude"] / ONE * inside["incoming"]).astype(np.int64).sum())) / HARTREE
    norm = fsum((vector["amplitude"] / ONE) ** 2)
    found = Connected(vector, store, origin, origin + product / norm, norm, terms, is_rounded)
    outside_weight = found.perturbed(world, tables, _SAMPLES_FOR_WEIGHT)[1] if is_rounded else 0.0
    return replace(found, rounding_error=_SCATTER * LEAST_TERM * outside_weight**0.5)


def _product_within(world: "World", tables: Tables, vector: NDArray[Any], origin: float) -> NDArray[np.float64]:
    """(H − origin) T on the CSFs of T."""
    matrix, coefficients = Matrix(world, tables, vector), vector["amplitude"] / ONE
    return np.asarray(matrix.coupled(coefficients[None])[0] + (matrix.diagonal - origin) * coefficients)


def sieve_for(least: float, rounds: bool) -> Sieve:
    """The sieve for terms H_ji c_i. Its random numbers depend on the CSFs alone."""
    return Sieve(float(least), rounds, np.uint64(0))


def rounded_length(tables: Tables, entry: NDArray[Any], budget: float) -> float:
    """The terms that a rounded product makes for this one entry; infinite if its row is too long."""
    out, width = np.empty(int(longest_row(tables, budget)), entry.dtype), width_of(entry)
    sieve = sieve_for(LEAST_TERM, True)
    done, _, made = _post_rows(tables, workspace(width), entry.copy(), 0, 0.0, sieve, out, out.view(row_dtype(width)))
    return made if done else np.inf


def spread(world: "World", vector: NDArray[Any]) -> Store:
    """This rank's part of a vector that all ranks hold. Collective."""
    store = Store(width_of(vector), growth=2.0)
    store.put(send_home(world, vector[world.rank :: world.size].copy(), store.width))
    return store


def longest_row(tables: Tables, budget: float) -> float:
    return min(budget + 1, max(_LONG_ROW, budget / _FEWEST_ROWS) + 2 * len(tables.doubles))


def add_rows(
    world: "World", tables: Tables, entries: NDArray[Any], origin: float, sieve: Sieve, budget: float, store: Store
) -> int | None:
    """Add (H − origin) times the entries to `incoming`, as far as the sieve leaves their terms. Collective.

    Returns the number of terms that were made, or None if that is beyond the budget.
    """
    width = store.width
    own, buffer = entries[world.rank :: world.size].copy(), SpawnBuffer(world, width)
    done, terms, room, longest = 0, 0, _ROUND, longest_row(tables, budget)
    while True:
        buffer.make_room(room)
        spawns, before = buffer.spawns[:room], done
        done, buffer.filled, made = _post_rows(
            tables, workspace(width), own, done, origin, sieve, spawns, spawns.view(row_dtype(width))
        )
        stuck = done == before < len(own)  # on a row that is longer than the room
        more, busy, too_long = world.sum([made, done < len(own), stuck and room > longest])
        room, terms = 4 * room if stuck else room, terms + int(more)
        if terms > budget or too_long:
            return None
        buffer.seal()
        store.add(buffer.deliver()[0])
        if not busy:
            return terms


@kernel
def _post_rows(
    tables: Tables,
    work: Scratch,
    vector: NDArray,
    start: int,
    origin: float,
    sieve: Sieve,
    out: NDArray,
    out_as_row: NDArray,
) -> tuple[int, int, int]:
    """Post the whole rows that fit, from entry `start` on. Returns the next entry, and the terms posted and made."""
    filled = longest = made = 0
    for n in range(start, len(vector)):
        if filled + longest >= len(out):  # a row that does not fit would be made twice
            return n, filled, made
        lo, hi = lo_of(vector[n]), hi_of(vector[n])
        own = within(sieve, abs(vector[n].amplitude) / ONE, csf_hash(lo, hi))
        end = filled + fill_sieved_row(tables, work, lo, hi, own, out_as_row[filled:])
        if end == len(out):
            return n, filled, made
        out[end] = vector[n]
        out_as_row[end].value = diagonal(tables, work.shells, lo, hi) - origin
        factor = vector[n].amplitude * (HARTREE / ONE / 2)
        longest, made = max(longest, end - filled), made + end + 1 - filled
        for k in range(filled, end + 1):
            value, bra_lo, bra_hi = out_as_row[k].value, lo_of(out[k]), hi_of(out[k])
            if abs(value) < own.least:
                value *= factor_of(own, abs(value), csf_hash(bra_lo, bra_hi))
            if value:
                put_csf(out[filled], bra_lo, bra_hi)
                out[filled].amplitude = 2 * int(np.rint(factor * value)) + FROM_INITIATOR
                filled += 1
    return len(vector), filled, made


@kernel
def _squared_couplings(slots: NDArray[Any]) -> int:
    total = 0
    for slot in slots:
        total += int((slot.incoming / HARTREE) ** 2 * _SQUARE) * (slot.amplitude == 0)
    return total


@kernel
def _perturb(
    tables: Tables, shells: Shells, slots: NDArray, energy: float, norm: float, sure: float, first_order: NDArray
) -> tuple[int, int]:
    """Mix each outside CSF with T in a 2 × 2 problem, which stays finite where the energy denominator vanishes.

    A CSF whose squared coupling is below `sure` is taken with a chance in proportion, and counts the more for it.
    Returns the lowering of the energy and the growth of the norm, in integers.
    """
    lowering = added_norm = 0
    for n in range(len(slots)):
        first_order[n] = 0.0
        coupling = abs(slots[n].incoming) / (HARTREE * np.sqrt(norm))
        lo, hi = lo_of(slots[n]), hi_of(slots[n])
        if slots[n].amplitude == 0 and coupling > 1e-9 and coupling**2 >= sure * uniform(mix(csf_hash(lo, hi))):
            half_gap = abs(diagonal(tables, shells, lo, hi) - energy) / 2
            first_order[n] = coefficient = coupling / (half_gap + np.sqrt(half_gap**2 + coupling**2))
            weight = max(1.0, sure / coupling**2)
            lowering += int(np.rint(weight * coefficient * coupling * HARTREE))
            added_norm += int(np.rint(weight * coefficient**2 * HARTREE))
    return lowering, added_norm
