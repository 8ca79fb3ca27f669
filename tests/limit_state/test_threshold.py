import operator

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.limit_state import BlackBox, _threshold, threshold
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.limit_state.models import BOX_CORRELATION, BOX_INPUTS, Counted, standard_model


def test_the_threshold_that_a_black_box_exceeds(key):
    counted = Counted(operator.itemgetter(1))
    box = BlackBox(counted, vectorized=True)
    model = rj.LimitState.exceedance(box, BOX_INPUTS, 0.0, BOX_CORRELATION)
    result = threshold(key, model, 1e-7, rtol=0.2)
    assert_agrees(result, scipy.stats.gumbel_r(1.0, 0.4).isf(1e-7))
    assert result.n_evals == counted.calls
    assert result.std_error < 0.25 * 0.4


@pytest.mark.parametrize("probability", [1e-4, 0.5, 0.9, 1 - 1e-5])
def test_the_value_that_a_margin_falls_below(key, probability):
    result = threshold(key, standard_model(lambda x: x[0]), probability, rtol=0.1)
    assert_agrees(result, scipy.stats.norm.ppf(probability))


def test_a_value_that_is_nearly_always_exceeded(key):
    model = rj.LimitState.exceedance(lambda x: x[0], [rj.dist.Exponential(1.0)], 0.0)
    assert_agrees(threshold(key, model, 0.9999), -np.log(0.9999))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "probability", "exact"),
    [
        (rj.dist.Normal(0.0, 1.0), 1e-20, scipy.stats.norm.ppf(1e-20)),
        (rj.dist.Uniform(0.0, 1.0), 1e-8, 1e-8),
        (rj.dist.Gumbel(0.0, 1.0), 1e-12, scipy.stats.gumbel_r.ppf(1e-12)),
    ],
    ids=["normal", "bounded", "light"],
)
def test_a_loose_goal_brings_no_bias(law, probability, exact):
    model = rj.LimitState(lambda x: x[0], [law])
    results = [threshold(key, model, probability, rtol=0.3) for key in keys(60)]
    assert all(result.ok for result in results)
    assert_unbiased([result.value for result in results], exact)
    assert_covers(*np.transpose([result.interval() for result in results]), exact)


@pytest.mark.parametrize(("probability", "exact"), [(1e-3, -4), (1e-4, -4), (1e-5, -5)])
def test_a_margin_in_whole_numbers_has_a_whole_quantile(key, probability, exact):
    result = threshold(key, standard_model(lambda x: jnp.floor(x[0])), probability, rtol=0.1)
    assert result.ok
    assert result.value == exact


def test_a_margin_with_a_floor_stops_there(key):
    result = threshold(key, standard_model(lambda x: jnp.maximum(x[0], -2.0)), 1e-6)
    assert result.ok
    assert result.value == -2


@pytest.mark.parametrize("max_evals", [6_000, 20_000])
def test_a_small_budget_is_kept_and_is_not_ok(key, max_evals):
    result = threshold(key, standard_model(lambda x: x[0]), 1e-6, max_evals=max_evals)
    assert result.status in (rj.Status.BUDGET_SPENT, rj.Status.COLLAPSED)
    assert result.n_evals <= max_evals


def test_runs_that_are_too_skewed_give_way_to_larger_ones(key, monkeypatch):
    # The first runs are then sized as if the model were far easier than it is.
    monkeypatch.setattr(_threshold, "_VARIANCE_PER_LEVEL", 0.1)
    model = rj.LimitState.exceedance(lambda x: x[0], [rj.dist.Exponential(1.0)], 0.0)
    result = threshold(key, model, 1e-60, rtol=0.5)
    assert_agrees(result, -np.log(1e-60))
    first_runs = 24 * 512 * 90
    assert result.n_evals > 2 * first_runs


def test_an_infinite_quantile_is_reported(key):
    model = standard_model(lambda x: jnp.where(x[0] < -3, -jnp.inf, x[0]))
    assert threshold(key, model, 1e-4).status == rj.Status.INFINITE


def test_nan_is_reported(key):
    result = threshold(key, standard_model(lambda x: jnp.sqrt(x[0] + 3)), 1e-4)
    assert result.status == rj.Status.MODEL_NAN


@pytest.mark.parametrize("probability", [1.5, 0.0, 1e-305])
def test_a_probability_out_of_range_is_refused(key, probability):
    with pytest.raises(rj.ModelError, match="probability"):
        threshold(key, standard_model(lambda x: x[0]), probability)
