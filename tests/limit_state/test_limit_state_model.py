import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Constant, Exponential, Gumbel, LogNormal, Normal, Uniform, Weibull
from rarejax.limit_state import (
    crude,
    from_kendall,
    from_pearson,
    from_spearman,
    tail_fit_outputs,
    union,
)
from rarejax.limit_state.host import opened
from rarejax.limit_state.space import physical, with_slope
from tests.checks import assert_agrees, assert_covers

TWO = [Normal(0.0, 1.0)] * 2


def first(x):
    return x[0]


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3), st.floats(-0.45, 0.9))
def test_the_map_to_normal_space_keeps_both_tails(u, rho):
    correlation = np.where(np.eye(3), 1.0, rho)
    model = rj.LimitState(
        first, [Gumbel(1.0, 2.0), Weibull(1.5, 3.0), Exponential(2.0)], correlation
    )
    np.testing.assert_allclose(model.to_normal(model.from_normal(u)), u, atol=1e-7)


LAWS = [
    *(
        Normal(1.0, 2.0),
        LogNormal(0.5, 2.0),
        Uniform(-1.0, 3.0),
        Constant(2.0),
        Exponential(3.0),
        Weibull(0.7, 2.0),
    ),
    *(
        Gumbel(1.0, 2.0),
        rj.dist.Frechet(3.0),
        rj.dist.Lomax(9.0),
        rj.dist.Gamma(4.5, 2.0),
        rj.dist.Beta(2.0, 30.0),
    ),
    *(
        rj.dist.Truncated(Normal(0.0, 1.0), 2.0),
        rj.dist.Negated(rj.dist.Shifted(Weibull(2.0), 1.0)),
    ),
]


@pytest.mark.parametrize("reach", [8.0, 37.0])
def test_the_host_maps_and_differentiates_every_law_as_jax_does(reach):
    """The far points are beyond SciPy's functions, so the laws fall back on their own iterations."""
    model = rj.LimitState(lambda x: jnp.arcsinh(x).sum(), LAWS * 2)
    u = np.random.default_rng(0).uniform(-reach, reach, (2 * len(LAWS), 26))
    with np.errstate(all="ignore"):
        host = opened(model, {})
        found = host.to_physical(u), *with_slope(host, u, np.ones(26, bool))[:2]
    traced = model.traced()
    expected = jax.jit(
        lambda u: (physical(traced, u), *with_slope(traced, u, jnp.ones(26, bool))[:2])
    )(u)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)


def test_many_inputs_keep_their_order():
    laws = {f"x{40 - i}": Exponential(i + 1.0) if i % 3 else Normal(i, 1.0) for i in range(40)}
    model = rj.LimitState(first, laws)
    assert list(model.inputs) == list(laws) and model.inputs["x39"].rate == 2
    medians = [np.log(2) / (i + 1) if i % 3 else i for i in range(40)]
    np.testing.assert_allclose(model.from_normal(np.zeros(40)), medians)


@settings(max_examples=10)
@given(st.floats(-0.9, 0.95), st.floats(0.1, 1.0))
def test_pearson_correlation_of_lognormals(rho, sigma):
    pearson = np.expm1(rho * sigma) / np.sqrt(np.expm1(1) * np.expm1(sigma**2))
    assert from_pearson(pearson, [LogNormal(0, 1), LogNormal(2, sigma)])[0, 1] == pytest.approx(
        rho, abs=1e-8
    )


def test_rank_correlations():
    np.testing.assert_allclose(
        from_spearman(0.6), from_pearson(0.6, [Uniform(0, 1)] * 2), atol=1e-6
    )
    z = np.random.default_rng(0).multivariate_normal([0, 0], from_kendall(-0.4), 20_000)
    assert scipy.stats.kendalltau(*z.T).statistic == pytest.approx(-0.4, abs=0.02)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: rj.LimitState(3.0, TWO), "must be a function"),
        (lambda _: rj.LimitState(first, []), "one or more laws"),
        (lambda _: rj.LimitState(first, TWO, np.eye(3)), r"shape \(2, 2\)"),
        (lambda _: rj.LimitState(first, TWO, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda _: rj.LimitState(first, TWO, 1.0), "positive definite"),
        (lambda _: rj.LimitState.exceedance(first, TWO, np.nan), "threshold"),
        (lambda _: from_pearson(0.5, [Normal(0, 1), Constant(1)]), "variance is 0"),
        (
            lambda _: union(rj.LimitState(first, TWO), rj.LimitState(first, TWO, 0.5)),
            "different inputs",
        ),
        (lambda key: crude(key, rj.LimitState(lambda x: x[0] < 0, TWO), 10), "not True or False"),
        (lambda key: crude(key, rj.LimitState(lambda x: x, TWO), 10), "one real number"),
        (lambda key: crude(key, rj.LimitState(lambda x: x[2], TWO), 10), r"reads x\[2\]"),
        (lambda key: crude(key, rj.LimitState(lambda x: float(x[0]), TWO), 10), "rarejax.estimate"),
        (lambda key: rj.limit_state.subset(key, rj.LimitState(first, TWO), 100, p0=2.0), "p0"),
        (lambda key: rj.limit_state.threshold(key, rj.LimitState(first, TWO), 1.5), "probability"),
        (lambda _: tail_fit_outputs(np.arange(50.0), 60.0), "needs 20 outputs"),
    ],
)
def test_mistakes_are_named(mistake, message, key):
    with pytest.raises(rj.ModelError, match=message):
        mistake(key)


@pytest.mark.parametrize("order", [("pure", "driver"), ("driver", "pure")], ids="-".join)
def test_a_closed_over_numpy_array_serves_both_precisions(order, key):
    weights = np.array([0.6, 0.8])
    model = rj.LimitState(lambda x: 1 - jnp.dot(weights, x), TWO)
    with jax.enable_x64(False):
        runs = {
            "pure": lambda: crude(key, model, 4000),
            "driver": lambda: rj.estimate(key, model, method="crude"),
        }
        results = {name: runs[name]() for name in order}
    assert results["pure"].value.dtype == np.float32 and results["driver"].value.dtype == np.float64
    for result in results.values():
        assert_agrees(result, scipy.stats.norm.sf(1))


def test_tail_fit_of_observed_outputs():
    law = scipy.stats.genpareto(0.2)
    outputs = law.rvs((100, 20_000), random_state=0)
    results = [tail_fit_outputs(row, law.isf(1e-5), fraction=0.1) for row in outputs]
    assert all(result.ok and result.approximate for result in results)
    assert_covers(*np.transpose([result.interval() for result in results]), 1e-5, 0.92)
    assert np.mean([result.details.shape for result in results]) == pytest.approx(0.2, abs=0.015)
    assert not tail_fit_outputs(np.linspace(0, 1, 20_000), 2.0, fraction=0.1).ok
