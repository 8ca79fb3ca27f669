import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.core.alias import AliasTable
from rarejax.dist import Exponential, Weibull
from rarejax.system import words
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.logic import probability, random_tree

BRIDGE = rj.Structure.from_cut_sets([["a", "b"], ["d", "e"], ["a", "c", "e"], ["b", "c", "d"]])


def bridge(p):
    return 2 * p**2 + 2 * p**3 - 5 * p**4 + 2 * p**5


def runs(estimator, model, n, count=400, **options):
    return jax.tree.map(
        lambda *x: np.stack(x), *(estimator(key, model, n, **options) for key in keys(count))
    )


def slopes(model):
    gradient = jax.grad(lambda m: rj.system.exact(m).value)(model)
    return [gradient.components[name] for name in model.structure.names]


def test_a_tautology_is_one_with_no_gradient():
    model = rj.System(rj.any_of(rj.all_of("A", "B"), rj.not_("A"), rj.not_("B")), 0.3)
    assert rj.system.exact(model).value == 1 and slopes(model) == [0, 0]


def test_a_component_that_cannot_fail_still_has_a_gradient(key):
    model = rj.System(rj.any_of("A", "B"), {"A": 0, "B": 0.1})
    np.testing.assert_allclose([rj.system.exact(model).value, *slopes(model)], [0.1, 0.9, 1])
    for estimator in (rj.system.crude, rj.system.coverage):
        gradient = jax.grad(lambda m, f=estimator: f(key, m, 100_000).value)(model)
        np.testing.assert_allclose(list(gradient.components.values()), [0.9, 1], atol=0.01)


def test_tails_keep_their_digits():
    np.testing.assert_allclose(
        rj.system.exact(rj.System(rj.series("A"), Exponential(1e-17), 1)).value, 1e-17
    )
    np.testing.assert_allclose(
        rj.system.exact(rj.System(BRIDGE, 1e-9)).value, 2.000000002e-18, rtol=1e-12
    )
    survives = rj.System(rj.not_(rj.any_of("A", "B")), Exponential(1.0), time=50)
    np.testing.assert_allclose(rj.system.exact(survives).value, np.exp(-100), rtol=1e-12)


