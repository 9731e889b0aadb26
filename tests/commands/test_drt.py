import pytest

from tests.commands.conftest import CONFIGS

# Dobrautz, Smart and Alavi's table for n = 3, N = 4, S = 0: a b c, i j, k0 to k3, l0 to l3.
PAPER = """
2 0 1  3 1  2 0 3 4  - - - -
2 0 0  2 2  0 0 0 5  1 0 0 0
1 1 0  2 3  0 5 0 6  0 0 1 0
1 0 1  2 4  5 0 6 7  0 0 0 1
1 0 0  1 5  0 0 0 8  4 3 0 2
0 1 0  1 6  0 8 0 0  0 0 4 3
0 0 1  1 7  8 0 0 0  0 0 0 4
0 0 0  0 8  - - - -  7 6 0 5
"""


def rows(out):
    return [line.split() for line in out.split("\n\n")[1].splitlines()[1:]]


def test_the_table_of_the_paper(command, tmp_path):
    out = command("drt", "--orbitals", 3, "--electrons", 4, "--graph", tmp_path / "g.png", "--csf", "2ud")
    assert [row[:-1] for row in rows(out)] == [line.split() for line in PAPER.strip().splitlines()]
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("orbitals", [1, 2, 5, 6])
def test_rows_and_walks_follow_the_formulas_of_shavitt_and_weyl(command, orbitals):
    for electrons in range(2 * orbitals + 1):
        for two_s in range(electrons % 2, min(electrons, 2 * orbitals - electrons) + 1, 2):
            out = command("drt", "--orbitals", orbitals, "--electrons", electrons, "--multiplicity", two_s + 1)
            assert f": {len(rows(out))} rows, {rows(out)[0][-1]} CSFs" in out


def test_a_state_of_a_config(command, refusal):
    out = command("drt", CONFIGS / "n_atom.toml", "--state", "doublet")
    assert "7 electrons in 14 orbitals with multiplicity 2" in out and "22,568 have the irrep 8" in out
    assert "Did you mean 'doublet'" in refusal("drt", CONFIGS / "n_atom.toml", "--state", "dublet")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "needs either"),
        ("x.toml --orbitals 3", "needs either"),
        ("--orbitals 3 --electrons 4 --multiplicity 2", "[1, 3]"),
        ("--orbitals 3 --electrons 7", "at most 6"),
        ("--orbitals 500 --electrons 500", "smaller space"),
        ("--orbitals 3 --electrons 4 --csf 22", "--graph"),
        ("--orbitals 3 --electrons 4 --graph g.png --csf 2du", "orbital 2"),
        ("--orbitals 3 --electrons 4 --graph g.png --csf 2", "orbital 3"),
        ("--orbitals 3 --electrons 4 --graph g.toml", "no known format"),
    ],
)
def test_bad_input(refusal, words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refusal("drt", *words.split())
    assert not any(tmp_path.iterdir())
