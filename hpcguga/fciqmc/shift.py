"""The shift S, which holds the number of walkers N at its target. After every step,

    S ← S − (ζ/τ) [ln(N / N_before) + (ζ/4) ln(N / N_target)]

The first term opposes growth, and the second pulls N to the target. With the factor ζ/4 that is critically damped
(Yang, Pahl and Brand, J. Chem. Phys. 153, 174103).
"""

import math
from dataclasses import dataclass

_FIRST_DAMPING, _DAMPING_STEPS = 0.5, 20


@dataclass(frozen=True)
class ShiftRule:
    damping: float  # ζ

    def while_equilibrating(self, steps: int) -> "ShiftRule":
        """A strong ζ at first brings the population to its target in some tens of steps."""
        return ShiftRule(max(self.damping, _FIRST_DAMPING * _DAMPING_STEPS / (_DAMPING_STEPS + steps)))

    def updated(self, shift: float, tau: float, walkers: float, before: float, target: float) -> float:
        growth, excess = math.log(walkers / before), math.log(walkers / target)
        return shift - self.damping / tau * (growth + self.damping / 4 * excess)
