"""The tables by which a draw chooses its orbitals. They decide the noise and the time step, never the mean."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcguga.guga.bits import has, lowest, without_lowest
from hpcguga.guga.chain import index
from hpcguga.guga.csf import Record, carriers
from hpcguga.guga.native import Bits
from hpcguga.guga.tables import Tables
from hpcguga.jit import allocating_kernel, inline

GENERATORS = ("heat-bath", "cauchy-schwarz", "vanilla")

# Walker's alias method: keep this entry if 32 random bits are below `threshold`, or else entry `other` of the list.
ALIAS = np.dtype([("threshold", "u4"), ("other", "u4"), ("own_chance", "f4"), ("other_chance", "f4")])
# Of one CSF: the sums of the weights of each class of moves, and the largest weight of a pair.
TOTALS = (("doubles", "f4"), ("singles", "f4"), ("flips", "f4"), ("heaviest_pair", "f4"))

# How the sum of |element| over the spin couplings of a move compares with the move's weight.
_FULL_SHELL = 1.6  # a doubly occupied orbital against an open one
_SINGLES, _FLIPS = 2.0, 1.0  # against doubles
_FLOOR = 1e-4  # no move is less likely than this fraction of the mean, so 32 bits resolve every chance


class Weights(NamedTuple):
    """`pairs` and `orbitals` are indexed by 2 × orbital + (1 if it has two carriers)."""

    pairs: NDArray[np.float32]  # of ordered pairs to empty in a double
    aliases: NDArray[Any]  # beside `Tables.doubles`
    orbitals: NDArray[np.float32]  # of the orbital to empty in a single
    singles: NDArray[np.float64]  # beside `Tables.singles`
    flips: NDArray[np.float32]  # of pairs of open shells
    even_branches: bool  # choose the spin coupling uniformly


def make_weights(tables: Tables, electrons: int, generator: str = "heat-bath") -> Weights:
    """Weights for states with about this many electrons, for one of the GENERATORS."""
    orbitals = len(tables.exchange)
    high, low = np.tril_indices(orbitals)
    aliases, list_totals = np.zeros(len(tables.doubles), ALIAS), np.zeros(len(high))
    _fill_aliases(tables, GENERATORS.index(generator), aliases, list_totals)
    pair, flips = np.zeros((orbitals, orbitals)), _FLIPS * np.abs(tables.exchange)
    pair[high, low] = pair[low, high] = list_totals
    singles = _SINGLES * _typical_singles(tables, electrons)[tables.singles["row"]]
    owner = np.repeat(np.arange(orbitals), np.diff(tables.single_start).astype(np.intp))
    orbital, share = np.bincount(owner, singles, orbitals), np.array([1.0, _FULL_SHELL])
    if generator != "heat-bath":  # the paper picks electrons uniformly
        pair, orbital, share = _levelled(pair), _levelled(orbital), np.array([1.0, 2.0])
    if generator == "vanilla":
        singles, flips = _levelled(singles), _levelled(flips)
    pairs = np.kron(_floored(pair), np.outer(share, share)) / 2  # each unordered pair comes in two orders
    same = np.arange(0, 2 * orbitals, 2)
    pairs[same, same], pairs[same + 1, same + 1] = 0.0, _floored(pair).diagonal()
    single_sources = np.kron(_floored(orbital), share).astype(np.float32)
    flips = _floored(flips).astype(np.float32)
    return Weights(pairs.astype(np.float32), aliases, single_sources, _floored(singles), flips, generator == "vanilla")


def _levelled(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same total, spread evenly over the entries that are not zero."""
    return (weights > 0) * (weights.sum() / max(1, np.count_nonzero(weights)))


