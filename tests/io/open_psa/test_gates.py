import pytest

from tests.io.open_psa.documents import ABC, define, events, value


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (f"<nand>{events('A', 'B')}</nand>", 0.98),
        (f"<nor>{events('A', 'B')}</nor>", 0.72),
        (f"<xor>{events('A', 'B')}</xor>", 0.26),
        (f"<iff>{events('A', 'B')}</iff>", 0.74),
        (f"<imply>{events('A', 'B')}</imply>", 0.92),
        (f'<atleast min="2">{events("A", "B", "C")}</atleast>', 0.098),
        (f'<cardinality min="1" max="2">{events("A", "B", "C")}</cardinality>', 0.49),
        (f"<and>{events('A')}<not><or>{events('B', 'C')}</or></not></and>", 0.056),
        (f"<and>{events('A', 'Unset')}</and>", 0.0),
        (f"<and>{events('A', 'On')}</and>", 0.1),
    ],
)
def test_gates(read, formula, expected):
    unset = define("house-event", "Unset", "")
    on = define("house-event", "On", '<constant value="true"/>')
    model = read(define("gate", "top", formula), ABC, unset, on)
    assert value(model) == pytest.approx(expected)


def test_a_long_chain_of_gates(read):
    chain = [define("gate", f"g{i}", f"<or>{events(f'g{i + 1}', 'B')}</or>") for i in range(3000)]
    assert value(read(*chain, define("gate", "g3000", events("A")), ABC)) == pytest.approx(0.28)
