import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import rarejax as rj
from rarejax import dist
from tests.checks import assert_unbiased

FROZEN = {
    "exponential": st.expon(scale=30.0),
    "weibull": st.weibull_min(0.6, scale=7.0),
    "weibull3": st.weibull_min(2.5, loc=1.0, scale=7.0),
    "gamma": st.gamma(2.5, scale=3.0),
    "erlang": st.erlang(3, scale=0.5),
    "normal": st.norm(2.0, 3.0),
    "lognormal": st.lognorm(0.7, scale=5.0),
    "gumbel": st.gumbel_r(1.0, 2.0),
    "gumbel_min": st.gumbel_l(1.0, 2.0),
    "frechet": st.invweibull(4.5, scale=2.0),
    "uniform": st.uniform(1.0, 4.0),
    "beta": st.beta(2.0, 3.5, loc=1.0, scale=2.0),
    "pareto": st.pareto(3.5, scale=2.0),
    "lomax": st.lomax(4.5, scale=2.0),
    "truncated": st.truncnorm(-1.0, 2.0, loc=1.0, scale=2.0),
    "far_truncated": st.truncnorm(30.0, np.inf),
}
each_law = pytest.mark.parametrize("frozen", FROZEN.values(), ids=FROZEN)
P = np.array([1e-4, 0.02, 0.3, 0.5, 0.8, 0.999])


@jax.jit
def everything(law, x, p):
    values = law.logpdf(x), law.logcdf(x), law.logsf(x), law.ppf(p), law.isf(p), law.mean, law.std
    return (*values, law.to_normal(x), law.from_normal(st.norm.ppf(P)))


