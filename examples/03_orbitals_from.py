"""Orbitals from a Molden file, chosen by index: the singlet-triplet gap of water in Kohn-Sham orbitals."""

from pyscf import gto
from pyscf.tools import molden

import hpcguga

ATOMS = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
kohn_sham = gto.M(atom=ATOMS, basis="6-31g", symmetry=True, verbose=0).RKS(xc="pbe").run()
molden.from_scf(kohn_sham, "water.molden")

molecule = {
    "atoms": ATOMS,
    "unit": "angstrom",
    "basis": "6-31g",
    "orbitals_from": "water.molden",  # or a chkfile of PySCF
    "active_space": {"electrons": 6, "indices": [3, 4, 5, 6, 7]},
}
states = [{"multiplicity": 1}, {"multiplicity": 3}]
hpcguga.run({"system": {"molecule": molecule}, "state": states, "output": {"directory": "03_orbitals_from.run"}})
