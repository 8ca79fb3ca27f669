import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.io.place import Place
from rarejax.io.tables.numbers import NumberReader
from rarejax.io.tables.sheets import Cell
from tests.io.tables.contents import SETS, probabilities


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1D-03", 1e-3),
        ("3×10⁻⁴", 3e-4),
        ("2,5 x 10^(-2)", 0.025),
        ("0.1%", 0.001),
        ("1'250.5", 1250.5),
        ("1.234.567", 1234567),
        ("−2", -2),
    ],
)
def test_ways_of_writing_a_number(text, expected):
    cell = Cell(text, Place("table.csv"))
    assert NumberReader([cell], delimiter=";").read(cell) == expected


@given(
    values=st.lists(st.floats(1e-300, 1), min_size=3, max_size=3),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_written_are_read(save, values, style, encoding):
    delimiter, decimal_mark = style
    written = dict(zip(("Pümp A", "B", "C"), values, strict=True))
    rows = [name + delimiter + repr(p).replace(".", decimal_mark) for name, p in written.items()]
    table = save("t.csv", "\r\n".join([f"Name{delimiter}P", *rows]).encode(encoding))
    assert probabilities(rj.read(save("s.csv", SETS), table)) == written
