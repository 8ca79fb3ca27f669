"""The commands and the report, on event trees and safety functions."""

import csv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LEAK = ROOT / "examples" / "gas_leak.xml"
TRIP = f"{ROOT}/examples/trip_cut_sets.csv {ROOT}/examples/trip_components.csv --time 10y"
COOLING = ROOT / "rarejax" / "models" / "cooling.xml"


def test_sequences_are_ranked_and_groups_added_up(shell):
    data = shell(f"estimate {LEAK} --json --csv ranked.csv --frequency Leak=0.5").json
    by_name = {each["sequence"]: each for each in data["sequences"]}
    assert sum(data["value"]) == pytest.approx(1)
    assert by_name["Cloud"]["frequency"] == pytest.approx(0.5 * by_name["Cloud"]["value"])
    explosive = by_name["Cloud"]["frequency"] + by_name["UnseenCloud"]["frequency"]
    assert data["groups"][0]["frequency"] == pytest.approx(explosive)
    rows = list(csv.DictReader(Path("ranked.csv").read_text("utf-8-sig").splitlines()))
    assert [row["sequence"] for row in rows] == ["Stopped", "Vented", "Cloud", "UnseenCloud"]


def test_groups_from_the_file_and_from_the_flag(shell):
    first, second = shell(
        f"estimate {LEAK} --group Explosive --group Bad=Cloud,Leak:UnseenCloud --json"
    ).json["tops"]
    assert (first["top"], second["top"]) == ("Explosive", "Bad")
    assert first["value"] == second["value"] < 1e-5
    assert "95th percentile" in shell(f"estimate {LEAK} --group Explosive --uncertainty 50").out
    assert "95th percentile" in shell(f"estimate {LEAK} --uncertainty 50").out


def test_cut_sets_and_importance_of_a_group(shell):
    leading = shell(f"cutsets {LEAK} --group Explosive --json").json["cut_sets"][0]
    assert (leading["sequence"], leading["events"]) == ("Cloud", ["Power"])
    assert leading["value"] == pytest.approx(0.02 * 1e-4)
    assert (
        shell(f"importance {LEAK} --group Explosive --json").json["components"][0]["name"]
        == "Power"
    )


def test_the_report_of_an_event_tree(shell):
    Path("hostile.xml").write_text(LEAK.read_text().replace("Vented", "&lt;b&gt;$x$"))
    assert shell("report hostile.xml --csv tables").status == 0
    page = Path("report.html").read_text()
    assert "Ranked sequences" in page and 'alt="The event tree of Leak"' in page
    assert "<b>" not in page and "--group Explosive" in page
    assert Path("tables/sequences.csv").exists()

    assert shell(f"report {LEAK} --group Explosive --uncertainty 50").status == 0
    page = Path("report.html").read_text()
    assert all(part in page for part in ("Leading cut sets", "Importance", "90% uncertainty band"))
    assert "Not available" not in page


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"estimate {LEAK} --group Clod", "Did you mean 'Cloud'"),
        (f"estimate {LEAK} --times 1 2", "no curve"),
        (f"estimate {LEAK} --measure pfd", "give --top"),
        (f"estimate {LEAK} --frequency Leak", "Leak=0.01"),
        (f"estimate {LEAK} --phase night", "Unknown phase"),
        (f"cutsets {LEAK} --paths", "no path sets"),
        ("estimate wear.xml --group all", "--group is for an event tree"),
        ("estimate wear.xml --frequency I=1", "--frequency is for an event tree"),
    ],
)
def test_refusals(shell, line, cause):
    ran = shell(line)
    assert ran.status == 2 and cause in ran.err


def test_a_safety_function(shell):
    data = shell(f"estimate {TRIP} --measure pfd --json").json
    assert (
        data["sil"] == 2
        and data["value"] < data["peak"]
        and data["peak_time"] == pytest.approx(87600)
    )
    in_hours = shell(f"estimate {TRIP} --measure pfh --json").json
    in_years = shell(f"estimate {TRIP} --measure pfh --time-unit years --json").json
    assert in_years["value"] == pytest.approx(8760 * in_hours["value"])
    assert in_years["sil"] == in_hours["sil"] == 1


@pytest.mark.slow
def test_the_report_of_a_safety_function(shell):
    assert shell(f"report {TRIP} --measure pfd").status == 0
    page = Path("report.html").read_text()
    assert "SIL band" in page and "Valve.interval" in page and "Not available" not in page


def test_a_test_interval_is_ranked_by_the_mean(shell):
    parameters = shell(f"importance {COOLING} --json").json["parameters"]
    (interval,) = (each for each in parameters if each["name"] == "TestInterval")
    assert interval["measure"] == "pfd" and interval["gradient"] > 0
