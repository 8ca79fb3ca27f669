import jax
import pytest

import rarejax as rj
from rarejax.dist import LogNormal, Uniform, Weibull
from rarejax.repairable import importance_sampling
from rarejax.repairable.insensitivity import has_twin
from tests.checks import assert_agrees
from tests.repairable.systems import groups

LIFE = Weibull(2.0, 50.0)
REPAIR = LogNormal(0.0, 0.5)


def test_only_the_steady_state_of_independent_units_has_a_twin():
    assert has_twin(groups(3, 1, LIFE, REPAIR), "mtbf")
    assert not has_twin(groups(3, 1, LIFE, REPAIR), "mttf")
    assert not has_twin(groups(3, 1, LIFE, REPAIR, crews=2), "mtbf")
    assert not has_twin(groups(3, 1, LIFE, REPAIR, standby="cold"), "mtbf")


def test_a_twins_preparation_is_refused_for_a_model_with_a_queue(key):
    prepared = importance_sampling.prepare(groups(3, 1, LIFE, REPAIR))
    with pytest.raises(rj.ModelError, match="kind of model"):
        importance_sampling(key, groups(3, 1, LIFE, REPAIR, crews=1), 100, prepared=prepared)


@pytest.mark.slow
def test_a_given_window_simulates_the_laws_themselves(key):
    model = groups(3, 1, LIFE, REPAIR)
    assert importance_sampling.prepare(model, window=1000.0).scheme.is_window
    result = rj.estimate(key, model, method="importance_sampling", window=1000.0, rtol=0.03)
    assert_agrees(result, rj.estimate(key, model).value)


@pytest.mark.slow
def test_gradients_pass_through_the_means(key):
    model = groups(3, 1, LIFE, Uniform(0.5, 1.5))
    sampled = rj.sensitivity(key, model, method="sampling").gradient
    exact = rj.sensitivity(key, model).gradient
    for found, expected in zip(*map(jax.tree.leaves, (sampled, exact)), strict=True):
        assert found == pytest.approx(expected, rel=0.05)
