"""Random excitations, each with its element and its exact probability.

A draw picks a class of move, the orbitals to empty, those to fill, and the spin coupling. Each CSF is reached by one
route only. Draws go through in batches, one short pass for each choice: a pass asks for the memory that the next one
reads, and sorts the draws into lists instead of jumping on what the processor cannot predict.
"""

import numpy as np

from hpcguga.compiler.bits import bit, count, window
from hpcguga.compiler.jit import inline, routine
from hpcguga.compiler.native import index, signed
from hpcguga.compiler.random import random_bits, uniform
from hpcguga.compiler.vectors import load16, masked, running_sum, store
from hpcguga.excitation.batch import COUPLING, FIRST_CHOICE, SECOND_CHOICE, Batch
from hpcguga.excitation.branching import branch_group, join
from hpcguga.excitation.doubles import choose_couplings, choose_first_pairs, choose_second_pairs, move_of
from hpcguga.excitation.heat_bath import HeatBath
from hpcguga.excitation.lottery import LANES, Sums, enter, winner
from hpcguga.guga.chain import GROUP, Chain
from hpcguga.guga.csf import Record, electrons_or_holes, hi_of, lo_of, phase_parity, without_room
from hpcguga.guga.exchange import exchange_chain, weigh_exchanges
from hpcguga.guga.moves import double_chain, single_active, single_chain
from hpcguga.guga.rows import directed
from hpcguga.guga.scratch import Scratch
from hpcguga.guga.tables import Spins, Tables


@inline
def generate_batch(tables: Tables, weights: HeatBath, work: Scratch, batch: Batch, size: int) -> None:
    """Make the first `size` draws of the batch."""
    doubles = singles = flips = 0
    for n in range(size):
        drawn = batch.draws[n]
        not_flips = np.float64(drawn.doubles) + drawn.singles
        total = not_flips + drawn.flips
        u = uniform(drawn.key) * total
        drawn.value, drawn.chance, drawn.parity = 0.0, 1.0 / total, phase_parity(lo_of(drawn), hi_of(drawn))
        batch.doubles[index(doubles)] = batch.singles[index(singles)] = batch.flips[index(flips)] = n
        doubles += u < drawn.doubles
        singles += (u >= drawn.doubles) & (u < not_flips)
        flips += (u >= not_flips) & (u < total)

    choose_first_pairs(weights, batch, doubles)
    doubles = choose_second_pairs(tables, weights, batch, doubles)
    long_doubles = choose_couplings(tables, weights.even_branches, work, batch, doubles)
    singles = _choose_single_orbitals(weights, tables.exclusive, batch.sums, batch, singles)
    _sort_singles(tables, batch.sums, batch, singles)
    _draw_chains(tables, weights.even_branches, work, batch, singles, flips, long_doubles)
    for n in range(size):
        drawn = batch.draws[n]
        drawn.value *= 1 - 2 * (drawn.parity ^ phase_parity(lo_of(drawn), hi_of(drawn)))


@routine
def _choose_single_orbitals(weights: HeatBath, exclusive: bool, sums: Sums, batch: Batch, size: int) -> int:
    """Choose the orbital to empty, then one of those with room; keeps the draws that find one."""
    orbitals, row = len(weights.flips), weights.targets.shape[1]
    for n in range(size):
        drawn, total = batch.draws[batch.singles[n]], 0
        first, second, _ = electrons_or_holes(lo_of(drawn), hi_of(drawn), orbitals)
        for k in range(0, row, LANES):
            block = masked(load16(weights.sources, k), window(first | second, k))
            total = enter(sums, k, block + masked(load16(weights.sources, row + k), window(first & second, k)), total)
        drawn.p, weight = winner(sums, row, total, random_bits(drawn.key, FIRST_CHOICE))
        drawn.chance *= drawn.singles * (weight / total)
    kept = 0
    for n in range(size):
        number = batch.singles[index(kept)] = batch.singles[n]
        drawn, total = batch.draws[number], 0
        first, second, _ = electrons_or_holes(lo_of(drawn), hi_of(drawn), orbitals)
        room = ~without_room(first, second, exclusive)
        for k in range(0, row, LANES):
            total = enter(sums, k, masked(load16(weights.targets, drawn.p * row + k), window(room, k)), total)
        if total:
            drawn.q, weight = winner(sums, row, total, random_bits(drawn.key, SECOND_CHOICE))
            drawn.chance *= weight / total
            kept += 1
    return kept


