import pytest

from hpcguga.states.inheritance import ancestor

SAVED = {
    name: {"kind": {"two_s": two_s, "irrep": irrep}}
    for name, two_s, irrep in [("open", 2, None), ("a", 2, 0), ("b", 2, 4), ("c", 2, 4), ("singlet", 0, 0)]
}


@pytest.mark.parametrize(
    ("name", "two_s", "irrep", "expected"),
    [
        ("c", 2, 4, "c"),
        ("new", 2, 4, "b"),
        ("a", 2, 4, "b"),
        ("new", 2, 7, "open"),
        ("b", 2, None, "b"),
        ("new", 0, None, "singlet"),
        ("singlet", 0, 1, None),
        ("a", 4, 0, None),
    ],
)
def test_the_name_counts_before_a_known_irrep_and_the_kind_before_both(name, two_s, irrep, expected):
    assert ancestor(name, {"two_s": two_s, "irrep": irrep}, SAVED) == expected
