import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.degradation import combined, conditional, crude, importance_sampling, splitting
from rarejax.dist import Constant, Exponential, Lomax, Uniform, Weibull
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.problems.degradation import by_convolution, model_of
from tests.reference import row_id, rows

ROWS = rows("degradation")
# Every other pair of laws costs a compilation, and bench/degradation.py runs all the rows.
TESTED = [row for row in ROWS if row["name"].startswith(("weibull", "pareto-uniform"))]
N = 4000


def hundred(shape, threshold):
    return rj.Degradation(Weibull(shape), Constant(threshold), 100)


@pytest.mark.parametrize("row", TESTED, ids=row_id)
@pytest.mark.slow
def test_reference_rows(row, key):
    result = rj.estimate(key, model_of(row), max_seconds=None)
    assert_agrees(result, row["exact"])
    assert result.rel_error <= 0.01
    if "pareto-uniform" in row["name"]:
        assert result.method == "conditional"
        assert conditional.prepare(model_of(row)).variances[0] < 1


def test_splitting_and_combined_choose_their_factors(key):
    model = rj.Degradation(Weibull(0.5), Exponential(1e-3), 5)
    for estimator in (splitting, combined):
        assert_agrees(estimator(key, model, 20_000), 0.009901144107)
    wide_then_narrow = rj.Degradation([Exponential(100.0), Exponential(1.0)], Exponential(1.0))
    assert splitting.prepare(wide_then_narrow).factors[1] > 1


@settings(max_examples=8)
@given(st.floats(-40, -0.3))
def test_twisting_holds_from_even_odds_to_the_far_tail(exponent):
    model = hundred(1.0, scipy.stats.gamma(100).isf(10**exponent))
    result = importance_sampling(jax.random.key(1), model, N)
    assert_agrees(result, 10**exponent)
    assert result.rel_error < 0.03


@pytest.mark.parametrize(("shape", "threshold"), [(3.0, 125.0), (0.7, 500.0), (0.5, 1500.0)])
def test_twisting_holds_for_light_and_moderately_heavy_tails(shape, threshold):
    exact = by_convolution([scipy.stats.weibull_min(shape)] * 100, threshold, 2048)
    results = [importance_sampling(key, hundred(shape, threshold), N) for key in keys(10)]
    assert_unbiased([result.value for result in results], exact, 5e-3)
    assert_covers(*np.transpose([result.interval() for result in results]), exact)


def test_methods_outside_their_range_say_so(key):
    light, heavy = hundred(1.0, 220.0), hundred(0.3, 1e6)
    assert conditional(key, light, N).status == rj.Status.OUT_OF_RANGE
    assert conditional(key, heavy, N).ok
    assert importance_sampling(key, heavy, N, twist="exponential").status == rj.Status.OUT_OF_RANGE
    assert_agrees(
        importance_sampling(key, light, N, twist="exponential"), scipy.stats.gamma(100).sf(220)
    )


def test_gradient_under_a_jump_counts_a_constant_shock(key):
    """With the jump so far beyond the other stage, the probability is the heavy stage's own tail."""
    model = rj.Degradation([Lomax(2.5), Uniform(0, 1)], Constant(1e8))
    slope = jax.jit(jax.grad(lambda m: importance_sampling(key, m, 50_000).log_value))(model)
    truth = jax.grad(lambda m: m.stages[0].logsf(m.shock.value - m.stages[1].mean))(model)
    np.testing.assert_allclose(jax.tree.leaves(slope), jax.tree.leaves(truth), rtol=0.05)


def test_constant_stages_and_impossible_failure(key):
    fixed = rj.Degradation(Constant(2.0), Exponential(1e-30), 3)
    assert_agrees(rj.estimate(key, fixed, max_seconds=None), 6e-30, rtol=1e-12)
    never = crude(key, rj.Degradation(Uniform(0, 1), Constant(3.0), 3), 100)
    assert never.ok and never.value == 0 and never.interval()[1] == 0


def test_a_traced_negative_time_is_flagged(key):
    run = jax.jit(lambda low: crude(key, rj.Degradation(Uniform(low, 1), Constant(1.0), 3), 100))
    assert run(jnp.array(-1.0)).status == rj.Status.INVALID_PARAMETER
