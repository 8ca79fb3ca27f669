import math
import multiprocessing
import operator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import rarejax as rj
from rarejax.dist import Gumbel, LogNormal
from rarejax.limit_state import BlackBox, intersection, threshold, union
from tests.checks import assert_agrees

INPUTS, RHO = [LogNormal(0.0, 0.5), Gumbel(1.0, 0.4)], 0.4
METHODS = ("crude", "form", "subset")  # The steps of each compile apart, which is slow.
tail = scipy.stats.norm.sf


class Counted:
    """A vectorised function that counts its points."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += np.size(x[0])
        return self.function(x)


def box(function, **options):
    return rj.LimitState(BlackBox(function, **{"vectorized": True, **options}), INPUTS, RHO)


def parts(a, b):
    """Each input beyond a normal score of its own, the chance of both, and the first function."""
    limit, first = (
        scipy.stats.gumbel_r(1.0, 0.4).isf(tail(b)),
        Counted(lambda x: math.exp(0.5 * a) - x[0]),
    )
    second = rj.LimitState.exceedance(
        BlackBox(operator.itemgetter(1), vectorized=True), INPUTS, limit, RHO
    )
    both = scipy.integrate.quad(
        lambda z: scipy.stats.norm.pdf(z) * tail((b - RHO * z) / math.sqrt(1 - RHO**2)), a, a + 10
    )[0]
    return box(first), second, both, first


@pytest.mark.parametrize("method", METHODS)
def test_unions_and_intersections_with_exact_call_counts(method, key):
    options = {"method": method, "rtol": 0.1, "max_seconds": None}
    for combine, a, b in ((union, 2.6, 2.8), (intersection, 1.7, 2.0)):
        one, other, both, counted = parts(a, b)
        result = rj.estimate(key, combine(one, other), **options)
        assert result.n_evals == counted.calls
        if combine is intersection and method == "form":
            assert result.status == rj.Status.NOT_CONVERGED  # The nearest failure is a corner.
        else:
            exact = both if combine is intersection else tail(a) + tail(b) - both
            assert_agrees(result, exact, rtol=0.03 if result.approximate else 0.0)


def test_an_untraceable_function_is_a_black_box_without_being_marked(key):
    counted = Counted(lambda x: 2 - math.log(x[0]) * 2)
    result = rj.estimate(key, rj.LimitState(counted, INPUTS, RHO), method="form")
    assert result.value == pytest.approx(tail(2), rel=1e-4)
    assert result.n_evals == counted.calls and "black box" in result.reason


def test_executors_give_the_serial_answer(key):
    model = rj.LimitState(operator.itemgetter(1), [INPUTS[0], Gumbel(0.0, 0.4)], RHO)
    options = {"method": "crude", "rtol": None, "max_evals": 512}
    serial = rj.estimate(key, model, vectorized=False, **options)
    assert_agrees(serial, math.exp(-1))
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        for executor in (threads, pool):
            result = rj.estimate(key, model, executor=executor, **options)
            assert (result.value, result.n_evals) == (serial.value, 512)
        with pytest.raises(rj.ModelError, match="pickled"):
            rj.estimate(key, box(lambda x: x[0], executor=pool), **options)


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

    model = box(g, vectorized=False)
    result = rj.estimate(key, model, method="crude", rtol=None, max_evals=512)
    assert result.status == rj.Status.MODEL_NAN
    assert result.details.undefined == len(undefined) == round(float(result.value) * 512)
    assert all("diverged" in text and x[0] > 2 for text, x in model.g.errors)
    assert bool(model.g.errors) == (failure is crash)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_ok_when_the_boundary_lies_in_nan(method, key):
    model = box(lambda x: np.where(x[0] > 2.5, np.nan, 3.5 - x[0]))
    assert not rj.estimate(key, model, method=method, rtol=0.05).ok


def test_a_function_that_always_raises_is_a_mistake(key):
    with pytest.raises(rj.ModelError, match="diverged"):
        rj.estimate(key, box(lambda x: crash()), method="crude")


@pytest.mark.parametrize(("method", "budget"), [("auto", 120), ("subset", 100), ("form", 50)])
def test_the_budget_is_never_exceeded(method, budget, key):
    counted = Counted(lambda x: 5.5 - 2 * np.log(x[0]))
    result = rj.estimate(key, box(counted), method=method, rtol=0.1, max_evals=budget)
    assert result.n_evals == counted.calls <= budget
    if method == "auto":  # A surrogate with its correction, at 2e-8.
        assert result.method == "kriging" and not result.approximate
        assert_agrees(result, tail(5.5))
    else:
        assert not result.ok


def test_the_threshold_for_a_probability(key):
    counted = Counted(operator.itemgetter(1))
    model = rj.LimitState.exceedance(BlackBox(counted, vectorized=True), INPUTS, 0.0, RHO)
    result = threshold(key, model, 1e-7, rtol=0.2)
    assert_agrees(result, scipy.stats.gumbel_r(1.0, 0.4).isf(1e-7))
    assert result.n_evals == counted.calls and result.std_error < 0.25 * 0.4
