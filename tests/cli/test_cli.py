import json
import subprocess
import sys
from importlib import resources

import pytest

from rarejax.cli import main

MODEL = str(resources.files("rarejax") / "models" / "cooling.xml")


def as_json(capsys, *arguments, status=0):
    assert main([*arguments, "--json"]) == status
    return json.loads(capsys.readouterr().out)


def test_demo(capsys):
    assert main(["demo"]) == 0
    assert "[PumpA PumpB], TurbinePump" in capsys.readouterr().out


def test_estimate_agrees_with_sampling(capsys):
    exact = as_json(capsys, "estimate", MODEL, "--time", "100")
    sampled = as_json(
        capsys, "estimate", MODEL, "--time", "100", "--method", "sampling", "--seed", "3"
    )
    assert {"value", "std_error", "interval", "method", "status", "n_evals"} <= sampled.keys()
    assert (
        exact["method"] == "exact"
        and abs(sampled["value"] - exact["value"]) < 4.5 * sampled["std_error"]
    )


def test_an_estimate_that_is_not_ok_exits_with_1(capsys):
    result = as_json(capsys, "estimate", MODEL, "--method", "crude", "--max-evals", "1e2", status=1)
    assert (
        result["status"] == "no_hits" and result["n_evals"] == 100 and result["interval"][1] > 0.02
    )


def test_uncertainty(capsys):
    result = as_json(capsys, "estimate", MODEL, "--uncertainty", "500")
    assert (
        result["percentiles"]["5"]
        < result["percentiles"]["50"]
        < result["mean"]
        < result["percentiles"]["95"]
    )


def test_cutsets_and_importance(capsys):
    sets = as_json(capsys, "cutsets", MODEL, "--max-order", "1")
    assert sets["count"] == 22 and sets["cut_sets"] == [
        {"members": ["TankRupture"], "probability": 1e-8}
    ]
    ranked = as_json(capsys, "importance", MODEL)
    assert ranked["components"][0]["name"] == "TurbinePump" and "PumpRate" in [
        p["name"] for p in ranked["parameters"]
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.xml"], "missing.xml: Cannot read"),
        ([MODEL, "--method", "crud"], "Did you mean 'crude'"),
        ([MODEL, "--top", "NoPowr"], "Did you mean 'NoPower'"),
        ([MODEL, "--rtol", "-1"], "rtol must be"),
        ([MODEL, "--time", "nan"], "time must be"),
    ],
)
def test_bad_input_is_one_line_and_status_2(capsys, arguments, message):
    assert main(["estimate", *arguments]) == 2
    output = capsys.readouterr()
    assert message in output.err and output.err.count("\n") == 1 and not output.out


def test_help_needs_no_jax_and_importing_changes_no_setting():
    code = """
import contextlib, sys
from rarejax.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "jax" not in sys.modules
import jax, rarejax
before = dict(jax.config.values)
[getattr(rarejax, name) for name in rarejax.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    assert (
        "cutsets"
        in subprocess.run(
            [sys.executable, "-c", code], check=True, capture_output=True, text=True
        ).stdout
    )
