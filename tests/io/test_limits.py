"""Each limit refuses a file that is past it. `python -m bench.files` checks the time and memory."""

import openpyxl
import pytest

import rarejax as rj
from rarejax.io import limits
from tests.io.open_psa.documents import ABC, TOP, define, document, events, floats

ENDS = {"terminals": ["0", "1"]}


@pytest.mark.parametrize(
    ("limit", "content", "options"),
    [
        ("CELLS", "cut set\n" + "A,B\n" * 20, {}),
        ("CELLS", "cut set\n" + "*".join("A" * 20), {}),
        ("CELLS", "graph [\n" + "node [ id 0 ]\n" * 300 + "]", {}),
        ("COMPONENTS", "from,to\n" + "".join(f"{i},{i + 1}\n" for i in range(200)), ENDS),
        ("COMPONENTS", "".join(f"{i} {i + 1}\n" for i in range(20)), ENDS),
        ("LISTED_SETS", "cut set\n" + "A\n" * 200, {}),
        ("LISTED_SETS", "cut set\n" + ",".join(f"E{i}" for i in range(20)), {}),
        ("ELEMENTS", document(TOP, ABC, ABC), {}),
        ("FILE_BYTES", "cut set\nA,B,C,D", {}),
    ],
)
def test_a_file_past_a_limit_is_refused(outcome, monkeypatch, limit, content, options):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(rj.ModelError, match="than the limit of"):
        outcome(content, probability=0.1, **options)


def test_the_limit_on_cells_is_for_all_the_files_together(outcome, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 12)
    table = "name,p\nA,0.1\nB,0.1\nC,0.1\n"
    assert outcome("A,B\nC", table).model.valid()
    with pytest.raises(rj.ModelError, match="limit of 12 cells"):
        outcome("A,B\nC", table, table)


def test_a_workbook_is_refused_before_it_is_parsed(save, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["A"] * 20)
    path = save("book.xlsx", b"")
    book.save(path)
    monkeypatch.setattr(limits, "WORKBOOK_CELLS", 10)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(rj.ModelError, match="limit of 10 cells. Save it as CSV"):
        rj.read(path)


def test_a_common_cause_group_of_17_is_refused(read):
    members = events(*(f"M{i}" for i in range(17)))
    factors = f"<factor>{floats(0.05)}</factor>" * 17
    body = f"<members>{members}</members><distribution>{floats(1e-3)}</distribution>{factors}"
    group = define("CCF-group", "G", body, 'model="alpha-factor"')
    with pytest.raises(rj.ModelError, match="expands past the limit"):
        read(define("gate", "top", f"<and>{members}</and>"), group)
