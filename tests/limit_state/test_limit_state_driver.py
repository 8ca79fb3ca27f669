"""`"auto"` on generated problems, and the rest of the driver on a traced model."""

import jax
import numpy as np
import pytest

import rarejax as rj
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.contract.cases.limit_state import exact, model
from tests.limit_state import problems
from tests.problems.limit_state import hidden_mode, wedges

VERY_RARE = model(0.32)()


def test_auto_finds_hidden_modes():
    ratios, ends = [], []
    for seed, key in enumerate(keys(16)):
        problem = hidden_mode(seed, 4)
        result = rj.estimate(key, problem.model(), rtol=0.02, max_seconds=None)
        assert_agrees(result, problem.exact)
        ratios.append(result.value / problem.exact)
        ends.append(np.divide(result.interval(), problem.exact))
    assert_unbiased(ratios, 1.0)
    assert_covers(*np.transpose(ends), 1.0)


def test_auto_locates_a_corner_among_forty_inputs():
    """Its mean, fitted to the pilot's few points, is far enough off to put these keys 4 to 10
    errors low.
    """
    problem = hidden_mode(2, 40)
    for seed in (37, 96, 24):
        result = rj.estimate(jax.random.key(seed), problem.model(), rtol=0.1, max_seconds=None)
        assert_agrees(result, problem.exact, sigmas=3.5)


@pytest.mark.slow
def test_auto_finds_twelve_corners_in_unlike_units(key):
    problem = wedges(3, 24)
    result = rj.estimate(key, problem.model(), rtol=0.03, max_seconds=None)
    assert_agrees(result, problem.exact)
    assert result.method == "importance_sampling"


# Each row costs a compilation, and bench/limit_state/coverage.py runs them all.
@pytest.mark.parametrize("name", [name for name in problems.ROWS if name == "RP55"])
def test_a_reference_row(name, key):
    assert_agrees(rj.estimate(key, problems.model(name)), problems.ROWS[name]["exact"])


@pytest.mark.slow
def test_gradients_in_args_and_laws_below_one_in_a_billion():
    assert exact(VERY_RARE) < 1e-9
    truth = jax.grad(exact)(VERY_RARE)
    runs = [
        rj.sensitivity(key, VERY_RARE, rtol=0.05, max_evals=60_000, max_seconds=None)
        for key in keys(20)
    ]
    for leaf in (
        lambda m: m.args["factor"],
        lambda m: m.inputs["S"].sigma,
        lambda m: m.correlation[0, 1],
    ):
        slopes, errors = np.transpose([(leaf(run.gradient), leaf(run.std_error)) for run in runs])
        assert_unbiased(slopes, leaf(truth))
        assert_covers(slopes - 1.96 * errors, slopes + 1.96 * errors, leaf(truth), 0.92)
        assert np.all(errors < 0.1 * abs(leaf(truth)))


def test_sweep_checkpoint_and_storage(key, tmp_path):
    factors = [0.32, 0.5]
    curve = rj.estimate(
        key, rj.sweep(lambda factor: model(factor)(), {"factor": factors}), rtol=0.02
    )
    assert_agrees(curve, np.array([exact(model(factor)()) for factor in factors]))

    first, again = (rj.estimate(key, VERY_RARE, checkpoint=tmp_path / "run") for _ in range(2))
    rj.save(first, tmp_path / "result")
    loaded = rj.load(tmp_path / "result")
    assert first.value == again.value == loaded.value
    np.testing.assert_array_equal(loaded.details.points, first.details.points)


def test_a_proposal_in_physical_units(key):
    proposal = {"R": rj.dist.LogNormal(0.5, 0.25), "S": rj.dist.LogNormal(1.45, 0.35)}
    assert_agrees(
        rj.limit_state.importance_sampling(key, VERY_RARE, 20_000, proposal=proposal),
        exact(VERY_RARE),
    )
