import openpyxl
import pytest

import rarejax as rj
from rarejax.io import limits
from tests.io.tables.contents import probabilities

SET_ROWS = [["Cut set"], [1, "B"], ["C"]]
DATA_ROWS = [["Plant data"], [], ["Name", "Probability (%)"], [1, 10], ["B", 0.2], ["C", "0,0003"]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def path(tmp_path):
    book = workbook(Notes=[["Read me first"]], Sets=SET_ROWS, Data=DATA_ROWS)
    book["Data"]["B5"].number_format = "0%"
    book.save(tmp_path / "plant.xlsx")
    return tmp_path / "plant.xlsx"


def test_a_workbook_holds_a_whole_model(path):
    assert probabilities(rj.read(path)) == {"1": 0.1, "B": 0.2, "C": 3e-6}


def test_the_cells_are_limited(path, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 5)
    with pytest.raises(rj.ModelError, match="limit of 5 cells"):
        rj.read(path)


def test_a_formula_needs_a_saved_value(path):
    workbook(Sets=SET_ROWS, Data=[*DATA_ROWS[:-1], ["C", "=B4*2"]]).save(path)
    with pytest.raises(rj.ModelError, match=r"\[Data\]:6 \(cell B6\).*formula with no saved value"):
        rj.read(path)


def test_a_damaged_workbook_is_refused(path):
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(rj.ModelError, match="damaged"):
        rj.read(path)
