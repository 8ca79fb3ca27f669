import jax
import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal
from rarejax.core.summary import Mean
from rarejax.driver import workers
from rarejax.driver.stopping import Schedule
from tests.checks import assert_agrees, assert_covers, assert_unbiased

VOTE = rj.at_least(2, "a", "b", "c")


def vote(p):
    return 3 * p**2 - 2 * p**3


def test_stopping_adds_no_bias():
    """With two hits in each block and 20% error, stopping as soon as that is met would be 4% high."""
    rng, values = np.random.default_rng(0), []
    blocks = [
        from_summary("crude", Mean(Moments.of_hits(k, 1000), low=0.0, high=1.0), 1000)
        for k in range(40)
    ]
    for _ in range(600):
        schedule = Schedule(Goal("probability", rtol=0.2))
        while not schedule.finished:
            schedule = schedule.after(blocks[rng.binomial(1000, 2e-3)])
        result = schedule.result()
        assert result.ok and result.rel_error <= 0.2
        values.append([result.value, *result.interval()])
    values, low, high = np.transpose(values)
    assert_unbiased(values, 2e-3)
    assert_covers(low, high, 2e-3)


@pytest.mark.parametrize(("blocks", "drawn"), [(8, 8), (2, 5)])
def test_a_length_fixed_by_the_planner_is_kept_whole_and_extended_if_short(blocks, drawn):
    block = from_summary("crude", Mean(Moments.of_hits(100, 10**6), low=0.0, high=1.0), 10**6)
    schedule = Schedule(Goal("probability", rtol=0.048), target=blocks, piloting=False)
    while not schedule.finished:
        schedule = schedule.after(block)
    result = schedule.result()
    assert result.ok and result.n_evals == drawn * 10**6
    assert result.rel_error == pytest.approx((100 * drawn) ** -0.5, rel=1e-3)


def test_the_answer_is_the_same_on_any_number_of_cores(key, monkeypatch):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(workers, "core_count", lambda cores=cores: cores)
        results.append(
            rj.estimate(key, rj.System(VOTE, 1e-3), method="crude", rtol=0.05, max_seconds=None)
        )
    assert results[0].value == results[1].value and results[0].n_evals == results[1].n_evals
    assert isinstance(results[0].value, np.floating | np.ndarray) and results[0].rel_error <= 0.05
    assert_agrees(results[0], vote(1e-3))


def test_budgets(key):
    model = rj.System(VOTE, 0.01)
    spent = rj.estimate(key, model, method="crude", rtol=None, max_evals=1e6)
    short = rj.estimate(key, model, method="crude", max_evals=1e6)
    assert (
        spent.ok
        and spent.n_evals == short.n_evals == 10**6
        and short.status == rj.Status.BUDGET_SPENT
    )
    assert rj.estimate(key, model, method="crude", max_evals=1e6, atol=1e-4).ok
    assert (
        rj.estimate(key, model, method="crude", rtol=1e-9, max_seconds=1e-9).status
        == rj.Status.BUDGET_SPENT
    )


def test_ctrl_c_returns_the_result_so_far(key):
    seen = []

    def progress(result):
        seen.append(result)
        if len(seen) == 3:
            raise KeyboardInterrupt

    result = rj.estimate(
        key, rj.System(VOTE, 1e-3), method="crude", rtol=1e-4, max_seconds=None, progress=progress
    )
    assert result.status == rj.Status.INTERRUPTED and result.value == seen[-1].value


def test_auto_falls_back_to_sampling_and_says_why(key):
    result = rj.estimate(
        key, rj.System(rj.at_least(12, range(60)), 0.2), max_nodes=50, progress=True
    )
    assert "does not fit" in result.reason
    assert_agrees(result, st.binom.sf(11, 60, 0.2))


