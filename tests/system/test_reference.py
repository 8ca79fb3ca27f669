"""The industrial trees and networks. Those that take long are run by bench/ instead."""

import json

import pytest

import rarejax as rj
from rarejax.cli import main
from tests.checks import assert_agrees, keys
from tests.reference import OPEN_PSA, aralia, network, open_psa_rows, row_id, rows


def run(capsys, *arguments):
    assert main(["estimate", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "row", [r for r in open_psa_rows("aralia") if r["exact"] and r["name"] != "das9701"], ids=row_id
)
def test_aralia_exactly(row, capsys):
    result = run(capsys, OPEN_PSA / "aralia" / f"{row['name']}.xml", "--method", "exact")
    assert result["value"] == pytest.approx(row["exact"], rel=1e-9, abs=0)


@pytest.mark.parametrize("row", open_psa_rows("open_psa_examples"), ids=row_id)
def test_examples(row, capsys):
    files = [OPEN_PSA / "examples" / name for name in row["files"]]
    assert run(capsys, *files)["value"] == pytest.approx(row["exact"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [r for r in open_psa_rows("aralia") if r["name"] in ("das9209", "das9601")], ids=row_id
)
def test_very_rare_trees_by_sampling(row, key):
    result = rj.estimate(
        key, aralia(row["name"], rare=True), method="sampling", rtol=0.02, max_seconds=None
    )
    assert_agrees(result, row["exact_rare"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [r for r in rows("networks") if r["name"] in ("dodecahedron", "K10")], ids=row_id
)
def test_networks_by_sampling(row, key):
    result = rj.estimate(
        key, rj.System(network(row), 1e-6), method="sampling", rtol=0.02, max_seconds=None
    )
    assert_agrees(result, row["exact"]["1e-6"])


@pytest.mark.slow
@pytest.mark.skipif(not open_psa_rows("aralia"), reason="needs the reference problems")
def test_splitting_with_populations_that_are_too_small_says_so():
    model = aralia("das9209", rare=True)
    runs = [rj.system.splitting(key, model, 1024) for key in keys(30)]
    assert (
        sum(run.ok and not run.interval()[0] < 2.0673908e-32 < run.interval()[1] for run in runs)
        <= 3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [r for r in open_psa_rows("aralia") if r["name"] == "das9601"], ids=row_id
)
def test_splitting_allows_for_a_remainder_that_its_few_ancestors_miss(row):
    # The leading cut sets leave out 0.06%, which most runs never meet.
    model = aralia("das9601", rare=True)
    runs = [rj.system.splitting(key, model, 2**15) for key in keys(3)]
    assert all(run.rel_error > 0.002 for run in runs)  # What one such state adds when it is met.
    assert all(run.interval()[0] < row["exact_rare"] < run.interval()[1] for run in runs)
