"""Plots, the report and exported tables."""

import base64
import csv
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import networkx as nx
import numpy as np
import pytest
from matplotlib import pyplot

import rarejax as rj
from rarejax.cli import main

matplotlib.use("agg")
EXAMPLES = Path(__file__).parents[2] / "examples"
AWKWARD = ["<script>alert(1)</script>", "=1+1", "$\\frac{$", "@SUM(A1)", "泵"]
MODEL = rj.System(rj.k_of_n(2, "a", "b", "c"), rj.dist.Exponential([1e-3, 2e-3, 3e-3]), time=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def texts(items):
    return [item.get_text() for item in items]


def test_convergence_and_levels(key):
    history = []
    result = rj.estimate(key, MODEL, method="splitting", progress=history.append)
    assert rj.plot.convergence(history).lines[0].get_ydata()[-1] == result.value
    assert rj.plot.splitting_levels(result).lines[0].get_ydata()[-1] == pytest.approx(
        1.1e-5, rel=0.5
    )
    with pytest.raises(rj.ModelError, match="no levels"):
        rj.plot.splitting_levels(rj.estimate(key, MODEL))


def test_curves_and_bars(key):
    times = [0.0, 1.0, 10.0]
    curve = rj.estimate(key, MODEL, times=times)
    np.testing.assert_array_equal(
        rj.plot.reliability(times, curve, survival=True).lines[0].get_ydata(), 1 - curve.value
    )
    assert texts(rj.plot.importance(rj.importance(key, MODEL)).get_yticklabels()) == ["c", "b", "a"]
    assert texts(rj.plot.elasticity(rj.sensitivity(key, MODEL), most=2).get_yticklabels()) == [
        "time",
        "c.rate",
    ]


def test_structures():
    assert texts(rj.plot.structure(MODEL).texts) == ["2 of 3", "a", "b", "c"]
    assert "989 more" in texts(rj.plot.structure(rj.series(range(1000))).texts)
    network = rj.Structure.from_graph(nx.cycle_graph("wxyz"), "all")
    assert sorted(texts(rj.plot.structure(network).texts)) == list("wxyz")


def test_failure_region():
    inputs = {"load": rj.dist.LogNormal(0, 0.3), "strength": rj.dist.Normal(4, 0.5)}
    model = rj.LimitState(
        lambda x: x["strength"] - x["load"], inputs, correlation=[[1, 0.3], [0.3, 1]]
    )
    ax = rj.plot.failure_region(model)
    boundary = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(boundary[:, 0], boundary[:, 1], atol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load", "strength")


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_names_stay_text(tmp_path, capsys):
    sets, data, page = tmp_path / "sets.csv", tmp_path / "data.csv", tmp_path / "page.html"
    sets.write_text(f"cut set\n{','.join(AWKWARD[1:])}\n{AWKWARD[0]}", "utf-8")
    data.write_text("name,rate\n" + "".join(f"{name},0.1\n" for name in AWKWARD), "utf-8")
    arguments = [
        "report",
        str(sets),
        "--components",
        str(data),
        "--time",
        "2",
        "--seed",
        "7",
        "--json",
    ]
    assert main([*arguments, "-o", str(page), "--csv", str(tmp_path / "out")]) == 0
    p = -np.expm1(-0.2)
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(p + (1 - p) * p**4)

    parsed = Tags(page.read_text("utf-8"))
    assert all(
        text in parsed.text
        for text in [*AWKWARD, "--seed 7", rj.__version__, "diagram fits", "Fussell-Vesely"]
    )
    assert not {"script", "link", "a"} & {tag for tag, _ in parsed.tags}
    pictures = [
        base64.b64decode(a["src"].partition("base64,")[2]) for tag, a in parsed.tags if tag == "img"
    ]
    assert len(pictures) == 4 and not any(b"<script" in picture for picture in pictures)

    for name in ("result", "cut_sets", "importance", "sensitivity"):
        with (tmp_path / "out" / f"{name}.csv").open(encoding="utf-8-sig") as file:
            assert not any(
                re.match("[=@+]|-[^0-9]", cell) for row in csv.reader(file) for cell in row
            )
    assert set(rj.read(tmp_path / "out" / "cut_sets.csv", data).structure.names) == set(AWKWARD)

    before = data.read_bytes()
    assert main([*arguments, "-o", str(data)]) == 2 and data.read_bytes() == before


def test_a_report_that_is_not_ok_says_so(tmp_path):
    arguments = [
        "report",
        str(EXAMPLES / "backbone.csv"),
        "--terminals",
        "North",
        "South",
        "--method",
        "crude",
    ]
    assert main([*arguments, "--max-evals", "1000", "-o", str(tmp_path / "page.html")]) == 1
    assert "Status no_hits" in (tmp_path / "page.html").read_text("utf-8")