@routine
def _sort_singles(tables: Tables, starts: Sums, batch: Batch, size: int) -> None:
    """List the singles in `pending` by the length of their chains: a group then needs no padding and no guess."""
    for k in range(LANES, 2 * LANES + 1):
        starts[k] = 0
    for n in range(size):
        drawn = batch.draws[batch.singles[n]]
        lo, hi, single = lo_of(drawn), hi_of(drawn), tables.singles[drawn.p, drawn.q]
        drawn.place = LANES + min(count(single_active(single, lo, hi, bit(lo, drawn.p) | bit(lo, drawn.q))), LANES - 1)
        starts[drawn.place + index(1)] += 1
    store(starts, LANES, running_sum(load16(starts, LANES)))
    for n in range(size):
        place = batch.draws[batch.singles[n]].place
        batch.pending[index(starts[place])] = batch.singles[n]
        starts[place] += 1


@routine
def _draw_chains(
    tables: Tables, even: bool, work: Scratch, batch: Batch, singles: int, flips: int, doubles: int
) -> None:
    """Lay out the chains of singles, spin flips and long doubles, and draw from them a group at a time."""
    members = 0
    for n in range(singles + flips + doubles):
        if n < singles:
            number = batch.pending[n]
            chain = _single_chain(tables, work, members, batch.draws[number])
        elif n < singles + flips:
            number = batch.flips[index(n - singles)]
            chain = _exchange_chain(tables.spins, work.shells, work.sites, members, even, batch.draws[number])
        else:
            number = batch.long_doubles[index(n - singles - flips)]
            drawn = batch.draws[number]
            double, (i, j, a, b) = tables.doubles[drawn.place], move_of(tables, drawn)
            chain = double_chain(work.sites, members, double, lo_of(drawn), hi_of(drawn), i, j, a, b)
        if chain.length:
            join(batch.group, members, chain, batch.draws, number, random_bits(batch.draws[number].key, COUPLING))
            members += 1
        if members == GROUP or (members and n == singles + flips + doubles - 1):
            branch_group(tables.links, work.sites, batch.group, members, even, batch.draws)
            members = 0


@inline
def _single_chain(tables: Tables, work: Scratch, member: int, drawn: Record) -> Chain:
    lo, hi, p, r = lo_of(drawn), hi_of(drawn), signed(drawn.p), signed(drawn.q)
    i, _, a, _ = directed(electrons_or_holes(lo, hi, len(tables.singles))[2], p, p, r, r)
    single = tables.singles[drawn.p, drawn.q]
    return single_chain(work.sites, member, single, tables.single_fields, tables.single_spins, lo, hi, i, a)


@routine
def _exchange_chain(
    spins: Spins, shells: np.ndarray, sites: np.ndarray, member: int, even: bool, drawn: Record
) -> Chain:
    """Choose the first flipped shell. The chain is empty if there is none."""
    lo, hi, total = lo_of(drawn), hi_of(drawn), 0.0
    n = weigh_exchanges(spins, shells, lo, hi)
    for p in range(n):
        if even:
            shells[p].exchange_weight = shells[p].exchange_weight > 0.0
        total += shells[p].exchange_weight
    u, reached, first = uniform(random_bits(drawn.key, FIRST_CHOICE)) * total, 0.0, 0
    for p in range(n - 1):
        reached += shells[p].exchange_weight
        first += reached <= u
    drawn.chance *= drawn.flips * shells[first].exchange_weight / total
    return exchange_chain(spins, shells, sites, member, lo, hi, first)
