"""Named methods, on models whose values lead them away from some of the failures."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import LogNormal
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.limit_state.models import normal_tail, standard_model


def resistance_less_load(log_factor):
    """Its index is twice `log_factor`, but its margin is least where both inputs are small."""
    inputs = [LogNormal(math.log(3e8), 0.3), LogNormal(math.log(2e-5), 0.4)]
    factor = math.exp(log_factor) * 2e-5 / 3e8
    return rj.LimitState(lambda x, k: k * x[0] - x[1], inputs, args=factor)


def behind_a_cliff(x):
    return jnp.where(x[1] > 5, -1.0, 5 - x[0])


@pytest.mark.slow
def test_subset_is_guided_past_values_that_mislead():
    model = resistance_less_load(4)
    result = rj.estimate(jax.random.key(101), model, method="subset", rtol=0.2)
    assert_agrees(result, normal_tail(8), sigmas=3)
    assert "modes found" in result.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "log_factor"),
    [("subset", 4), ("importance_sampling", 5.25), ("cross_entropy", 5.25)],
)
def test_a_lognormal_margin_is_answered_for_every_key(method, log_factor):
    model = resistance_less_load(log_factor)
    exact = normal_tail(2 * log_factor)
    runs = [
        rj.estimate(key, model, method=method, rtol=0.2)
        for key in keys(6 if method == "subset" else 20)
    ]
    assert all(run.ok for run in runs)
    assert_unbiased([run.value for run in runs], exact)
    assert_covers(*np.transpose([run.interval() for run in runs]), exact)


@pytest.mark.parametrize("method", ["importance_sampling", "cross_entropy", "nais", "subset"])
def test_a_method_that_would_miss_a_mode_is_mended(method, key):
    result = rj.estimate(key, standard_model(behind_a_cliff), method=method, rtol=0.08)
    assert result.method == method
    assert_agrees(result, 2 * normal_tail(5))


def test_lines_that_would_miss_a_mode_are_refused(key):
    result = rj.estimate(key, standard_model(behind_a_cliff), method="line_sampling")
    assert result.status == rj.Status.OUT_OF_RANGE
    assert result.interval() == (0, 1)


def test_subset_keeps_the_margins_as_its_levels_where_they_lead_to_failure(key):
    result = rj.estimate(key, standard_model(lambda x: 5 - x[0]), method="subset", rtol=0.2)
    assert result.details.thresholds[0] == pytest.approx(5 - 1.28, abs=0.2)


def test_the_units_of_the_parts_change_neither_the_answer_nor_the_cost(key):
    def run(sizes):
        model = rj.LimitState(
            lambda x, s: jnp.min(s * (4 - x)), [rj.dist.Normal(0, 1)] * 3, args=sizes
        )
        return rj.estimate(key, model, method="subset", rtol=0.1)

    first = run(np.array([1.0, 1e3, 1e-6]))
    second = run(np.array([1e9, 1.0, 1e2]))
    assert_agrees(first, 1 - (1 - normal_tail(4)) ** 3)
    assert second.value == pytest.approx(first.value)
    assert second.n_evals == first.n_evals
    margins = np.min([1.0, 1e3, 1e-6] * (4 - first.details.points), axis=1)
    np.testing.assert_allclose(first.details.g, margins)


@pytest.mark.slow
def test_the_pure_subset_takes_a_guide(key):
    model = standard_model(behind_a_cliff)
    guide = rj.estimate(key, model, rtol=0.05).details.proposal
    assert_agrees(rj.limit_state.subset(key, model, 50_000, guide=guide), 2 * normal_tail(5))
    with pytest.raises(rj.ModelError, match="guide is for 2 inputs"):
        rj.limit_state.subset(key, standard_model(behind_a_cliff, 3), 1000, guide=guide)
