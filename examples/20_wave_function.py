"""The leading CSFs of stretched N2 from a walk, and the orbitals that they are in."""

from pathlib import Path

import numpy as np

import hpcguga

config = {
    "system": {"fcidump": str(Path(__file__).parents[1] / "configs/n2_cas66_r4.2.fcidump")},
    "run": {"walkers": 500, "max_steps": 1500},
    "energy": {"trial_size": 8},  # forces a walk; so small a space would be solved outright
    "wave_function": {"csfs": 6},
    "output": {"directory": "wave_function.run"},
}
hpcguga.run(config, quiet=True)

state = hpcguga.wave_functions("wave_function.run")["singlet"]  # from wave_functions/singlet.toml there
for csf, coefficient, error in zip(state.csfs, state.coefficients, state.errors, strict=True):
    print(f"{csf}  {coefficient:+.4f} +- {error:.4f}")
print(f"They hold {np.sum(state.coefficients**2):.0%} of the state.")

# Letter k of a CSF is column k of the rotation, in the FCIDUMP's orbitals.
print("The letters are most like the orbitals", np.abs(state.rotation).argmax(axis=0) + 1)
