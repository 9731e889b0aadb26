"""The initiator rule (Cleland, Booth and Alavi, J. Chem. Phys. 132, 041103).

    a spawn from CSF i onto CSF j counts if c_j ≠ 0, or if i is an initiator: |c_i| > threshold, or i is forced to be

A CSF with few walkers may have the wrong sign, and the rule keeps it from spreading that sign. The price is a bias that
vanishes as the walkers grow. The forced initiators are the leading CSFs of the trial function.

Only the rank of i knows if it is an initiator, and only the rank of j knows c_j. So a spawn carries the answer: its
amount is always even, and FROM_INITIATOR is added to it.
"""

from hpcguga.compiler.jit import inline

FROM_INITIATOR = 1
WALKERS_PER_FORCED = 10  # with a forced initiator for about every walker, the sign problem returns


@inline
def mark_of(amplitude: int, threshold: int, forced: bool) -> int:
    """What a CSF adds to its spawns: FROM_INITIATOR, or 0."""
    return FROM_INITIATOR * ((abs(amplitude) > threshold) | forced)


@inline
def is_from_initiator(spawn: int) -> bool:
    return spawn & FROM_INITIATOR != 0


@inline
def accepted(spawn: int, target_amplitude: int) -> int:
    """The amount that a spawn adds to its target."""
    return (spawn & ~FROM_INITIATOR) * (is_from_initiator(spawn) | (target_amplitude != 0))
