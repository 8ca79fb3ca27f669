"""What each kind of report says. The pictures, which are slow to draw, are left out."""

import csv
import html
import re
from pathlib import Path

import pytest

from rarejax.cli.report import page


@pytest.fixture
def report(shell, monkeypatch):
    """`report(words, stdin)` gives the text of the page, with a bar after each cell."""
    monkeypatch.setattr(page.Page, "figure", lambda *_: None)

    def report(words, stdin=""):
        ran = shell(f"report {words} -o - --csv out", stdin)
        assert ran.status == 0, ran.err
        assert ran.out.startswith("<!DOCTYPE html>") and ran.out.endswith("</html>\n")
        return html.unescape(re.sub("<[^>]*>", "", re.sub("</t[dh]>", "|", ran.out)))

    return report


def table(name):
    with Path("out", f"{name}.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_each_top_event_is_named_with_its_label_and_its_shares(report):
    text = report("tops.xml --top all")
    assert "Top event Flood: Water in the hall" in text
    assert "0.2|66.7%|66.7%|1|B|0.1|33.3%|100.0%|1|A|" in text
    assert [row["top"] for row in table("result")] == ["Flood", "Leak"]


def test_a_network_is_described_by_its_labels(report):
    nodes = 'node [ id 0 label "Oslo" ] node [ id 1 label "Bergen" ]'
    gml = f"graph [ {nodes} edge [ source 0 target 1 ] ]"
    text = report("- --terminals Oslo Bergen --probability 0.1", gml)
    assert "Loss of connection from Oslo (0) to Bergen (1)" in text
    assert "0-1|Oslo – Bergen|" in text


@pytest.mark.slow
def test_the_count_of_rows_and_the_shares_are_of_all_the_sets(report):
    sets = "cut set\n" + "".join(f"A{i},B{j}\n" for i in range(40) for j in range(50))
    text = report("- --probability 0.001 --most 3", sets)
    assert "The first 3 of 2,000 rows. --csv writes the first 1,000." in text
    assert float(table("cut_sets")[-1]["running total"]) == pytest.approx(0.5)


def test_the_uncertainty_band_and_the_warnings_are_shown(report):
    text = report("sets.csv -", "name,probability,EF,Zahl\nFan,0.001,3,1\nPump,1,,1")
    low, high = map(float, re.search(r"band is (\S+) to (\S+)\.", text).groups())
    assert high / low == pytest.approx(9, rel=0.2)
    assert "Warning: <stdin>:1 (cell D1): The column 'Zahl'" in text


def test_a_repairable_system_is_given_in_the_users_own_quantities(report):
    text = report("sets.csv rates.csv --measure unavailability")
    assert "MTBF|2500 hours|" in text
    assert "repair crews|as many as are needed" in text
    assert "0.02|100.0%|100.0%|2|Fan, Pump|Intake fan; Feed|" in text
    # With q = MTTR / (MTBF + MTTR), the answer q q' has the elasticity 1 - q to each.
    assert "MTBF (h)|MTTR (h)|" in text
    assert "Fan|900|100|0.1|0.9|0.9|Intake fan|Pump|400|100|0.2|0.8|0.8|" in text
    assert "Fan: MTBF (h)|900|-2e-05|0|-0.9|" in text


@pytest.mark.slow
def test_a_wait_for_a_crew_is_stated(report):
    text = report("sets.csv rates.csv --measure mtbf --crews 1")
    assert "repair crews|1, taking repairs in order of failure" in text
    assert "these shares are approximate" in text
    assert all(float(row["1% more failures"]) < 0 for row in table("repair_importance"))


@pytest.mark.slow
def test_a_derivative_that_is_only_noise_is_not_a_finding(report):
    # In some millions of samples, each of these components is critical a few times at most.
    Path("many.csv").write_text("cut set\nFan\n" + "".join(f"A{i},B{i}\n" for i in range(20)))
    data = "name,probability\nFan,0.5"
    text = report("many.csv - --probability 2e-7 --method crude --rtol 0.05 --most 50", data)
    assert "|within noise|" in text
    assert "Fan|0.5|within noise" not in text
