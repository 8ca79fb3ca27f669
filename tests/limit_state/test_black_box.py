import math
import multiprocessing
import operator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import rarejax as rj
from rarejax.dist import Gumbel
from rarejax.limit_state import BlackBox, intersection, union
from rarejax.limit_state.black_box import CountedCalls
from rarejax.limit_state.budget import BudgetSpent
from tests.checks import assert_agrees
from tests.limit_state.models import (
    BOX_CORRELATION,
    BOX_INPUTS,
    Counted,
    black_box_model,
    normal_tail,
)

METHODS = ("crude", "form", "subset")


def probability_of_both(a, b):
    """The probability that the normal scores of the two inputs exceed `a` and `b`."""
    spread = math.sqrt(1 - BOX_CORRELATION**2)

    def density(z):
        return scipy.stats.norm.pdf(z) * normal_tail((b - BOX_CORRELATION * z) / spread)

    return scipy.integrate.quad(density, a, a + 10)[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("combine", "a", "b"), [(union, 2.6, 2.8), (intersection, 1.7, 2.0)])
def test_unions_and_intersections_with_exact_call_counts(combine, a, b, method, key):
    counted = Counted(lambda x: math.exp(0.5 * a) - x[0])
    limit = scipy.stats.gumbel_r(1.0, 0.4).isf(normal_tail(b))
    load = BlackBox(operator.itemgetter(1), vectorized=True)
    second = rj.LimitState.exceedance(load, BOX_INPUTS, limit, BOX_CORRELATION)
    system = combine(black_box_model(counted), second)

    result = rj.estimate(key, system, method=method, rtol=0.1, max_seconds=None)
    assert result.n_evals == counted.calls
    if combine is intersection and method == "form":
        # The nearest failure is a corner.
        assert result.status == rj.Status.NOT_CONVERGED
        return
    both = probability_of_both(a, b)
    exact = both if combine is intersection else normal_tail(a) + normal_tail(b) - both
    assert_agrees(result, exact, rtol=0.03 if result.approximate else 0.0)


def test_an_untraceable_function_is_a_black_box_without_being_marked(key):
    counted = Counted(lambda x: 2 - math.log(x[0]) * 2)
    result = rj.estimate(key, rj.LimitState(counted, BOX_INPUTS, BOX_CORRELATION), method="form")
    assert result.value == pytest.approx(normal_tail(2), rel=1e-4)
    assert result.n_evals == counted.calls
    assert "black box" in result.reason


def test_executors_give_the_serial_answer(key):
    inputs = [BOX_INPUTS[0], Gumbel(0.0, 0.4)]
    model = rj.LimitState(operator.itemgetter(1), inputs, BOX_CORRELATION)
    options = {"method": "crude", "rtol": None, "max_evals": 512}
    serial = rj.estimate(key, model, vectorized=False, **options)
    assert_agrees(serial, math.exp(-1))
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
    ):
        for executor in (threads, processes):
            result = rj.estimate(key, model, executor=executor, **options)
            assert (result.value, result.n_evals) == (serial.value, 512)
        with pytest.raises(rj.ModelError, match="pickled"):
            rj.estimate(key, black_box_model(lambda x: x[0], executor=processes), **options)


def crash():
    raise RuntimeError("the solver diverged")


@pytest.mark.parametrize(
    "failure", [crash, lambda: math.nan, lambda: None], ids=["raises", "nan", "none"]
)
def test_failed_calls_are_reported_and_never_safe(failure, key):
    undefined = []

    def g(x):
        if x[0] <= 2:
            return 1.0
        undefined.append(x)
        return failure()

    model = black_box_model(g, vectorized=False)
    result = rj.estimate(key, model, method="crude", rtol=None, max_evals=512)
    assert result.status == rj.Status.MODEL_NAN
    assert result.details.undefined == len(undefined) == round(float(result.value) * 512)
    assert all("diverged" in text and x[0] > 2 for text, x in model.g.errors)
    assert bool(model.g.errors) == (failure is crash)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_ok_when_the_boundary_lies_in_nan(method, key):
    model = black_box_model(lambda x: np.where(x[0] > 2.5, np.nan, 3.5 - x[0]))
    assert not rj.estimate(key, model, method=method, rtol=0.05).ok


def test_a_function_that_always_raises_is_a_mistake(key):
    with pytest.raises(rj.ModelError, match="diverged"):
        rj.estimate(key, black_box_model(lambda x: crash()), method="crude")


@pytest.mark.parametrize(("method", "budget"), [("subset", 100), ("form", 50)])
def test_a_budget_that_is_too_small_is_not_exceeded(method, budget, key):
    counted = Counted(lambda x: 5.5 - 2 * np.log(x[0]))
    result = rj.estimate(key, black_box_model(counted), method=method, rtol=0.1, max_evals=budget)
    assert result.n_evals == counted.calls <= budget
    assert not result.ok


@pytest.mark.slow
def test_a_small_budget_goes_on_a_corrected_surrogate(key):
    counted = Counted(lambda x: 5.5 - 2 * np.log(x[0]))
    result = rj.estimate(key, black_box_model(counted), rtol=0.1, max_evals=120)
    assert result.n_evals == counted.calls <= 120
    assert result.method == "kriging"
    assert not result.approximate
    assert_agrees(result, normal_tail(5.5))


def test_a_batch_that_would_pass_the_budget_is_not_started():
    function = Counted(lambda x: x[0])
    counted = CountedCalls(BlackBox(function, vectorized=True, chunk=2), max_calls=8)
    x = np.arange(5.0)[None]
    np.testing.assert_array_equal(counted(x, None, ()), x[0])
    with pytest.raises(BudgetSpent):
        counted(x, None, ())
    assert function.calls == counted.calls == 5
