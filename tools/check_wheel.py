"""Build the wheel, and check that it holds the whole package and works outside the checkout. It runs no walk."""

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDERS, FILES = ("hpcguga", "stages", "configs"), ("pyproject.toml", "README.md", "LICENSE")
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
# An editable install of the checkout would stand in for whatever the wheel lacks, so each module's origin is checked.
IMPORT_ALL = """
import importlib, pathlib, pkgutil, sys
import hpcguga
from hpcguga.api import load_config_alone

assert load_config_alone(pathlib.Path("n_atom.toml")).inputs()[0].is_file()
for module in pkgutil.walk_packages(hpcguga.__path__, "hpcguga."):
    if not module.name.startswith("hpcguga.configs."):  # scripts
        assert importlib.import_module(module.name).__file__.startswith(sys.argv[1]), module.name
"""


def build(folder: Path) -> tuple[Path, set[str]]:
    """The wheel and the files that it must hold. It is built from a copy, since a stale build/ would end up in it."""
    source = folder / "source"
    for name in FOLDERS:
        ignored = shutil.ignore_patterns("__pycache__", "*.run", "*.run.old*")
        shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=ignored)
    for name in FILES:
        shutil.copy(ROOT / name, source)
    walked = os.walk(source / "hpcguga", followlinks=True)
    wanted = {str(Path(parent, name).relative_to(source)) for parent, _, names in walked for name in names}
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", folder, source], check=True)
    return next(folder.glob("*.whl")), wanted


def check_contents(wheel: Path, wanted: set[str]) -> None:
    with zipfile.ZipFile(wheel) as archive:
        held = set(archive.namelist())
    metadata = {name for name in held if ".dist-info/" in name}
    if missing := sorted(wanted - held):
        sys.exit(f"The wheel lacks {', '.join(missing)}. See `packages` and `package-data` in pyproject.toml.")
    if stray := sorted(held - wanted - metadata):
        sys.exit(f"The wheel should not hold {', '.join(stray)}.")
    if not any(name.endswith("/LICENSE") for name in metadata):
        sys.exit("The wheel lacks the licence.")


def check_use(wheel: Path, folder: Path) -> None:
    site, work = folder / "site", folder / "work"
    work.mkdir()
    subprocess.run([*PIP, "install", "--no-deps", "--root-user-action=ignore", "--target", site, wheel], check=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    for command in (
        [str(site / "bin/hpcguga"), "--version"],
        [str(site / "bin/hpcguga"), "init", "--example", "n_atom"],
        [sys.executable, "-c", IMPORT_ALL, str(site)],
    ):
        subprocess.run(command, cwd=work, env=environment, stdout=subprocess.DEVNULL, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        wheel, wanted = build(Path(name))
        check_contents(wheel, wanted)
        check_use(wheel, Path(name))
    print(f"{wheel.name} holds all {len(wanted)} files of the package, and works outside the checkout.")


if __name__ == "__main__":
    main()
