"""Imports run one way, and the public names stay."""

import ast
import dataclasses
import importlib
import re
from pathlib import Path

import pytest

import hpcguga

PACKAGE = Path(__file__).parents[1] / "hpcguga"
LAYERS = [
    *("_version", "errors", "results", "memory", "units", "options", "compiler", "guga", "control", "world"),
    *("checkpoint", "text", "wave_function", "analysis", "fciqmc", "integrals", "hamiltonian", "excitation", "states"),
    *("walkers", "pipeline", "density", "correlation", "selected_ci", "orbitals", "trial", "population"),
    *("footprint", "gpu", "goals", "stages", "casscf", "vetting", "api", "contract", "plugin", "pyscf"),
    *("commands", "cli", "__init__", "__main__", "configs"),
]
PUBLIC = {
    "hpcguga": {"Difference", "Gap", "InputError", "Result", "RunError", "StateResult", "__version__", "run"}
    | {"WaveFunction", "wave_functions"},
    "hpcguga.plugin": {"Rows", "Stage", "check_stage", "choice", "flag", "integer", "number", "option", "text"},
    "hpcguga.pyscf": {"FCIQMCSolver"},
}


def imported(source):
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "hpcguga":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


@pytest.mark.parametrize(
    "part",
    [path for path in sorted(PACKAGE.iterdir()) if path.stem != "__pycache__" and path.suffix != ".typed"],
    ids=lambda p: p.name,
)
def test_imports_run_downwards(part):
    allowed = set(LAYERS[: LAYERS.index(part.stem) + (part.stem != "stages")])
    for source in part.rglob("*.py") if part.is_dir() else [part]:
        assert set(imported(source)) <= allowed, source


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names(module):
    loaded = importlib.import_module(module)
    assert set(loaded.__all__) == PUBLIC[module] and all(hasattr(loaded, name) for name in PUBLIC[module])


def test_the_manual_lists_the_public_names():
    page = (PACKAGE.parent / "docs/python.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w.]+)` \|(.*?)\|", page.partition("## The public names")[2], re.MULTILINE)
    listed = {module: set() for module, _ in rows}
    for module, names in rows:
        listed[module] |= set(re.findall(r"`(\w+)`", names))
    assert listed == PUBLIC
    for name in ("Result", "StateResult", "Gap", "Difference", "WaveFunction"):
        (row,) = re.findall(rf"^\| `{name}` \|(.*)", page, re.MULTILINE)
        assert re.findall(r"`(\w+)`", row) == [field.name for field in dataclasses.fields(getattr(hpcguga, name))]


def test_the_scalar_core_has_no_vector_types_and_no_global_scratch():
    core = [*(PACKAGE / "guga").glob("*.py"), *(PACKAGE / "fciqmc").glob("*.py"), PACKAGE / "excitation/scalar.py"]
    assert not [source.name for source in core if re.search(r"compiler\.vectors|workspace", source.read_text("utf-8"))]
