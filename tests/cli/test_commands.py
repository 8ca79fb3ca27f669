import json
from importlib import resources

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
    assert exact["method"] == "exact"
    assert abs(sampled["value"] - exact["value"]) < 4.5 * sampled["std_error"]


def test_an_estimate_that_is_not_ok_exits_with_1(capsys):
    result = as_json(capsys, "estimate", MODEL, "--method", "crude", "--max-evals", "1e2", status=1)
    assert result["status"] == "no_hits"
    assert result["n_evals"] == 100
    assert result["interval"][1] > 0.02


def test_uncertainty(capsys):
    result = as_json(capsys, "estimate", MODEL, "--uncertainty", "500")
    percentiles = result["percentiles"]
    assert percentiles["5"] < percentiles["50"] < result["mean"] < percentiles["95"]


def test_cutsets(capsys):
    sets = as_json(capsys, "cutsets", MODEL, "--max-order", "1")
    assert sets["count"] == 22
    assert sets["cut_sets"] == [{"members": ["TankRupture"], "probability": 1e-8}]


def test_importance(capsys):
    ranked = as_json(capsys, "importance", MODEL)
    assert ranked["components"][0]["name"] == "TurbinePump"
    assert "PumpRate" in [parameter["name"] for parameter in ranked["parameters"]]
