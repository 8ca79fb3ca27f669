import csv
import io
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from rarejax.cli.advice import as_flags
from rarejax.io import limits
from tests.cli.conftest import FILES
from tests.io.open_psa.documents import define, document, events

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "words",
    [
        "ring.csv --terminals East West --probability 0.1",
        "--terminals East West ring.csv --probability 10%",
        "--probability 0.1 --terminals East,West ring.csv",
        "--fails EDGES --method Exact --probability=0.1 --terminals East West -",
    ],
)
def test_flags_and_files_go_in_any_order_and_case(shell, words):
    assert shell(f"estimate {words} --json", FILES["ring.csv"]).json["value"] == pytest.approx(
        0.019
    )


def test_flags_may_lie_between_the_files(shell):
    result = shell("estimate sets.csv --measure MTBF rates.csv --json").json
    assert (result["value"], result["time_unit"]) == (pytest.approx(2500), "hours")


def test_uncertainty_does_not_swallow_the_file(shell):
    table = "name,probability,EF\nFan,0.01,3\nPump,0.02,3"
    assert "percentiles" in shell("estimate --uncertainty sets.csv - --json", table).json


@pytest.mark.parametrize("time", ["--time 720", "--time 30d", "--time 30 days", "--tim 720"])
def test_a_result_states_its_time_and_unit(shell, time):
    assert re.search(r"^time +720 hours$", shell(f"estimate {time} wear.xml").out, re.MULTILINE)


def test_times_give_a_curve(shell):
    curve = shell("estimate --json --times 10,100 1 year wear.xml").json
    assert curve["times"] == [10, 100, 8760]
    assert curve["value"] == pytest.approx([-math.expm1(-1e-6 * t) for t in curve["times"]])
    assert re.search(r"^8760 +0.008722$", shell("estimate wear.xml --times 1 1y").out, re.MULTILINE)


@pytest.mark.parametrize("tops", ["--top Flood --top Leak", "--top ALL", "--top Flood,Leak"])
def test_several_tops(shell, tops):
    results = shell(f"estimate tops.xml {tops} --json").json["tops"]
    assert {each["top"]: each["value"] for each in results} == pytest.approx(
        {"Flood": 0.02, "Leak": 0.28}
    )


@pytest.mark.parametrize("command", ["estimate", "cutsets", "importance"])
@pytest.mark.parametrize("path", ["-", "/dev/stdout"])
def test_a_table_on_standard_output_is_all_that_is_there(shell, command, path):
    ran = shell(f"{command} tops.xml --top all --csv {path}")
    header, *rows = csv.reader(io.StringIO(ran.out))
    assert header[0] == "top"
    assert {row[0] for row in rows} == {"Flood", "Leak"}
    assert {len(row) for row in rows} == {len(header)}
    assert not os.path.exists("-")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sets.csv rates.csv --measure unavailability --time 10", "--time has no effect"),
        ("tops.xml --top Leak --time 10", "--time has no effect"),
        ("wear.xml --time 1 --times 2 3", "--time is not used"),
        ("wear.xml --time 1 --time 2", "--time is given 2 times"),
    ],
)
def test_a_flag_that_is_not_used_is_named(shell, line, message):
    ran = shell(f"estimate {line}")
    assert ran.status == 0
    assert message in ran.warnings


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("estimate sets.csv rates.csv", "Give --time."),
        ("estimate sets.csv rates.csv --measure unreliability", "Give --time, or pass --times."),
        ("estimate sets.csv", "--components, or one probability for all with --probability"),
        ("estimate sets.csv rates.csv --crews 1", "--measure unavailability"),
        ("estimate ring.csv", "with --terminals A B"),
        ("estimate tops.xml", "--top Flood"),
        ("estimate tops.xml --top Leak --uncertainty", "'error factor' column"),
        ("estimate wear.xml --time '3 cycles'", "is not a time"),
        ("estimate sets.csv rates.csv --measure mtbf --times 1", "Leave out --times"),
        ("estimate - -", "Give - once"),
        ("estimate --terminals East West lost.csv", "lost.csv: Cannot read"),
        ("cutsets sets.csv --cutoff 0.1", "--probability"),
        ("cutsets sets.csv --csv - --json", "would both write to standard output"),
        ("report wear.xml --csv -", "takes a folder"),
    ],
)
def test_advice_is_given_as_flags(shell, line, advice):
    ran = shell(line)
    assert (ran.status, ran.out) == (2, "")
    assert advice in ran.err
    assert not re.search(r"\w=[\s.,'\[{]", ran.err)


def test_advice_can_be_pasted_into_a_shell(shell):
    table = "Das Teil;Wert\nFan;0,1\nPump;0,2"
    flags = re.search(r"as with (--column .*)\. Other", shell("estimate sets.csv -", table).err)[1]
    assert shell(f"estimate sets.csv - {flags} --json", table).json["value"] == pytest.approx(0.02)


def test_a_users_own_text_is_not_taken_for_advice():
    message = "a/top=1.csv:2: 'a top= b' isn't known. Give top='it\\'s' or max_nodes."
    expected = "a/top=1.csv:2: 'a top= b' isn't known. Give --top 'it'\"'\"'s' or --max-nodes."
    assert as_flags(message) == expected


@pytest.mark.parametrize(
    ("content", "flags", "members"),
    [
        (document(define("gate", "top", f"<and>{events('A', 'B')}</and>")), "", ["A", "B"]),
        ("from,to\nA,B", "--terminals A B", ["A-B"]),
        ("cut set\nMain fan,Spare fan", "", ["Main fan", "Spare fan"]),
    ],
)
def test_cut_sets_need_no_data(shell, content, flags, members):
    ran = shell(f"cutsets - {flags} --json", content)
    assert ran.json["cut_sets"] == [{"members": members, "probability": None}]
    assert not ran.warnings


def test_too_many_sets_above_a_cutoff_are_refused_without_listing_them(shell):
    trains = "".join(f"<or>{events(*(f'E{t}_{i}' for i in range(30)))}</or>" for t in range(9))
    tree = document(define("gate", "top", f"<and>{trains}</and>"))
    ran = shell("cutsets - --probability 0.1 --cutoff 1e-12", tree)
    assert f"more than {limits.LISTED_SETS:,} sets" in ran.err
    assert "--max-order, --cutoff or --most" in ran.err


def test_an_included_file_is_not_overwritten(shell):
    Path("whole.xml").write_text('<opsa-mef><include file="wear.xml"/></opsa-mef>')
    assert shell("estimate whole.xml --csv wear.xml").status == 2
    assert Path("wear.xml").read_text() == FILES["wear.xml"]


@pytest.mark.slow
def test_in_a_real_pipe():
    code = "import sys; from rarejax.cli import main; sys.exit(main())"
    reader, writer = os.pipe()
    for path in ("/dev/stdout", f"/dev/fd/{writer}"):
        done = subprocess.run(
            [sys.executable, "-c", code, "cutsets", "-", "--csv", path],
            input=b"cut set,Gewicht\nFan*Pump,3",
            capture_output=True,
            check=True,
            cwd=ROOT,
            env=os.environ | {"RAREJAX_CACHE": ""},
            pass_fds=[writer],
        )
        written = done.stdout if path == "/dev/stdout" else os.read(reader, 1000)
        assert written.decode("utf-8-sig").splitlines()[1] == ',2,"Fan, Pump"'
        assert b"--ignore Gewicht" in done.stderr
    os.close(reader)
    os.close(writer)
