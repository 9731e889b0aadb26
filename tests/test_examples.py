"""Every numbered example runs to its end, in a copy of its folder that lies beside `configs`."""

import runpy
import shutil

import pytest

import hpcguga
from tests.pipeline.runs import ROOT

EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("[0-9][0-9]_*") if path.suffix in (".toml", ".py"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_says_its_task_and_runs(name, tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("*.run"))
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    monkeypatch.chdir(tmp_path)
    path = folder / name
    text = path.read_text(encoding="utf-8")
    assert text.startswith(("# ", '"""'))
    if "pyscf" in text or "molecule" in text:
        pytest.importorskip("pyscf")
    if path.suffix == ".py":
        runpy.run_path(str(path), run_name="__main__")
    else:
        result = hpcguga.run(path, quiet=True)
        assert result.status == "finished"
        for point in result.json.get("scan", [result.json]):
            assert point["states"] and all(state["energy"] is not None for state in point["states"])