def _floored(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.maximum(weights, (weights > 0) * np.maximum(_FLOOR * _levelled(weights), 1e-30))


def mean_field_occupations(tables: Tables, electrons: int) -> NDArray[np.float64]:
    """Fractional occupations that minimise the spin-free diagonal energy: damped repeats of the aufbau rule."""
    orbitals = len(tables.exchange)
    filling = np.clip(electrons - 2 * np.arange(orbitals), 0, 2)
    repulsion = tables.repulsion - np.diag(tables.repulsion.diagonal() / 2)
    occupations, aufbau = np.full(orbitals, electrons / orbitals), np.zeros(orbitals)
    for repeat in range(60):
        fock = tables.orbital_energy[0, :-1] + (repulsion * occupations).sum(axis=1)
        aufbau[np.argsort(fock, kind="stable")] = filling
        occupations += (aufbau - occupations) * 2 / (repeat + 2)
    return occupations


def _typical_singles(tables: Tables, electrons: int) -> NDArray[np.float64]:
    """For each pair, the size of its element on a CSF with a few electrons out of their mean-field places."""
    occupied = mean_field_occupations(tables, electrons)
    field, exchange = tables.single_terms["mean_field"], np.abs(tables.single_terms["exchange"])
    fock = (field * occupied).sum(axis=1)
    fock[tables.singles["row"]] += tables.singles["one_body"]  # a row that is named twice gets it once
    # Two electrons leave occupied orbitals for empty ones, and half-filled orbitals are open shells anyway.
    moved = 2 * occupied / max(occupied.sum(), 1) + 2 * (2 - occupied) / max((2 - occupied).sum(), 1)
    spread = (moved * (field - (field * moved).sum(axis=1, keepdims=True) / moved.sum()) ** 2).sum(axis=1)
    ends = np.zeros(len(fock))
    np.add.at(ends, tables.singles["row"], field[tables.singles["row"], tables.singles["partner"]] ** 2)
    spin = (exchange * np.minimum(1, moved + occupied * (2 - occupied))).sum(axis=1)
    return np.sqrt(fock**2 + spread + ends / 2) + spin / 2


@inline
def _double_weight(tables: Tables, generator: int, p: int, q: int, double: Record) -> float:
    """Heat-bath: √(x² + y² − xy), the 2-norm over spin couplings. Or the Cauchy–Schwarz bound on |x| + |y|, or 1."""
    if generator == 0:
        return np.sqrt(double.direct**2 + double.swapped**2 - double.direct * double.swapped)
    k, r, s = tables.exchange, double.r, double.s
    return np.sqrt(abs(k[p, r] * k[q, s])) + np.sqrt(abs(k[p, s] * k[q, r])) + 1e-30 if generator == 1 else 1.0


@allocating_kernel
def _fill_aliases(tables: Tables, generator: int, aliases: NDArray[Any], totals: NDArray[np.float64]) -> None:
    """Vose's construction for each list, and the list's heat-bath total."""
    scaled, stack = np.empty(len(totals)), np.empty(len(totals), np.int64)
    p = q = 0
    for pair in range(len(totals)):
        start = np.int64(tables.double_start[pair])
        length, raw, total = np.int64(tables.double_start[pair + 1]) - start, 0.0, 0.0
        for k in range(length):
            scaled[k] = _double_weight(tables, generator, p, q, tables.doubles[start + k])
            totals[pair] += _double_weight(tables, 0, p, q, tables.doubles[start + k])
            raw += scaled[k]
        for k in range(length):
            scaled[k] = max(scaled[k], _FLOOR * raw / length, 1e-150)
            total += scaled[k]
        small, large = 0, length  # two stacks, growing towards each other
        for k in range(length):
            entry = aliases[start + k]
            entry.own_chance, entry.threshold, entry.other = scaled[k] / total, 0, k
            scaled[k] *= length / total
            if scaled[k] < 1.0:
                stack[small], small = k, small + 1
            else:
                stack[large - 1], large = k, large - 1
        while small > 0 and large < length:
            light, heavy, small = stack[small - 1], stack[large], small - 1
            aliases[start + light].threshold, aliases[start + light].other = scaled[light] * 2.0**32, heavy
            scaled[heavy] -= 1.0 - scaled[light]
            if scaled[heavy] < 1.0:
                stack[small], small, large = heavy, small + 1, large + 1
        for k in range(length):
            aliases[start + k].other_chance = aliases[start + aliases[start + k].other].own_chance
        p, q = (p + 1, 0) if p == q else (p, q + 1)


@inline
def weight_index(full: Bits, orbital: int) -> np.uint64:
    """The index of an orbital in `Weights`, given the orbitals with two carriers."""
    return index(2 * orbital + has(full, orbital))


@inline
def sum_weights(weights: Weights, lo: Bits, hi: Bits, totals: Record) -> None:
    """Fill in the TOTALS of a CSF, which every draw from it needs."""
    first, second, _ = carriers(lo, hi, len(weights.flips))
    doubles = singles = flips = 0.0
    heaviest, left = np.float32(0.0), first | second
    while left:
        p, left = lowest(left), without_lowest(left)
        row, later = weight_index(first & second, p), left
        doubles, singles = doubles + weights.pairs[row, row], singles + weights.orbitals[row]
        heaviest = max(heaviest, weights.pairs[row, row])
        while later:
            q, later = lowest(later), without_lowest(later)
            weight = weights.pairs[row, weight_index(first & second, q)]
            doubles, heaviest = doubles + 2.0 * weight, max(heaviest, weight)
            flips += (has(lo ^ hi, p) & has(lo ^ hi, q)) * weights.flips[index(p), index(q)]
    totals.doubles, totals.singles, totals.heaviest_pair = doubles, singles, heaviest
    totals.flips = flips if hi & ~lo else 0.0
