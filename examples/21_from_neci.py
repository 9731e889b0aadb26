"""Translate an input of NECI, and run it. In a shell: hpcguga init 21_from_neci.inp && hpcguga 21_from_neci.toml"""

import subprocess
import sys
import tempfile
from pathlib import Path

import hpcguga

with tempfile.TemporaryDirectory() as folder:
    config = Path(folder, "n2.toml")
    neci_input = Path(__file__).with_suffix(".inp")
    # This names each keyword that it drops.
    subprocess.run([sys.executable, "-m", "hpcguga", "init", neci_input, "--output", config], check=True)
    print(config.read_text(encoding="utf-8"))
    (state,) = hpcguga.run(config, quiet=True).states
print(f"E({state.name}) = {state.energy:.8f} Eh")
