import math

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Constant, Exponential, Lomax, Normal, Weibull
from rarejax.lifetime import crude, exact, mlmc, survival_signature
from rarejax.structure.set_kernel import SetKernel
from rarejax.structure.structure import analysis_of
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.contract.cases.system import CUTS
from tests.problems.lifetime import ROWS, model_of

PAIR = rj.System(rj.Structure.from_cut_sets([["a", "b"]]), Exponential([1.0, 2.0]))


@pytest.fixture(scope="module")
def listed():
    """Three thousand sets with no pattern."""
    rng = np.random.default_rng(0)
    sets = [rng.choice(18, rng.integers(5, 12), replace=False) for _ in range(3000)]
    return rj.System(
        rj.Structure.from_cut_sets(sets), Weibull(rng.uniform(0.7, 3, 18), rng.uniform(2, 10, 18))
    )


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([7, 300]), st.booleans())
def test_the_kernel_with_ties_and_many_components(seed, n, paths):
    rng = np.random.default_rng(seed)
    sets = [range(n), *(rng.choice(n, rng.integers(1, 8), replace=False) for _ in range(39))]
    form = analysis_of(
        (rj.Structure.from_path_sets if paths else rj.Structure.from_cut_sets)(sets)
    ).form
    times = rng.integers(0, rng.choice([4, 10**6]), (n, 16)).astype(float)
    found = jax.jit(SetKernel.lifetimes)(
        SetKernel.of(form, [np.arange(9), np.arange(9, 40)]), times, 1, 2
    )
    inner, outer = (np.min, np.max) if paths else (np.max, np.min)
    each = np.array([inner(times[list(members)], 0) for members in sets])
    np.testing.assert_array_equal(found, [outer(each[:9], 0), outer(each, 0)])


def test_exact_expectations_with_jumps_and_tails():
    def f(t):
        return jnp.array([t**2, t < 1e-9, t > 100, -jnp.cos(t)])

    tail = np.exp(-100) + np.exp(-200)
    truths = 2 + 2 / 4 - 2 / 9, np.expm1(-1e-9) * np.expm1(-2e-9), tail, -(1 / 2 + 4 / 5 - 9 / 10)
    assert_agrees(exact(PAIR, f=f), np.array(truths), rtol=1e-9)


def test_exact_quantiles_and_their_gradient():
    model = rj.System(rj.series("a", "b"), Exponential([1.0, 3.0]))
    levels = np.array([1e-20, 0.5, 1 - 1e-12])
    slopes, result = jax.jacrev(
        lambda m: (lambda r: (r.value, r))(exact(m, quantiles=levels)), has_aux=True
    )(model)
    np.testing.assert_allclose(result.value, -np.log1p(-levels) / 4, rtol=1e-10)
    np.testing.assert_allclose(slopes.components["a"].rate, -result.value / 4, rtol=1e-8)


def test_constant_and_negative_lifetimes(key):
    model = rj.System(rj.series("a", "b"), {"a": Constant(1.0), "b": Normal(0.0, 1.0)})
    truth = (1 - np.exp(-0.5)) / math.sqrt(2 * math.pi) + math.erfc(0.5**0.5) / 2
    slope, result = jax.grad(lambda m: (lambda r: (r.value, r))(exact(m)), has_aux=True)(model)
    assert_agrees(result, truth, rtol=1e-9)
    assert np.isnan(slope.components["a"].value)
    assert slope.components["b"].mean == pytest.approx(math.erf(0.5**0.5) / 2, rel=1e-6)
    assert_agrees(crude(key, model, 10_000), truth)


def test_infinite_means_and_variances_are_a_status(key):
    structure = rj.Structure.from_cut_sets([["a", "b"], ["a", "c"]])
    for index, solved, sampled in (
        (1.0, "infinite", "infinite"),
        (1.5, "ok", "infinite"),
        (2.5, "ok", "ok"),
    ):
        model = rj.System(structure, Lomax([index, 1.8, 1.8]))
        assert (str(exact(model).status), str(crude(key, model, 10_000).status)) == (
            solved,
            sampled,
        )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            rj.System(rj.series("a", "b"), {"a": 0.1, "b": Exponential(1.0)}),
            {},
            "plain probability, for 'a'",
        ),
        (rj.System(rj.xor("a", "b"), Exponential(1.0)), {}, "coherent"),
        (rj.System(rj.all_of("a", False), Exponential(1.0)), {}, "never fails"),
        (PAIR, {"f": jnp.sqrt, "times": [1.0]}, "only one of"),
        (PAIR, {"quantiles": 50}, "between 0 and 1"),
        (PAIR, {"f": lambda t: 1 if t > 1 else 0}, "jnp.where"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "mlmc"])
