"""Chains that are too large to take whole: lumped, in parts, or truncated."""

import math

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from tests.problems.repairable import one_crew
from tests.repairable.systems import groups

REPAIR = Exponential(1.0)


def unlike_units(count, needed, odds=1e-3, crews=1, **options):
    life = Exponential(odds * (1 + np.arange(count) / 5))
    return rj.Repairable(rj.at_least(needed, range(count)), life, REPAIR, crews, **options)


def product_form(model):
    """With one crew and one rate of repair, the queue's order has the weight of its units' odds."""
    weights = np.poly(-model.life.rate) * [math.factorial(k) for k in range(len(model.counts) + 1)]
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("count", "odds"), [(6, 1e-8), (8, 1e-6), pytest.param(9, 1e-5, marks=pytest.mark.slow)]
)
def test_a_queue_of_unlike_units_keeps_its_digits(count, odds, key):
    model = unlike_units(count, count, odds)
    result = rj.estimate(key, model)
    assert (result.method, result.std_error) == ("exact", 0)
    assert result.details.states == sum(math.perm(count, k) for k in range(count + 1))
    assert result.value == pytest.approx(product_form(model)[-1], rel=1e-12, abs=0)


def test_like_components_are_lumped(key):
    model = rj.Repairable(rj.at_least(20, range(20)), Exponential(1e-3), REPAIR, 1)
    result = rj.estimate(key, model)
    assert result.details.states == 21 and "lumped" in result.reason
    assert result.value == pytest.approx(one_crew(20, 1e-3, REPAIR), rel=1e-7, abs=0)


@pytest.mark.slow
def test_each_lumped_component_has_its_own_derivative(key):
    logic = rj.any_of(rj.at_least(3, range(4)), rj.all_of(0, 4))
    model = rj.Repairable(logic, Exponential(0.01), REPAIR, 1)
    lumped, whole = (rj.sensitivity(key, model, max_states=most) for most in (100, 2000))
    assert lumped.estimate.details.states < whole.estimate.details.states / 3
    for found, expected in zip(
        *map(jax.tree.leaves, (lumped.gradient, whole.gradient)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_lumped_chain_refuses_rates_that_differ():
    def value(rate):
        life = Exponential(jax.numpy.full(8, 0.01).at[0].set(rate))
        return rj.repairable.exact(rj.Repairable(logic, life, REPAIR, 1), prepared=prepared)

    logic = rj.at_least(8, range(8))
    prepared = rj.repairable.exact.prepare(rj.Repairable(logic, Exponential(0.01), REPAIR, 1))
    assert value(0.01).ok and value(0.02).status == rj.Status.INVALID_PARAMETER
    assert np.isnan(jax.hessian(lambda rate: value(rate).value)(0.01))


@pytest.mark.slow
def test_the_members_of_a_stack_of_large_chains_get_their_own_answers(key):
    logic = rj.at_least(8, range(8))
    rates = np.linspace(0.0100, 0.0101, 33)
    result = rj.estimate(
        key, rj.stack([rj.Repairable(logic, Exponential(rate), REPAIR, 1) for rate in rates])
    )
    np.testing.assert_allclose(
        result.value, [one_crew(8, rate, REPAIR) for rate in rates], rtol=1e-7
    )


@pytest.mark.parametrize(
    "question",
    [
        {"measure": "mttf"},
        {"measure": "unreliability", "times": [0.5, 1e9]},
        {"times": [0.5, 40.0]},
    ],
)
@pytest.mark.parametrize("repair", [REPAIR, None])
def test_independent_parts_are_solved_apart(question, repair, key):
    model = groups([4, 5, 3], 1, Exponential([0.02, 0.05, 0.001]), repair, standby="cold")
    apart, whole = (rj.estimate(key, model, max_states=most, **question) for most in (20, 2000))
    assert "3 independent parts" in apart.reason and apart.ok
    np.testing.assert_allclose(apart.value, whole.value, rtol=1e-9)


@pytest.mark.parametrize(
    "question",
    [
        *({"measure": measure} for measure in ("unavailability", "mtbf", "mdt", "mttf")),
        *(
            {"measure": each, "times": [3.0, 10.0]}
            for each in ("unavailability", "unreliability", "expected_failures")
        ),
    ],
    ids=lambda question: "-".join(map(str, question.values())),
)
@pytest.mark.parametrize("crews", [1, 2])
def test_the_bounds_of_a_truncated_chain_hold(question, crews, key):
    logic = rj.any_of(rj.all_of(0, 1), rj.all_of(*range(1, 6)))
    model = rj.Repairable(
        logic, Exponential(np.linspace(1, 2, 6) * 1e-3), Exponential(np.linspace(1, 3, 6)), crews
    )
    whole = rj.estimate(key, model, **question)
    part = rj.estimate(key, model, max_states=200, rtol=0.01, **question)
    assert part.method == "exact" and "bound" in part.reason
    low, high = part.interval()
    assert np.all((low <= whole.value) & (whole.value <= high) & (low < high))


def test_twenty_unlike_units_are_exact_within_a_bound(key):
    model = unlike_units(20, 2, odds=1e-6)
    result = rj.estimate(key, model)
    assert result.method == "exact" and 0 < result.rel_error < 1e-3
    assert abs(result.value - product_form(model)[2:].sum()) <= result.std_error


def test_a_chain_whose_bounds_stay_wide_is_refused(key):
    with pytest.raises(rj.ModelError, match="max_states"):
        rj.estimate(key, unlike_units(20, 3, odds=0.05), method="exact", max_states=5000)
