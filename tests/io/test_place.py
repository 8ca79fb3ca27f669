import pytest

from rarejax.io.place import Place


@pytest.mark.parametrize(
    ("place", "text"),
    [
        (Place("a.csv"), "a.csv"),
        (Place("a.csv", 3), "a.csv:3"),
        (Place("a.csv", 3, 0), "a.csv:3 (cell A3)"),
        (Place("a.csv", 3, 25), "a.csv:3 (cell Z3)"),
        (Place("a.csv", 3, 26), "a.csv:3 (cell AA3)"),
    ],
)
def test_a_place_is_named_as_a_spreadsheet_would(place, text):
    assert str(place) == text
