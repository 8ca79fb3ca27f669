import base64
import contextlib
import csv
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import pytest

import rarejax as rj
from rarejax.cli import main

matplotlib.use("agg")
EXAMPLES = Path(__file__).parents[2] / "examples"
AWKWARD_NAMES = ["<script>alert(1)</script>", "=1+1", "$\\frac{$", "@SUM(A1)", "泵"]


class ParsedPage(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


class Run(NamedTuple):
    folder: Path
    arguments: list[str]
    printed: str


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A report on a model whose names are markup, formulas, mathematics and Chinese."""
    folder = tmp_path_factory.mktemp("report")
    sets = folder / "sets.csv"
    data = folder / "data.csv"
    sets.write_text(f"cut set\n{','.join(AWKWARD_NAMES[1:])}\n{AWKWARD_NAMES[0]}", "utf-8")
    data.write_text("name,rate\n" + "".join(f"{name},0.1\n" for name in AWKWARD_NAMES), "utf-8")
    arguments = ["report", str(sets), "--components", str(data), "--time", "2", "--seed", "7"]
    outputs = ["--json", "-o", str(folder / "page.html"), "--csv", str(folder / "out")]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*arguments, *outputs]) == 0
    return Run(folder, arguments, printed.getvalue())


def test_the_result_is_printed_too(run):
    p = -np.expm1(-0.2)
    assert json.loads(run.printed)["value"] == pytest.approx(p + (1 - p) * p**4)


def test_the_page_stands_alone_and_names_stay_text(run):
    page = ParsedPage(run.folder / "page.html")
    for text in [*AWKWARD_NAMES, "--seed 7", rj.__version__, "diagram fits", "Fussell-Vesely"]:
        assert text in page.text
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    pictures = [base64.b64decode(source.partition("base64,")[2]) for source in sources]
    assert len(pictures) == 4
    assert not any(b"<script" in picture for picture in pictures)


@pytest.mark.parametrize("name", ["result", "cut_sets", "importance", "sensitivity"])
def test_no_exported_cell_is_a_formula(run, name):
    with (run.folder / "out" / f"{name}.csv").open(encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert not any(re.match("[=@+]|-[^0-9]", cell) for cell in cells)


def test_exported_cut_sets_read_back(run):
    model = rj.read(run.folder / "out" / "cut_sets.csv", run.folder / "data.csv")
    assert set(model.structure.names) == set(AWKWARD_NAMES)


def test_an_input_is_not_overwritten(run):
    data = run.folder / "data.csv"
    before = data.read_bytes()
    assert main([*run.arguments, "-o", str(data)]) == 2
    assert data.read_bytes() == before


def test_a_report_that_is_not_ok_says_so(tmp_path):
    page = tmp_path / "page.html"
    model = [str(EXAMPLES / "backbone.csv"), "--terminals", "North", "South"]
    assert (
        main(["report", *model, "--method", "crude", "--max-evals", "1000", "-o", str(page)]) == 1
    )
    assert "Status no_hits" in page.read_text("utf-8")