@each_law
def test_agrees_with_scipy(frozen):
    x = frozen.ppf(P)
    expected = [
        frozen.logpdf(x),
        frozen.logcdf(x),
        frozen.logsf(x),
        x,
        frozen.isf(P),
        frozen.mean(),
    ]
    expected += [frozen.std(), st.norm.ppf(P), x]
    for got, want in zip(everything(dist.from_scipy(frozen), x, P), expected, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
@each_law
def test_gradients_match_differences_and_are_never_nan(frozen):
    law, x = dist.from_scipy(frozen), frozen.ppf(P[1:5])
    edges = np.array([-np.inf, -1e9, 1e9, np.inf])

    def total(law):
        inside = law.logpdf(x) + law.logcdf(x) + 2 * law.logsf(x) + law.isf(P[1:5])
        return jnp.sum(inside) + jnp.sum(law.cdf(edges[[0, 3]]))

    run = jax.jit(jax.value_and_grad(total))
    leaves, tree = jax.tree.flatten(law)
    for i, slope in enumerate(jax.tree.leaves(run(law)[1])):
        moved = [
            [np.asarray(v + h * (j == i)) for j, v in enumerate(leaves)] for h in (1e-7, -1e-7)
        ]
        up, down = (run(tree.unflatten(m))[0] for m in moved)
        np.testing.assert_allclose(slope, (up - down) / 2e-7, rtol=1e-4, atol=1e-4)


@each_law
def test_samples_follow_the_law(frozen, key):
    draws = jax.jit(lambda law: law.sample(key, (20_000,)))(dist.from_scipy(frozen))
    assert st.kstest(np.asarray(draws), frozen.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "name", ["exponential", "weibull", "gamma", "normal", "lognormal", "gumbel", "frechet"]
)
def test_inverses_hold_far_out_in_both_tails(name):
    law, logs = dist.from_scipy(FROZEN[name]), -np.array([1e-30, 1e-5, 1.0, 50.0, 300.0])
    lower, upper = jax.jit(lambda d: (d.logcdf(d.ilogcdf(logs)), d.logsf(d.ilogsf(logs))))(law)
    np.testing.assert_allclose([lower, upper], [logs, logs], rtol=1e-10)


def test_user_cases():
    np.testing.assert_allclose(dist.Normal(0, 1).isf(1e-20), 9.26234009, rtol=1e-9)
    np.testing.assert_allclose(dist.Normal(0, 1).logsf(40), -804.60844201, rtol=1e-10)
    np.testing.assert_allclose(dist.Gamma(2).logsf(800), -793.31413905, rtol=1e-10)
    np.testing.assert_allclose(dist.Gamma(2.5).isf(1e-20), 51.71448862, rtol=1e-9)
    with pytest.raises(rj.ModelError, match="std"):
        dist.Gumbel.from_moments(-1, -0.1)


def test_normal_tails_against_scipy():
    x = np.concatenate([-np.geomspace(1e-3, 1e5, 300), np.linspace(0, 37, 100)])
    law = dist.Normal()
    np.testing.assert_allclose(law.logcdf(x), st.norm.logcdf(x), rtol=1e-12)
    np.testing.assert_allclose(law.ilogcdf(st.norm.logcdf(x)), x, rtol=1e-11, atol=1e-15)


@jax.jit
def tails_and_back(law, log_tail):
    low, high = law.ilogcdf(log_tail), law.ilogsf(log_tail)
    return low, high, law.logcdf(low), law.logsf(high)


@given(some.floats(-1.3, 4), some.floats(-1, 1.5))
def test_gamma_against_mpmath(log10_shape, log10_depth):
    a, log_tail = 10**log10_shape, -(10**log10_depth)
    low, high, *back = map(float, tails_and_back(dist.Gamma(a), log_tail))
    with mpmath.workdps(40):
        true = [
            mpmath.gammainc(a, 0, low, regularized=True),
            mpmath.gammainc(a, high, regularized=True),
        ]
    np.testing.assert_allclose([float(mpmath.log(t)) for t in true] + back, log_tail, rtol=1e-9)


@given(some.floats(-0.7, 3), some.floats(-0.7, 3), some.floats(0, 2))
def test_beta_against_scipy(log10_a, log10_b, log10_depth):
    a, b, log_tail = 10**log10_a, 10**log10_b, -(10**log10_depth)
    low, _, back, _ = map(float, tails_and_back(dist.Beta(a, b), log_tail))
    np.testing.assert_allclose([st.beta(a, b).logcdf(low), back], log_tail, rtol=1e-8)


def test_second_derivative_of_the_map_from_normal_space():
    slope = jax.jit(jax.grad(dist.Gamma(2.5).from_normal))
    np.testing.assert_allclose(
        jax.grad(slope)(3.0), (slope(3.0 + 1e-5) - slope(3.0 - 1e-5)) / 2e-5, rtol=1e-6
    )


def test_gamma_draws_move_with_the_shape(key):
    slopes = jax.jacfwd(lambda a: dist.Gamma(a, 2.0).sample(key, (5000,)))(0.7)
    assert_unbiased(slopes, 2.0)


@pytest.mark.parametrize(
    "kind",
    [
        "Weibull",
        "Gamma",
        "Normal",
        "LogNormal",
        "Gumbel",
        "Frechet",
        "Uniform",
        "Beta",
        "Pareto",
        "Lomax",
    ],
)
def test_from_moments(kind):
    mean, std = 0.3, 0.4 if kind == "Lomax" else 0.1
    build = getattr(dist, kind).from_moments
    np.testing.assert_allclose(
        [build(mean, std).mean, build(mean, std).std], [mean, std], rtol=1e-9
    )
    np.testing.assert_allclose(jax.jit(jax.grad(lambda s: build(mean, s).std))(std), 1.0, rtol=1e-6)


def test_constant():
    law = dist.Constant(2.0)
    np.testing.assert_array_equal(law.cdf([1.0, 2.0, 3.0]), [0, 1, 1])
    np.testing.assert_array_equal(law.from_normal([-9.0, 0.0, 9.0]), 2.0)


def test_float32_keeps_the_tails():
    with jax.enable_x64(False):
        got = [dist.Normal().isf(1e-60), dist.Gamma(2).logsf(800), dist.Weibull(3, 1).logcdf(1e-20)]
        assert not dist.Exponential(1e-60).valid()
    np.testing.assert_allclose(
        got, [st.norm.isf(1e-60), -793.31413905, 3 * np.log(1e-20)], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dist.Exponential(0), "rate must be positive"),
        (lambda: dist.Weibull([1, np.nan], 1), "shape must be positive"),
        (lambda: dist.Weibull([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: dist.Normal("1", 1), "must be a number"),
        (lambda: dist.Uniform(2, 1), "high - low"),
        (lambda: dist.Erlang(2.5, 1), "whole number"),
        (lambda: dist.Truncated(dist.Exponential(1), -2, -1), "some of the law"),
        (lambda: dist.Lomax.from_moments(1, 0.5), "above 1"),
        (lambda: dist.from_scipy(st.cauchy()), "no counterpart"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rj.ModelError, match=message):
        build()
