import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import rarejax as rj
from rarejax.core import elementary, gradients, random
from rarejax.core.blocks import stream
from rarejax.core.estimate import from_summary, from_value
from rarejax.core.host import memoized
from rarejax.core.moments import Moments
from rarejax.core.named import Named
from rarejax.core.summary import Mean, Ratio
from tests.checks import assert_covers


def binomial(hits, n):
    return from_summary("crude", Mean(Moments.of_hits(hits, n), low=0.0, high=1.0), n)


@given(some.integers(0, 99), some.integers(0, 60), some.sampled_from([1.0, 1e-200, 1e200]))
def test_merging_moments_equals_one_pass(seed, cut, scale):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 3, 60) * (rng.random(60) < 0.3) * scale
    first = np.arange(60) < cut
    merged, whole = Moments.of(x, first).merge(Moments.of(x, ~first)), Moments.of(x)
    for name in ("count", "hits", "value", "error", "skew"):
        np.testing.assert_allclose(getattr(merged, name), getattr(whole, name), rtol=1e-9)
    np.testing.assert_allclose(
        whole.error * np.exp(whole.log_scale) / scale, st.sem(x / scale), rtol=1e-9
    )


def test_merging_ratios_equals_one_pass():
    y = np.random.default_rng(0).exponential(size=500)
    x, first = y * y * 1e-150, np.arange(500) < 123
    merged = from_summary("", Ratio.of(x, y, first).merge(Ratio.of(x, y, ~first)), 0)
    ratio = np.sum(y * y) / y.sum()
    np.testing.assert_allclose(merged.value * 1e150, ratio)
    np.testing.assert_allclose(merged.std_error * 1e150, st.sem(y * y - ratio * y) / y.mean())


def test_no_hits_is_a_one_sided_bound():
    result = binomial(0, 10_000)
    assert result.status == rj.Status.NO_HITS and not result.ok and result.std_error > 0
    np.testing.assert_allclose(result.interval(), [0, 3.0e-4], rtol=2e-3)


@pytest.mark.parametrize("expected_hits", [0.5, 2, 5, 20, 300])
def test_few_hits_are_covered(expected_hits):
    n, hits = 10**6, np.arange(600.0)
    low, high = binomial(hits, n).interval()
    covered = (low <= expected_hits / n) & (expected_hits / n <= high)
    assert 0.945 <= st.poisson(expected_hits).pmf(hits) @ covered <= 0.995


def test_a_constant_sample_gets_its_interval_from_its_range():
    result = binomial(1000, 1000)
    assert result.ok and result.std_error > 0
    np.testing.assert_allclose(result.interval(), [1 - 3.69e-3, 1], atol=3e-5)


@pytest.mark.parametrize(("law", "n"), [(st.norm(9), 4), (st.expon(), 24), (st.lognorm(1.5), 2000)])
def test_skewed_and_small_samples_are_covered(law, n):
    draws = law.rvs((2000, n), random_state=1)
    low, high = from_summary("", Mean(Moments.of(draws), ceiling=np.inf), n).interval()
    assert_covers(low, high, law.mean(), 0.945)
    assert np.mean((low <= law.mean()) & (law.mean() <= high)) < 0.99


def test_one_dominant_weight_is_a_collapse():
    logs = np.where(np.arange(1000) == 0, -400.0, -420.0)
    assert from_summary("", Mean(Moments.of_logs(logs)), 1000).status == rj.Status.COLLAPSED


def test_float32_holds_tiny_values_in_the_logarithm_and_counts_past_2_to_31():
    with jax.enable_x64(False):
        result = jax.jit(lambda x: from_value("exact", log_value=x, n_evals=10**12 + 1))(-200.0)
    assert result.log_value == -200 and result.n_evals == 10**12 + 1
    assert (
        "1.3839e-87" in repr(result)
        and "\n" not in repr(result)
        and "<table>" in result._repr_html_()
    )


@pytest.mark.parametrize("n", [7, 1000, 1001])
def test_stream_draws_exactly_n(n, key):
    def draw(key, live):
        return Moments.of(random.uniform(key, live.shape), live), live.sum()

    moments, count = stream(draw, key, n, 100, multiple=8)
    assert count == moments.count == n and abs(moments.value - 0.5) < 5 * moments.error


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("name", "law"), [("uniform", st.uniform), ("exponential", st.expon), ("normal", st.norm)]
)
def test_random_numbers(name, law, x64, key):
    with jax.enable_x64(x64):
        draws = np.asarray(jax.jit(getattr(random, name), static_argnums=1)(key, (400_000,)), float)
    assert st.kstest(draws, law.cdf).pvalue > 1e-4
    assert all(abs(np.corrcoef(draws[lag:], draws[:-lag])[0, 1]) < 0.007 for lag in (1, 2, 1024))


def test_logarithms_match_the_c_library():
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 9999), np.linspace(0.5, 2, 9999), [0, np.inf, -2, np.nan]]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)
        both = np.concatenate([x, -x])
        np.testing.assert_allclose(jax.jit(elementary.log1p)(both), np.log1p(both), rtol=7e-16)


def test_gradient_rules():
    assert np.isnan(jax.grad(lambda a, b: gradients.nan_gradient(2 * a, b), 1)(1.0, 1.0))
    assert jax.grad(lambda a, b: gradients.nan_gradient(2 * a, b), (0, 1))(1.0, 1.0)[0] == 2

    def square(x):
        return gradients.with_custom_jacobian(
            lambda x: (x * x, 1), lambda x: ((x * x, 1), 2 * x), x
        )[0]

    assert jax.jit(jax.grad(square))(3.0) == 6 and np.isnan(jax.grad(jax.grad(square))(3.0))
    assert jax.grad(lambda x: elementary.log_sum_exp(x - jnp.full(2, np.inf)))(0.0) == 0


def test_named_keeps_its_order():
    named = jax.jit(lambda m: m)(Named({"z": 1.0, "a": 2.0}))
    assert list(named) == ["z", "a"] and named.get("b") is None


def test_work_is_remembered_by_value_shape_and_precision():
    calls = []

    def total(numbers, label):
        calls.append(label)
        return numbers.sum()

    numbers = np.arange(4.0)
    assert memoized(total, numbers, "a") == memoized(total, numbers.copy(), "a") == 6
    assert len(calls) == 1
    numbers[0] = 1
    assert memoized(total, numbers, "a") == 7
    memoized(total, numbers.reshape(2, 2), "a")
    memoized(total, numbers, "b")
    with jax.enable_x64(not jax.config.jax_enable_x64):
        memoized(total, numbers, "a")
    assert len(calls) == 5
