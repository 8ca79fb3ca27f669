"""Nothing in a table is left out in silence, unless it is known to be harmless."""

import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj

BOTH = "cut set\nFan,Pump"


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ("name,rate,Stück\nFan,1,2\nPump,1,3", "'Stück'"),
        ("name,rate,kind\nFan,1,standby\nPump,1,running", "'kind'"),
        ("name,rate,location\nFan,1,500\nPump,1,0", "'location'"),
        ("name,rate,note\nFan,1,given per year\nPump,1,", "'given per year'"),
        ("name,rate\nFan,1,doubled\nPump,1", "'doubled'"),
        ("Raten pro Jahr\nname,rate\nFan,1\nPump,1", "'Raten pro Jahr'"),
        ("name,rate\nFan,1\nPump,1\nAlles pro Jahr", "'Alles pro Jahr'"),
        ("name,rate\n# Fan,2\nFan,1\nPump,1", "'# Fan, 2'"),
    ],
)
def test_what_is_not_read_is_named(outcome, table, named):
    assert named in outcome(BOTH, table).warnings


def test_what_is_harmless_passes_quietly(outcome):
    table = (
        "Component data, revision 4, 2024-05-01\n"
        "No.,name,rate,Description,Manufacturer,Unit cost (EUR),Empty\n"
        "1,Fan,1,Intake fan,Acme,250,\n2,Pump,1,Feed pump,Acme,900,"
    )
    assert outcome(BOTH, table).warnings == ""


def test_a_sheet_that_is_not_read_is_named(save):
    book = openpyxl.Workbook()
    sheets = {"Data": [["name", "p"], ["Fan", 0.1]], "Factors": [["Parameter", "Value"], ["k", 9]]}
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    path = save("book.xlsx", b"")
    book.save(path)
    with pytest.warns(UserWarning, match=r"\[Factors\]: This sheet.*'Parameter', 'Value'"):
        rj.read(save("fan.csv", "Fan"), path)
    assert rj.read(save("fan.csv", "Fan"), path, ignore="Factors").components["Fan"] == 0.1


# Tables of every kind, and changes to them. A change may hide a unit or a member, or may say
# something new. Either way the model must be the right one, or there must be a message.

NAMES = ["Fan", "Pump", "Belt"]
RATES = [2e-6, 5e-5, 1e-4]
UNITS = {
    "per hour": 1,
    "per day": 24,
    "1/y": 8760,
    "per month": 730,
    "FIT": 1e9,
    "per million hours": 1e6,
    "1e-6/h": 1e6,
    "%/1000 h": 1e5,
    # These are not understood.
    "per fortnight": 336,
    "pro Jahr": 8760,
}
PLACES_FOR_A_UNIT = ["heading", "column", "title", "footnote", "row", "cell", "stray"]
NEW_WORDS = st.text("bcdfgklmnpqrstvwz", min_size=4, max_size=8)


def as_text(grid):
    return "\n".join(",".join(row) for row in grid)


@st.composite
def rate_tables(draw):
    """The rows above the header, the grid, and the rows below."""
    unit = draw(st.sampled_from(list(UNITS)))
    place = draw(st.sampled_from(PLACES_FOR_A_UNIT))
    grid = [["name", f"rate ({unit})" if place == "heading" else "rate"]]
    if place in ("column", "stray"):
        grid[0].append(draw(st.sampled_from(["unit", "rate unit"])) if place == "column" else "")
    if place == "row":
        grid.append(["", unit])
    for name, rate in zip(NAMES, RATES, strict=True):
        number = repr(rate * UNITS[unit])
        grid.append([name, f"{number} {unit}" if place == "cell" else number])
        if place in ("column", "stray"):
            grid[-1].append(unit)
    note = [[f"Failure rates {unit}"]]
    return note * (place == "title"), grid, note * (place == "footnote")


