"""Ending the attempts whose spawns the initiator rule is sure to reject, before their spin coupling is chosen.

A non-initiator can only spawn onto an occupied CSF, and most of its attempts lead to occupations that no occupied CSF
has. The sieve tells those apart. It is a Bloom filter: the occupations of each occupied CSF set two bits of one word.
It lets some hopeless attempts pass, but never stops another, so a walk is the same with it and without.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.bits import bit, word, words
from hpcguga.compiler.jit import inline, kernel, routine
from hpcguga.compiler.native import Bits, high_product, index, prefetch, signed
from hpcguga.excitation.batch import Batch
from hpcguga.guga.csf import Record, hi_of, lo_of
from hpcguga.guga.space import CsfSpace, particles
from hpcguga.guga.tables import Tables

Sieve = NDArray[np.uint64]
NO_SIEVE = np.zeros(0, np.uint64)
CSFS_PER_WORD = 6  # then a few in a hundred hopeless attempts pass
_FACTOR, _OTHER_FACTOR = np.uint64(0xA0761D6478BD642F), np.uint64(0x9E3779B97F4A7C15)
_ONE, _PLACE, _PLACE_BITS = np.uint64(1), np.uint64(63), np.uint64(6)


@inline
def _hash(taken: Bits, full: Bits) -> np.uint64:
    """Of the orbitals with a particle and those with two. It is cheaper than a CSF's, and mixed well enough."""
    total = np.uint64(0)
    for w in range(words(taken)):
        total = _folded(total + word(taken, w) * _FACTOR + _folded(word(full, w)))
    return total


@inline
def _folded(bits: np.uint64) -> np.uint64:
    return bits * _OTHER_FACTOR ^ high_product(bits, _OTHER_FACTOR)


@inline
def _word(sieve: Sieve, hashed: np.uint64) -> np.uint64:
    return high_product(hashed, len(sieve))


@inline
def _marks(hashed: np.uint64) -> np.uint64:
    return _ONE << (hashed & _PLACE) | _ONE << (hashed >> _PLACE_BITS & _PLACE)


@kernel
def mark_occupied(space: CsfSpace, slots: NDArray[Any], sieve: Sieve) -> None:
    """A free slot still has its last CSF, and marking that too is cheaper than a jump."""
    for slot in range(len(slots)):
        taken, full, _ = particles(space, lo_of(slots[slot]), hi_of(slots[slot]))
        hashed = _hash(taken, full)
        sieve[_word(sieve, hashed)] |= _marks(hashed)


@inline
def _moved(taken: Bits, full: Bits, source: int, target: int) -> tuple[Bits, Bits]:
    """The orbitals with a particle and those with two, after one has moved."""
    taken, full = taken & ~(bit(taken, source) & ~full), full & ~bit(full, source)
    return taken | bit(taken, target), full | taken & bit(full, target)


@inline
def _announce(sieve: Sieve, attempt: Record, taken: Bits, full: Bits) -> None:
    attempt.bits = _hash(taken, full)
    prefetch(sieve, _word(sieve, attempt.bits))


@inline
def _keep(sieve: Sieve, attempts: NDArray[Any], numbers: NDArray[np.uint32], size: int) -> int:
    kept = 0
    for n in range(size):
        number = numbers[index(kept)] = numbers[n]
        hashed = attempts[number].bits
        may_be_occupied = sieve[_word(sieve, hashed)] & _marks(hashed) == _marks(hashed)
        kept += may_be_occupied | (attempts[number].may_occupy != 0)
    return kept


@routine
def sift_doubles(tables: Tables, sieve: Sieve, batch: Batch, size: int) -> int:
    """Once their orbitals are chosen: keeps the attempts that may count, and returns their number."""
    for n in range(size):
        attempt = batch.attempts[batch.doubles[n]]
        double = tables.doubles[attempt.double]
        taken, full = _moved(lo_of(attempt.sources), hi_of(attempt.sources), signed(attempt.p), signed(double.r))
        _announce(sieve, attempt, *_moved(taken, full, signed(attempt.q), signed(double.s)))
    return _keep(sieve, batch.attempts, batch.doubles, size)


@routine
def sift_singles(space: CsfSpace, sieve: Sieve, batch: Batch, size: int) -> int:
    """Likewise."""
    for n in range(size):
        attempt = batch.attempts[batch.singles[n]]
        taken, full, _ = particles(space, lo_of(attempt), hi_of(attempt))
        _announce(sieve, attempt, *_moved(taken, full, signed(attempt.p), signed(attempt.q)))
    return _keep(sieve, batch.attempts, batch.singles, size)
