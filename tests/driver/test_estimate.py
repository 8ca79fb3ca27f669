"""`rarejax.estimate` on one model."""

import jax
import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.driver import workers
from tests.checks import assert_agrees
from tests.driver.voter import VOTE, vote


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