def test_float32_neither_invents_hits_nor_hides_underflow(key):
    with jax.enable_x64(False):
        result = rj.system.crude(key, rj.System(rj.series("A"), 1e-10), 10**8)
        small, tiny = (rj.system.exact(rj.System(BRIDGE, p)) for p in (1e-25, 1e-50))
    assert result.value * 1e8 < 2.5 and small.status == tiny.status == rj.Status.PRECISION
    assert rj.estimate(key, rj.System(BRIDGE, 1e-50)).value == pytest.approx(
        2e-100, rel=1e-12, abs=0
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("p", [[0, 1e-5, 1e-3, 0.01], [0.004, 0.3, 0.5, 0.77, 0.9999, 1]])
def test_bit_sliced_draws_have_the_right_frequencies(p, x64, key):
    p, trials = np.array(p), 2**20
    with jax.enable_x64(x64):
        size = trials // words.width()
        plain = jax.jit(lambda p: words.unpack(words.bernoulli(key, p, 1 - p, size)))(p.copy())
        dagger = jax.jit(
            lambda p: words.unpack(words.dagger(key, p, 1 - p, 1024, size // 1024, 1000))
        )(p.copy())
    for draws in (
        np.asarray(plain),
        np.asarray(dagger).reshape(len(p), -1, 1024)[..., :1000].reshape(len(p), -1),
    ):
        for part in (draws, draws[:, ::8], draws[:, -1000:]):
            low, high = st.binom.interval(1 - 1e-6, part.shape[1], p)
            assert np.all((low <= part.sum(1)) & (part.sum(1) <= high))


def test_alias_table_is_exact():
    weights = np.random.default_rng(0).lognormal(0, 4, 500) * (np.arange(500) % 7 > 0)
    keep, alias = map(np.asarray, AliasTable.of(jnp.asarray(weights)))
    np.testing.assert_allclose(
        (keep + np.bincount(alias, 1 - keep, 500)) / 500, weights / weights.sum(), atol=1e-13
    )


def test_bound_has_the_papers_variance():
    result = runs(
        rj.system.bound,
        rj.System(BRIDGE, 0.2),
        200,
        1000,
        cut_sets=[["a", "b"]],
        path_sets=[["a", "d"]],
    )
    lower, upper = 0.04, 0.36
    np.testing.assert_allclose([result.details.lower[0], result.details.upper[0]], [lower, upper])
    np.testing.assert_allclose(
        result.value.var(), (upper - bridge(0.2)) * (bridge(0.2) - lower) / 200, rtol=0.2
    )


def test_dagger_and_less_information_beat_crude():
    model = rj.System(BRIDGE, Exponential(-np.log(0.8)), time=1)
    crude = bridge(0.2) * (1 - bridge(0.2)) / 5000
    assert runs(rj.system.dagger, model, 5000, 1000).value.var() < 0.9 * crude
    assert runs(rj.system.less_information, model, 5000, 60).value.var() < 0.5 * crude


@pytest.mark.parametrize("terms", [1, 2])
def test_coverage_improves_as_components_do(terms):
    spreads = []
    for p in (0.3, 0.03, 0.003):
        result = runs(rj.system.coverage, rj.System(BRIDGE, p), 2000, 60, terms=terms)
        assert_covers(*result.interval(), bridge(p))
        spreads.append(result.value.std() / bridge(p))
    assert spreads[0] > 2 * spreads[1] > 4 * spreads[2]


def test_a_truncated_list_says_so_and_bounds_what_is_missing(key):
    model = rj.System(BRIDGE, 0.01)
    result = rj.estimate(key, model, method="coverage", max_order=2, rtol=0.05)
    assert result.ok and result.details.truncated and result.details.missing == pytest.approx(2e-6)
    assert result.value < bridge(0.01) < result.interval()[1]
    assert (
        rj.estimate(key, model, method="coverage", max_order=2, rtol=1e-3).status
        == rj.Status.TRUNCATED
    )
    slope = jax.grad(lambda m: rj.system.coverage(key, m, 100, max_order=2).value)(model)
    assert np.isnan(slope.components["c"])


def test_a_sample_without_the_orders_that_matter_is_not_trusted(key):
    model = rj.System(rj.any_of(rj.at_least(3, range(60)), rj.all_of(60, 61)), 1e-9)
    exact = rj.estimate(key, model).value
    assert_covers(*runs(rj.system.sequential_destruction, model, 100, 40).interval(), exact)


def test_less_information_gives_a_curve_with_hundreds_of_components(key):
    times = np.array([0.0, 1e-3, 0.2, 0.5, 0.7, 50.0])
    model = rj.System(rj.at_least(120, range(300)), Exponential(1.0))
    result = rj.system.less_information(key, model, 32, times=times)
    np.testing.assert_allclose(result.value, st.binom.sf(119, 300, -np.expm1(-times)), rtol=1e-6)


def test_curves_from_the_driver(key):
    model, times = rj.System(BRIDGE, Weibull(2.0, 10.0)), [0.01, 1.0, 5.0]
    for method in ("auto", "sampling"):
        result = rj.estimate(key, model, method=method, times=times)
        assert_agrees(result, bridge(-np.expm1(-((np.array(times) / 10) ** 2))), rtol=1e-12)


def test_splitting_finds_a_dominant_cut_set_that_its_population_loses(key):
    model = rj.System(rj.any_of(rj.at_least(20, range(40)), 40), [1e-3] * 40 + [1e-40])
    assert_agrees(rj.system.splitting(key, model, 65536), 1e-40 + st.binom.sf(19, 40, 1e-3))


def test_splitting_is_calibrated_with_many_competing_modes():
    groups = [rj.at_least(k, range(30 * i, 30 * i + 30)) for i, k in enumerate([3, 6, 12])]
    p = np.repeat([1e-8, 2.5e-5, 1e-3], 30)
    exact = sum(st.binom.sf(k - 1, 30, p[30 * i]) for i, k in enumerate([3, 6, 12]))
    result = runs(rj.system.splitting, rj.System(rj.any_of(groups), p), 16384, 60)
    assert np.all(result.ok) and np.all(result.details.known < 0.2 * exact)
    assert_unbiased(result.value, exact)
    assert_covers(*result.interval(), exact)


@pytest.mark.parametrize("seed", range(4))
def test_sampling_on_random_trees(seed, key):
    structure, table = random_tree(seed + 20, n=12, gates=14, coherent=seed < 2)
    p = 10 ** np.random.default_rng(seed).uniform(-10, -1, 12)
    result = rj.estimate(key, rj.System(structure, p), method="sampling", max_seconds=None)
    assert result.method != "exact"
    assert_agrees(result, probability(table, p))


def test_automatic_bounds_on_a_network(key):
    model = rj.System(rj.Structure.from_graph(nx.grid_2d_graph(5, 5), [(0, 0), (4, 4)]), 1e-3)
    result = rj.system.bound(key, model, 2000)
    assert_agrees(result, 2.0040030120260434e-06)
    assert result.rel_error < 0.01


@pytest.mark.parametrize(
    ("estimator", "structure", "law", "options", "message"),
    [
        (rj.system.coverage, rj.xor("a", "b"), 0.1, {}, "coherent.*splitting"),
        (rj.system.bound, rj.xor("a", "b"), 0.1, {}, "coherent.*splitting"),
        (rj.system.sequential_destruction, rj.xor("a", "b"), 0.1, {}, "coherent.*splitting"),
        (
            rj.system.less_information,
            BRIDGE,
            Weibull(2, 1),
            {},
            "exponential.*sequential_destruction",
        ),
        (rj.system.less_information, BRIDGE, 0.1, {}, "exponential.*sequential_destruction"),
        (
            rj.system.bound,
            BRIDGE,
            0.1,
            {"cut_sets": [["a", "c"]], "path_sets": []},
            "not a cut set",
        ),
        (rj.system.coverage, BRIDGE, 0.1, {"terms": 3}, "terms must be"),
    ],
)
def test_a_method_names_what_it_needs(estimator, structure, law, options, message, key):
    with pytest.raises(rj.ModelError, match=message):
        estimator(key, rj.System(structure, law, time=1), 100, **options)


def test_importance_measures(key):
    result = rj.importance(key, rj.System(rj.any_of(rj.all_of("A", "B"), "C"), [0.1, 0.2, 0.3]))
    got = [
        result.estimate.value,
        result.fussell_vesely["A"],
        result.diagnostic["A"],
        result.criticality["A"],
    ]
    np.testing.assert_allclose(got, [0.314, 0.063694, 0.140127, 0.044586], rtol=1e-5)
    got = [
        result.birnbaum["A"],
        result.risk_achievement_worth["A"],
        result.risk_reduction_worth["A"],
    ]
    np.testing.assert_allclose(got, [0.14, 0.44 / 0.314, 0.314 / 0.3])
    assert result.rows()[0][0] == "C" and result.std_error.birnbaum["A"] == 0


def test_risk_reduction_worth_does_not_cancel(key):
    everywhere = rj.importance(
        key, rj.System(rj.all_of("A", rj.any_of("B", "C")), [0.013, 0.7, 0.11])
    )
    assert everywhere.risk_reduction_worth["A"] == np.inf
    dominant = rj.importance(key, rj.System(rj.any_of("A", "B"), [0.1, 1e-30]))
    assert dominant.risk_reduction_worth["A"] == pytest.approx(1e29)


def test_sampled_importance_agrees_with_exact(key):
    model = rj.System(rj.at_least(4, range(24)), np.geomspace(1e-6, 1e-3, 24))
    exact, sampled = (
        rj.importance(key, model),
        rj.importance(key, model, method="splitting", rtol=0.05, max_seconds=None),
    )
    for name in (20, 23):
        for measure in ("birnbaum", "criticality", "risk_achievement_worth"):
            gap = getattr(sampled, measure)[name] - getattr(exact, measure)[name]
            assert abs(gap) < 4.5 * getattr(sampled.std_error, measure)[name]
        # In a voting gate, a component is in a failed cut set whenever it and the system have
        # failed.
        assert (
            abs(exact.fussell_vesely[name] - exact.diagnostic[name])
            < 4.5 * exact.std_error.fussell_vesely[name]
        )
