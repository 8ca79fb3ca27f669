import pytest

from rarejax.io.place import Place
from rarejax.io.tables.columns import column_of
from rarejax.io.tables.sheets import Cell


@pytest.mark.parametrize(
    ("heading", "field", "unit"),
    [
        ("MTBF (years)", "mean", "years"),
        ("Failure rate (λ)", "rate", ""),
        ("Failure rate [FIT]", "rate", "fit"),
        ("probability %", "probability", "%"),
        ("mttr_in_days", "repair mean", "in_days"),
        ("Repair shape", "repair shape", ""),
        ("Event 12", "member", ""),
        ("Cost", None, ""),
    ],
)
def test_a_heading_gives_a_field_and_a_unit(heading, field, unit):
    column = column_of(Cell(heading, Place("table.csv")))
    assert (column.field, column.unit) == (field, unit)
