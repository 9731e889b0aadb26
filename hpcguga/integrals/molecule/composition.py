"""What orbitals are made of, by their weights on the meta-Löwdin orbitals of the atoms."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto, lo

from hpcguga.integrals.molecule.avas import LAST_NATURAL

_LEAST_WEIGHT = 0.05
_MOST_PARTS = 4
_PURE = 0.9  # a shell is named by one component if that has this much of its weight


def compositions(mol: Any, coefficients: NDArray[np.float64]) -> list[str]:
    """For each orbital a text such as "Fe1 3dxz 71 %, O2 2px 26 %", with the labels that `avas` takes."""
    overlap = mol.intor("int1e_ovlp")
    if max(map(gto.charge, mol.elements)) <= LAST_NATURAL:
        atomic = lo.orth_ao(mol, "meta_lowdin", s=overlap)
    else:
        atomic = lo.orth.lowdin(overlap)
    weights = (atomic.T @ overlap @ coefficients) ** 2
    labels = mol.ao_labels(fmt=False)
    shells = defaultdict(list)
    for function, (atom, symbol, shell, _) in enumerate(labels):
        shells[f"{symbol}{atom + 1} {shell}"].append(function)

    def describe(own: NDArray[np.float64]) -> str:
        totals = {name: own[functions].sum() for name, functions in shells.items()}
        largest = sorted(totals, key=lambda name: -round(totals[name], 6))[:_MOST_PARTS]
        parts = []
        for name in [name for name in largest if totals[name] >= _LEAST_WEIGHT] or largest[:1]:
            leading = max(shells[name], key=lambda function: own[function])
            component = labels[leading][3].replace("^", "") if own[leading] > _PURE * totals[name] else ""
            parts.append(f"{name}{component} {100 * totals[name]:.0f} %")
        return ", ".join(parts)

    return [describe(own) for own in weights.T]