def test_mistakes_are_named(key, model, options, message, method):
    with pytest.raises(rj.ModelError, match=message):
        rj.estimate(key, model, measure="mttf", method=method, **options)


def test_the_sources_levels(listed):
    sizes = mlmc.prepare(listed, selection="source").sizes
    assert sizes.tolist() == [math.ceil(2999 / 2 ** (9 - level) + 1) for level in range(10)]


def test_the_adaptive_driver_covers(listed):
    truth = exact(listed).value
    runs = [
        rj.estimate(key, listed, method="mlmc", rtol=0.01, max_seconds=None) for key in keys(100)
    ]
    assert all(run.ok for run in runs)
    assert_unbiased([run.value for run in runs], truth)
    assert_covers(*np.transpose([run.interval() for run in runs]), truth)
    details = runs[0].details
    assert details.mean.sum() == pytest.approx(runs[0].value) and details.size.max() == 3000
    assert np.all(details.mean[1:] <= 0) and details.cost.sum() < 3000 * details.samples.sum() / 2
    rj.plot.mlmc_levels(runs[0], ax=pytest.importorskip("matplotlib.figure").Figure().subplots())


def test_a_level_that_shows_no_variance_still_counts(listed):
    runs = jax.jit(lambda ks: jax.lax.map(lambda key: mlmc(key, listed, [20_000, 8, 2]), ks))(
        keys(60)
    )
    assert np.mean(runs.details.variance[:, -1] == 0) > 0.3
    assert_covers(*runs.interval(), exact(listed).value)


def test_quantiles_by_mlmc(listed, key):
    levels = [0.02, 0.5, 0.9]
    result = rj.sensitivity(
        key, listed, method="mlmc", quantiles=levels, rtol=0.01, max_seconds=None
    )
    truth = rj.estimate(key, listed, quantiles=levels).value
    assert_agrees(result.estimate, truth)
    # Scaling every lifetime scales the quantiles.
    np.testing.assert_allclose(jax.tree.leaves(result.elasticity)[1].sum(-1), 1.0, atol=0.2)


def test_gradient_errors_cover():
    truth = -1 / np.array([1.0, 4.0]) + 1 / 9
    runs = [
        rj.sensitivity(key, PAIR, method="crude", measure="mttf", rtol=None, max_evals=5000)
        for key in keys(60)
    ]
    slope, error = (
        np.array([jax.tree.leaves(getattr(r, name))[0] for r in runs])
        for name in ("gradient", "std_error")
    )
    assert_covers(slope - 1.96 * error, slope + 1.96 * error, truth)


def test_graphs_and_path_sets(key):
    ring = rj.Structure.from_graph(nx.cycle_graph(4), [0, 2])
    for structure in (ring, rj.Structure.from_path_sets([[0, 1], [2, 3]])):
        assert_agrees(mlmc(key, rj.System(structure, Exponential(1.0)), 20_000), 0.75)


def test_the_bridges_signature_under_any_renaming(key):
    for names in ("abcde", "ecadb"):
        renamed = [[names["abcde".index(name)] for name in cut] for cut in CUTS[::-1]]
        result = survival_signature(
            key, rj.System(rj.Structure.from_cut_sets(sorted(renamed)), 1e-9), 2
        )
        np.testing.assert_allclose(result.details.signature, [0, 0, 0.2, 0.8, 1, 1], atol=1e-15)
        assert result.ok and result.value == pytest.approx(2.000000002e-18, rel=1e-12, abs=0)


def test_signatures_of_several_types(key):
    grid = rj.Structure.from_graph(nx.grid_2d_graph(3, 3), [(0, 0), (2, 2)])
    model = rj.System(grid, Exponential([1.0, 2.0, 2.0] * 4))
    counted, sampled = (
        survival_signature(key, model, 4000, sampled=flag) for flag in (False, True)
    )
    assert counted.details.exact and counted.details.signature.shape == (5, 9)
    np.testing.assert_allclose(sampled.details.signature, counted.details.signature, atol=0.04)
    assert_agrees(sampled, counted.value)
    assert float(counted.value) == pytest.approx(float(exact(model).value), rel=1e-9)


@pytest.mark.parametrize("name", [name for name in ROWS if name == "grown-20"])
def test_reference_systems(name, key):
    row, model = ROWS[name], model_of(name)
    assert_agrees(rj.estimate(key, model, measure="mttf"), row["mean"], rtol=1e-9)
    assert_agrees(
        rj.estimate(key, model, measure="mttf", method="mlmc", rtol=0.002, max_seconds=None),
        row["mean"],
    )
