import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential, Weibull

LIFE = Exponential(1e-3)
REPAIR = Exponential(1.0)
PAIR = rj.parallel("a", "b")
groups = rj.Repairable.from_groups


def test_arguments_are_attributes():
    model = groups([3, 4], 2, Exponential([0.1, 0.2]), scipy.stats.expon(scale=2), crews=1, time=10)
    assert (model.counts, model.required, model.crews, model.standby) == ((3, 4), (2, 2), 1, "hot")
    assert model.repair.rate.tolist() == [0.5, 0.5]
    assert model.time.dtype == np.float64
    assert rj.sweep(model, {"repair.rate[1]": [1, 2, 3]}).stack_shape == (3,)


def test_laws_given_by_name_keep_their_names():
    model = rj.Repairable(PAIR, {"b": LIFE, "a": Weibull(2.0, 5.0)}, REPAIR)
    assert model.life["a"].shape == 2
    assert list(model.life) == ["b", "a"]


def test_a_matrix_of_propagation_becomes_pairs():
    model = groups([2, 2], 1, LIFE, REPAIR, propagation=[[0, 0.2], [0, 0]])
    assert dict(model.propagation) == {(0, 1): 0.2}


def test_a_system_lends_its_lives(key):
    system = rj.System(PAIR, {"a": Exponential(0.09), "b": Exponential(0.12)}, time=3.0)
    model = rj.Repairable.from_system(system, Exponential(1.3))
    assert model.time == 3
    assert rj.estimate(key, model).value == pytest.approx(5.471679e-3, rel=1e-6)


def test_spares_are_at_risk_in_proportion_to_their_ageing():
    model = groups([4] * 3, 2, LIFE, REPAIR, standby=["hot", "warm", "cold"], dormancy=0.25)
    failed = jnp.array([[0, 3]] * 3)
    np.testing.assert_allclose(model._units_at_risk(failed), [[4, 1], [2.5, 1], [2, 1]])
