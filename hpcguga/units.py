"""Units of energy."""

import re
import unicodedata

UNITS = {"Eh": 1.0, "eV": 27.211386245981, "kcal/mol": 627.5094740629, "cm-1": 219474.63136314}  # CODATA 2022
_PER_HARTREE = {name.lower(): size for name, size in UNITS.items()} | {
    **dict.fromkeys(("hartree", "ha", "au", "a.u."), 1.0),
    **dict.fromkeys(("meh", "mha", "mh", "millihartree"), 1e3),
    **dict.fromkeys(("μeh", "ueh", "microhartree"), 1e6),
    **dict.fromkeys(("1/cm", "/cm"), UNITS["cm-1"]),
    "mev": 1e3 * UNITS["eV"],
    "kcalmol-1": UNITS["kcal/mol"],
    **dict.fromkeys(("kj/mol", "kjmol-1"), 4.184 * UNITS["kcal/mol"]),
}


def hartrees(text: str) -> float:
    """Of "0.3 mEh", "20 cm⁻¹" and the like; a number alone is in hartree. Raises ValueError."""
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").lower()
    if not (found := re.fullmatch(r"\s*(\d*\.?\d*(?:e[-+]?\d+)?)(.*)", plain)):
        raise ValueError
    unit = re.sub(r"[\s^_]", "", found[2]).removesuffix("s")
    if unit and unit not in _PER_HARTREE:
        raise ValueError
    return float(found[1]) / _PER_HARTREE.get(unit, 1.0)