@st.composite
def changed(draw, grid):
    """`grid`, after some columns have been added, moved and renamed, and cells added."""
    grid = [list(row) for row in grid]
    for change in draw(st.lists(st.sampled_from(["add", "move", "rename", "stray"]), max_size=3)):
        width = len(grid[0])
        source = draw(st.integers(0, width - 1))
        target = draw(st.integers(0, width))
        if change == "add":
            cells = [draw(NEW_WORDS | st.sampled_from(["note", "cost", "unit", "weight"]))]
            cells += [draw(st.sampled_from(["x", "7", "see below", ""])) for _ in grid[1:]]
            for row, cell in zip(grid, cells, strict=True):
                row.insert(target, cell)
        elif change == "move":
            for row in grid:
                row.insert(target, row.pop(source))
        elif change == "rename":
            grid[0][source] = draw(NEW_WORDS)
        else:
            line = draw(st.integers(1, len(grid) - 1))
            stray = draw(st.sampled_from(["x", "7", "0.5", "see below", "per km"]))
            for index, row in enumerate(grid):
                row.append(stray if index == line else "")
    return grid


def assert_same_or_said(outcome, files, is_right, **options):
    try:
        read = outcome(*files, **options)
    except rj.ModelError:
        return
    # That a column has been converted is no excuse for a wrong number.
    is_only_conversion = read.warnings.count(".txt") == read.warnings.count("converted to")
    assert is_right(read.model) or not is_only_conversion, files


def has_the_rates(model):
    rates = [getattr(model.components[name], "rate", math.nan) for name in NAMES]
    return np.allclose(rates, RATES, rtol=1e-12, atol=0)


@settings(max_examples=150)
@given(st.data())
def test_a_changed_component_table_is_never_silently_different(outcome, data):
    above, grid, below = data.draw(rate_tables())
    table = as_text([*above, *data.draw(changed(grid)), *below])
    assert_same_or_said(outcome, ["cut set\nFan,Pump\nBelt", table], has_the_rates)


@given(rate_tables())
@settings(max_examples=50)
def test_a_unit_that_is_understood_is_applied_in_every_place(outcome, parts):
    table = as_text([row for part in parts for row in part])
    if "fortnight" not in table and "Jahr" not in table:
        assert has_the_rates(outcome("cut set\nFan,Pump\nBelt", table).model), table


@settings(max_examples=100)
@given(st.data())
def test_a_changed_list_of_sets_is_never_silently_different(outcome, data):
    sets = [["Fan", "Pump"], ["Pump", "Belt"], ["Tank"]]
    expected = set(map(frozenset, sets))
    # The members are one column, which spills when the table is written.
    joint = data.draw(st.sampled_from([",", "*"]))
    grid = [["no", "cut set", "order"]]
    grid += [[str(i), joint.join(members), str(len(members))] for i, members in enumerate(sets, 1)]
    files = [as_text(data.draw(changed(grid)))]
    options = {"probability": 0.1}
    if data.draw(st.booleans()):
        files.append("name,p\nFan,0.1\nPump,0.1\nBelt,0.1\nTank,0.1")
        options = {}
    assert_same_or_said(
        outcome, files, lambda model: set(model.structure.cut_sets()) == expected, **options
    )


@settings(max_examples=60)
@given(st.data())
def test_a_changed_edge_list_is_never_silently_different(outcome, data):
    heading, convert = data.draw(
        st.sampled_from(
            [("probability", repr), ("availability (%)", lambda p: repr(100 - 100 * p))]
        )
    )
    edges = {("s", "a"): 0.125, ("a", "t"): 0.25, ("s", "t"): 0.5}
    grid = [["from", "to", heading, "link"]]
    grid += [[*ends, convert(p), "fibre"] for ends, p in edges.items()]
    if data.draw(st.booleans()):
        grid = [row[:-1] for row in grid]

    def is_right(model):
        return dict(model.components) == {"-".join(ends): p for ends, p in edges.items()}

    files = [as_text(data.draw(changed(grid)))]
    assert_same_or_said(outcome, files, is_right, terminals=["s", "t"])