def test_float32_and_the_driver_on_one_model_in_both_orders(key):
    model = rj.System(VOTE, rj.dist.Exponential(1e-3), time=1)
    exact = vote(-np.expm1(-1e-3))
    with jax.enable_x64(False):
        first = jax.jit(lambda: rj.system.exact(model).value)
        values = [
            first(),
            rj.estimate(key, model).value,
            jax.jit(lambda: rj.system.exact(model).value)(),
        ]
    np.testing.assert_allclose(values, exact, rtol=1e-5)
    np.testing.assert_allclose(values[1], exact, rtol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "covrage"}, "Did you mean 'coverage'"),
        ({"measure": "unavailability"}, "measure of a System"),
        ({"rtoll": 0.1}, "rtoll"),
        ({"method": "crude", "terms": 1}, "terms"),
        ({"terms": 1}, "the method chosen"),
        ({"rtol": None, "max_seconds": None}, "Nothing would end"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(rj.ModelError, match=message):
        rj.estimate(key, rj.System(VOTE, 0.1), **options)


def test_an_exact_sweep_in_chunks(key):
    times, rates = np.array([1.0, 10, 100]), np.geomspace(1e-9, 1e-3, 5)
    model = rj.System(VOTE, rj.dist.Exponential(1.0), time=1)
    stack = rj.sweep(model, {"time": times, "a.rate": rates}, grid=True)
    p, other = -np.expm1(-np.outer(times, rates)), -np.expm1(-times)[:, None]
    result = rj.estimate(key, stack, chunk=4)
    np.testing.assert_allclose(result.value, other**2 + 2 * p * other * (1 - other))
    assert result.ok.shape == (3, 5) and result.ok.all()


@pytest.mark.parametrize("chunk", [None, 2])
def test_each_member_reaches_the_precision_and_a_bad_one_spoils_no_other(key, chunk):
    stack = rj.sweep(rj.System(VOTE, 0.01), {name: [0.1, 0.003, 2.0] for name in "abc"})
    result = rj.estimate(key, stack, method="crude", rtol=0.03, max_seconds=None, chunk=chunk)
    assert (
        result.status.tolist() == [0, 0, rj.Status.INVALID_PARAMETER]
        and result.n_evals[1] > result.n_evals[0]
    )
    assert np.all(result.rel_error[:2] <= 0.03)
    assert np.all(
        np.abs(result.value[:2] - vote(np.array([0.1, 0.003]))) < 4.5 * result.std_error[:2]
    )


def test_common_random_numbers_make_differences_precise(key):
    inputs, limits = [rj.dist.Normal(0, 1)], np.linspace(1, 1.001, 6)
    stack = rj.sweep(rj.LimitState(lambda x, b: b - x[0], inputs, args=1.0), {"args": limits})
    result = rj.estimate(key, stack, method="crude", common_random_numbers=True, max_seconds=None)
    misses = np.diff(result.value) - np.diff(st.norm.sf(limits))
    assert result.ok.all() and np.all(np.abs(misses) < 0.1 * result.std_error[0])


def test_members_far_apart_get_their_own_proposals(key):
    def g(x, b):
        return b - x[0]

    stack = rj.sweep(lambda b: rj.LimitState(g, [rj.dist.Normal(0, 1)], args=b), {"b": [3.0, 10.0]})
    result = rj.estimate(key, stack, method="importance_sampling", rtol=0.03, max_seconds=None)
    assert_agrees(result, st.norm.sf([3.0, 10.0]))


def test_a_stack_needs_one_structure():
    with pytest.raises(rj.ModelError, match="Model 1 differs"):
        rj.stack([rj.System(VOTE, 0.1), rj.System(rj.series("a", "b", "c"), 0.1)])


def test_uncertain_parameters(key):
    model = rj.System(rj.series("a"), rj.dist.Exponential(1e-9), time=1)
    result = rj.uncertainty(key, model, {"a.rate": rj.dist.LogNormal(-20, 1)}, n=4000)
    assert_agrees(result.estimate, np.exp(-19.5))
    np.testing.assert_allclose(
        result.percentile([5, 95]), np.exp(-20 + st.norm.ppf([0.05, 0.95])), rtol=0.15
    )
