"""`prepare` and `extrapolate`, on the He atom, whose small spaces are solved exactly."""

import json
import shutil

import pytest

import hpcguga
from hpcguga.commands.extrapolate import cardinal_number
from tests.commands.conftest import CONFIGS, cells, snapshot

pyscf, fci = pytest.importorskip("pyscf"), pytest.importorskip("pyscf.fci")
HELIUM = """
system.molecule = {{ atoms = "He 0 0 0", unit = "bohr", basis = "{}" }}
state = [{{ name = "atom", irrep = "Ag" }}, {{ name = "ion", electrons = 1, multiplicity = 2, irrep = "Ag" }}]
difference = [{{ name = "sum", terms = {{ atom = 2, ion = 1 }} }}]
"""
BASES = ("cc-pvdz", "cc-pvtz")


@pytest.fixture(scope="module")
def helium(tmp_path_factory):
    folder = tmp_path_factory.mktemp("helium")
    for basis in BASES:
        (folder / f"{basis}.toml").write_text(HELIUM.format(basis))
        hpcguga.run(folder / f"{basis}.toml", quiet=True)
    return [folder / f"{basis}.run" for basis in BASES]


def limit(out, name):
    (line,) = (line for line in out.splitlines() if line.split()[1:2] == [name] and "->" not in line)
    return float(line.split()[-1])


def test_prepare_makes_the_file_that_a_run_uses(tmp_path, command, helium):
    (config := tmp_path / "he.toml").write_text(HELIUM.format(BASES[0]))
    assert "RHF energy -2.85516" in command("check", config) and not (tmp_path / "he.run").exists()
    assert command("prepare", config).count("Made") == 1
    before = snapshot(tmp_path / "he.run")
    assert [path.name for path in before] == [path.name for path in (helium[0] / "integrals").iterdir()]
    assert "Kept" in command("prepare", config) and snapshot(tmp_path / "he.run") == before


def test_prepare_without_a_molecule_and_with_a_bad_one(tmp_path, command, refusal):
    assert "nothing to prepare" in command("prepare", CONFIGS / "n_atom.toml")
    (config := tmp_path / "he.toml").write_text(HELIUM.format("no-such-basis"))
    assert "he.toml: [system] molecule" in refusal("prepare", config)


def test_the_limits_against_pyscf(helium, command):
    solvers = [pyscf.M(atom="He", basis=basis, verbose=0).RHF().run() for basis in BASES]
    (hf2, hf3), (e2, e3) = [s.e_tot for s in solvers], [fci.FCI(s).kernel()[0] for s in solvers]
    before = snapshot(helium[0].parent)
    assert limit(command("extrapolate", *helium), "atom") == pytest.approx((27 * e3 - 8 * e2) / 19, abs=1e-6)
    out = command("extrapolate", *helium, "--cardinals", 3, 4)
    assert limit(out, "atom") == pytest.approx((64 * e3 - 27 * e2) / 37, abs=1e-6)
    for given in ((), (hf2, hf3)):
        out = command("extrapolate", *helium, "--hartree-fock", *given)
        assert limit(out, "atom") == pytest.approx(hf3 + (27 * (e3 - hf3) - 8 * (e2 - hf2)) / 19, abs=1e-6)
        assert limit(out, "sum") == pytest.approx(
            2 * limit(out, "atom") + limit(out, "ion"), abs=2e-6
        )  # four roundings
    assert snapshot(helium[0].parent) == before


def test_errors_warnings_and_refusals(ladder, command, refusal, helium):
    other = shutil.copytree(ladder, ladder.with_name("other.run"))
    result = json.loads((ladder / "result.json").read_text())
    result["gaps"][0] |= {"gap": 0.3, "error": 1e-5, "corrected_gap": 0.1, "corrected_error": 0.001, "reliable": False}
    result["differences"][0] |= {"error": None, "corrected_error": None}
    result["states"][-1] |= {"energy": -1.0, "error": 0.01, "corrected_energy": None, "corrected_error": None}
    for folder in (ladder, other):
        (folder / "result.json").write_text(json.dumps(result))
    out = command("extrapolate", ladder, other, "--cardinals", 3, 4)
    assert cells(out, "Gap")[-2:] == ["0.1000 +- 0.0019", "UNRELIABLE"]  # √(64² + 27²) / 37 = 1.88
    assert cells(out, "Energy")[-3:-1] == ["-1.000 +- 0.010 (plain)", "-1.000 +- 0.019"] and "initiator bias" in out
    assert "no error bar yet" in cells(out, "Difference")[-1]
    assert "--cardinals" in refusal("extrapolate", ladder, other)
    assert "two cardinal numbers" in refusal("extrapolate", helium[0])
    assert "twice" in refusal("extrapolate", ladder, ladder.with_suffix(".toml"))
    assert "1 values for 2 runs" in refusal("extrapolate", *helium, "--cardinals", 3)
    assert "no molecule" in refusal("extrapolate", ladder, other, "--cardinals", 3, 4, "--hartree-fock")
    assert "in common" in refusal("extrapolate", ladder, helium[0], "--cardinals", 3, 4)
    result["states"][0]["multiplicity"] = 6
    (other / "result.json").write_text(json.dumps(result))
    assert "another multiplicity" in refusal("extrapolate", ladder, other, "--cardinals", 3, 4)


def test_cardinal_numbers():
    known = {"cc-pVDZ": 2, "aug-cc-pwCVTZ-DK": 3, "cc-pV(Q+d)Z": 4, "cc-pv6z": 6, "ano-rcc-vtzp": 3, "def2-svp": 2}
    known |= {"def2-qzvpp": 4, "6-31g": None, "ano-rcc": None, "cc-pvtz@3s2p": None}
    assert {name: cardinal_number(name) for name in known} == known


def test_check_shows_what_the_active_orbitals_are_made_of(tmp_path, command):
    molecule = 'atoms = "F 0 0 0; H 0 0 1.7", unit = "bohr", basis = "sto-3g", active_space.avas = ["F 2p", "H 1s"]'
    (config := tmp_path / "hf.toml").write_text(f"[system]\nmolecule = {{ {molecule} }}\nfrozen_core = [2]")
    lines = command("check", config).partition("made of\n")[2].partition("\n\n")[0].splitlines()
    assert [line.split()[0] for line in lines] == ["1", "3", "4", "5"]
    assert lines[1].endswith("F1 2px 100 %") and lines[2].endswith("F1 2py 100 %")  # the only ones of their irreps
    assert lines[3].split()[2] == "0.000" and lines[3].split()[4:6] == ["H2", "1s"] and "F1 2pz" in lines[3]
