"""Inputs of NECI, written for these tests, against PySCF's energies and against lattices built from their bonds."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import hpcguga
from hpcguga.integrals.fcidump import read_fcidump, write_fcidump
from hpcguga.integrals.system import System
from tests import oracle
from tests.models import random_integrals
from tests.pipeline.runs import CAS, FULL_CI
from tools import lattice_reference

RING = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]
SQUARE = [(0, 1), (1, 3), (3, 2), (2, 0)]
LADDER = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]


@pytest.fixture(autouse=True)
def _beside_a_fcidump(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CAS, "FCIDUMP")


def written(system="read; electrons 6; guga 0", calc="", integral="", logging=""):
    blocks = f"title; system {system}; endsys; calc; methods; method vertex fcimc; endmethods; {calc}; endcalc"
    text = f"{blocks}; integral; {integral}; endint; logging; {logging}; endlog; end"
    Path("job.inp").write_text(text.replace("; ", "\n"))
    return "job.inp"


def translated(command, *parts, **named):
    printed = command("init", written(*parts, **named))
    return tomllib.loads(Path("job.toml").read_text()), printed


def energies():
    return [state.energy for state in hpcguga.run("job.toml", quiet=True).states]


def test_the_keys_and_the_energy(command):
    calc = "totalwalkers 2.5d3; seed -7; time 120.5; truncinitiator; addtoinitiator 4.; definedet 1-5 7"
    tables, _ = translated(command, "read; nel 6; guga 2; system-replicas 4", calc, logging="popsfiletimer 0.5")
    assert tables["run"] == {"walkers": 2500, "seed": -7, "walltime": "7230s", "replicas": 4}
    assert (tables["spawning"], tables["checkpoint"]) == ({"initiator_threshold": 4}, {"every": "1800s"})
    (state,) = tables["state"]
    integrals = read_fcidump(CAS).integrals
    irrep = int(integrals.irreps[2] ^ integrals.irreps[3])
    assert state == {"multiplicity": 3, "electrons": 6, "irrep": irrep + 1, "guess": "22uu"}
    assert energies() == pytest.approx([oracle.lowest_energy(integrals, 6, 2, irrep)], abs=1e-8)


def test_every_keyword_is_translated_or_named(command):
    calc = "nmcyc 50; semi-stochastic 10; pops-core 1e3; tau-values \\;  start user-defined 0.01; a-later-keyword 3"
    _, printed = translated(
        command, "read; electrons 6; guga 0; freeformat", calc, logging="popsfile -1; calcrdmonfly 3 1 1"
    )
    named = {name for names in re.findall(r"Dropped (.*?):", printed) for name in names.split(", ")}
    assert named == {"freeformat", "nmcyc", "semi-stochastic", "pops-core", "tau-values", "a-later-keyword", "popsfile"}
    assert "no `truncinitiator`" in printed and all(name in Path("job.toml").read_text() for name in named)
    assert energies() == pytest.approx([FULL_CI["singlet"]], abs=1e-8) and Path("job.run/rdm.h5").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_input_as_people_save_it(command, encoding):
    clean, _ = translated(command, calc="definedet 1 2 3 4 5 6; totalwalkers 100")
    messy = (
        "# é\n\nTitle a (test)\nSYSTEM Read\n\tElectrons\t6 # six\n GUGA\nEndSys\nCalc\n DefineDet 1-3 +++\n 4 5 6\n"
    )
    Path("other.txt").write_text(
        messy + "totalWalkers 1e2 (old comment)\nendcalc\nend\nnotes", encoding, newline="\r\n"
    )
    command("init", "other.txt")
    assert tomllib.loads(Path("other.toml").read_text()) == clean


@pytest.mark.parametrize(("head", "frozen", "shells"), [("read", 3, [0, 1]), ("read noorder", 1, [2, 3])])
def test_orbitals_are_frozen_and_filled_by_their_energies(command, head, frozen, shells):
    integrals = random_integrals(6, seed=3, irreps=[0, 1, 0, 2, 0, 1])
    levels = np.array([0.5, 0.5 - 1e-5, -9.0, 0.5, -1.0, 2.0])  # NECI takes three of these for equal
    write_fcidump(Path("other"), System(integrals, "model", 6, 0, 0, orbital_energies=levels))
    tables, _ = translated(command, f"{head}; electrons 6; guga 2; fcidump-name other", integral="freeze 2 0")
    assert tables["system"] == {"fcidump": "other", "frozen_core": [frozen]}
    assert tables["state"][0]["irrep"] == 1 + np.bitwise_xor.reduce(integrals.irreps[shells])


def test_the_fcidump_is_found_from_another_folder(command):
    Path("in").mkdir()
    for name in ("FCIDUMP", written()):
        Path(name).rename(Path("in", name))
    command("init", "in/job.inp", "--output", "out/job.toml")
    assert "is valid" in command("check", "out/job.toml")


@pytest.mark.parametrize(("logging", "count"), [("", 4), ("rdmlinspace 10 2 50", 2)])
def test_orthogonal_replicas_are_excited_states(command, logging, count):
    translated(command, "read; electrons 6; guga 0; system-replicas 4", "orthogonalise-replicas", logging=logging)
    integrals = read_fcidump(CAS).integrals
    steps = np.array(oracle.sectors(6)[6, 0])
    kept = np.bitwise_xor.reduce(integrals.irreps * np.isin(steps, (1, 2)), axis=1) == 0
    levels = np.linalg.eigvalsh(oracle.hamiltonian(integrals, 6, 0)[np.ix_(kept, kept)])
    assert energies() == pytest.approx(levels[:count], abs=1e-8)


@pytest.mark.parametrize(
    ("gas", "freeze", "is_allowed"),
    [
        ("", "freeze 0 2", lambda n: n[:, 5] == 0),
        ("gas-spec local 2; 4 3 8; 2 0 2; 1 2 3*1 2", "", lambda n: n[:, 1] + n[:, 5] <= 2),
        (
            "gas-spec cumulative 3; 2 3 4; 2 5 6; 2 6 6; 2*1 2*2 2*3",
            "",
            lambda n: (n[:, :2].sum(axis=1) >= 3) & (n[:, :4].sum(axis=1) >= 5),
        ),
    ],
)
def test_restricted_spaces(command, gas, freeze, is_allowed):
    translated(command, f"read noorder; electrons 6; guga 0; nosymmetry; {gas}", integral=freeze)
    kept = is_allowed((np.array(oracle.sectors(6)[6, 0]) + 1) // 2)
    lowest = np.linalg.eigvalsh(oracle.hamiltonian(read_fcidump(CAS).integrals, 6, 0)[np.ix_(kept, kept)])[0]
    assert energies() == pytest.approx([lowest], abs=1e-8) and lowest > FULL_CI["singlet"] + 1e-3


def test_a_determinant_gives_only_its_irrep(command):
    tables, printed = translated(command, "read; electrons 6; spin-restrict -2; hphf", "definedet 1-4 6 8")
    assert tables["state"][0].keys() == {"multiplicity", "electrons", "irrep"}
    assert "multiplicity 3 or more" in printed


@pytest.mark.parametrize(("line", "multiplicity"), [("hphf", 1), ("hphf 1", 3)])
def test_determinants_paired_for_odd_spins_give_the_triplet(command, line, multiplicity):
    tables, _ = translated(command, f"read; electrons 6; {line}", "definedet 1-5 8")
    assert tables["state"][0]["multiplicity"] == multiplicity


@pytest.mark.parametrize(
    ("system", "model", "bonds", "coupling", "electrons", "factor"),
    [
        ("hubbard real-space; lattice chain 6 1; u 8; b 1; bipartite-order 6; 1 3 2 5 4 6", "hubbard", RING, 8, 6, 1),
        ("hubbard real-space; lattice rectangle 3 2; open-bc; u 2; b -0.5", "hubbard", LADDER, 4, 6, 0.5),
        ("hubbard real-space; lattice square 2 2", "hubbard", SQUARE, 4, 4, 1),
        ("hubbard; real; cell 2 2 1; u 16", "hubbard", SQUARE, 8, 4, 2),
        ("hubbard real-space; lattice ext_input; u 3", "hubbard", SQUARE, 3, 4, 1),
        ("heisenberg; lattice chain 1 6; b -1; open-bc x; j 2", "heisenberg", RING[:-1], 2, 6, 1),
        ("tj; lattice rectangle 3 2; open-bc xy; j 0.4", "t-j", LADDER, 0.4, 4, 1),
    ],
)
def test_lattices(command, system, model, bonds, coupling, electrons, factor):
    Path("lattice.file").write_text("n_sites 4\nsite 1 2 2 3\nsite 2 2 1 4\nsite 3 2 1 4\nsite 4 2 2 3\n")
    _, printed = translated(command, f"{system}; electrons {electrons}; guga 0")
    lowest = lattice_reference.lowest_energy(model, np.max(bonds) + 1, bonds, coupling, electrons // 2, electrons // 2)
    assert energies() == pytest.approx([lowest], abs=1e-7)
    assert (f"Multiply them by {factor} " in printed) == (factor != 1)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"system": "read; electrons 6; stoquastize; uhf"}, ["Line 4, `stoquastize`", "Line 5, `uhf`"]),
        ({"system": "read; electrons 6; a-later-keyword"}, ["`a-later-keyword`", "may change the Hamiltonian"]),
        ({"calc": "excite 2"}, ["`excite 2`"]),
        ({"calc": "method ftlm"}, ["`method ftlm`"]),
        ({"system": "ueg; electrons 6"}, ["`system ueg`"]),
        ({"system": "hubbard k-space; lattice chain 4 1; electrons 4"}, ["`system hubbard k-space`", "momentum"]),
        ({"system": "hubbard real-space; lattice kagome 2 2; electrons 4"}, ["`lattice kagome 2 2`", "`bonds`"]),
        ({"system": "hubbard real-space; lattice chain 5 1; b 1; electrons 4"}, ["`b 1`", "other sign"]),
        ({"system": "hubbard real-space; lattice chain 4 1; twisted-bc 0.5; electrons 4"}, ["`twisted-bc 0.5`"]),
        ({"system": "hubbard; real; cell 4 2 1; electrons 4"}, ["`cell 4 2 1`"]),
        ({"system": "hubbard real-space; lattice ext_input; electrons 4"}, ["lattice.file cannot be read"]),
        ({"system": "read; electrons 6; fcidump-name gone"}, ["gone: there is no such file"]),
        ({"system": "read"}, ["no `electrons`"]),
        ({"system": "read; electrons six"}, ["line 3: `electrons six`", "number"]),
        ({"system": "read; electrons 6; guga 1"}, ["cannot have multiplicity 2"]),
        ({"system": "read; electrons 6; sym 0 0 0 3"}, ["`sym 0 0 0 3`", "`definedet`"]),
        ({"system": "read; electrons 6; calc"}, ["`endsys`"]),
        ({"integral": "freeze 0 8"}, ["`freeze 0 8`", "empty spin orbitals"]),
        ({"system": "read; electrons 6; gas-spec flexible 2 1; 3 3; 3*1 3*2"}, ["`gas-spec flexible 2 1`"]),
        ({"system": "read; electrons 6; gas-spec local 2; 3 3 3; 3*1 3*2"}, ["a line `orbitals least most`"]),
        ({"system": "read; electrons 6; gas-spec local 2; 3 3 3; 3 3 3; 3*1 4*2"}, ["each of the 6 orbitals"]),
        ({"system": "read; electrons 6; gas-spec local 2; 3 3 3; 3 3 3; 3*1 3*2 no-recoupling"}, ["`no-recoupling`"]),
        ({"calc": "definedet 1 2 3 4 5 5"}, ["6 different spin orbitals"]),
        ({"calc": "definedet 1-99999999999"}, ["12 spin orbitals"]),
        ({"calc": "definedet 1-5 7"}, ["spin 0/2"]),
        ({"calc": "multiple-initial-refs; 1-6; 1-5 8"}, ["`multiple-initial-refs 1-5 8`", "several irreps"]),
        ({"calc": "totalwalkers 0"}, ["walkers"]),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(refusal, parts, words):
    message = refusal("init", written(**parts))
    assert all(word in message for word in words), message
    assert not Path("job.toml").exists()
