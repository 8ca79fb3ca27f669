import jax
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Constant, Exponential, Gamma, LogNormal, Normal, Uniform, Weibull
from rarejax.repairable.clocks import clock, equilibrium_age

LIFE, REPAIR, PAIR = Exponential(1e-3), Exponential(1.0), rj.parallel("a", "b")
groups = rj.Repairable.from_groups


def test_arguments_are_attributes():
    model = groups([3, 4], 2, Exponential([0.1, 0.2]), scipy.stats.expon(scale=2), crews=1, time=10)
    assert (model.counts, model.required, model.crews, model.standby) == ((3, 4), (2, 2), 1, "hot")
    assert model.repair.rate.tolist() == [0.5, 0.5] and model.time.dtype == np.float64
    named = rj.Repairable(PAIR, {"b": LIFE, "a": Weibull(2.0, 5.0)}, REPAIR)
    assert named.life["a"].shape == 2 and list(named.life) == ["b", "a"]
    assert rj.sweep(model, {"repair.rate[1]": [1, 2, 3]}).stack_shape == (3,)
    matrix = groups([2, 2], 1, LIFE, REPAIR, propagation=[[0, 0.2], [0, 0]])
    assert dict(matrix.propagation) == {(0, 1): 0.2}


def test_a_system_lends_its_lives(key):
    system = rj.System(PAIR, {"a": Exponential(0.09), "b": Exponential(0.12)}, time=3.0)
    model = rj.Repairable.from_system(system, Exponential(1.3))
    assert model.time == 3
    assert rj.estimate(key, model).value == pytest.approx(5.471679e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: groups([2], [3], LIFE, REPAIR), "only 2"),
        (lambda: groups([2, 2], [1, 1, 1], LIFE, REPAIR), "2 types"),
        (lambda: groups(2.5, 1, LIFE, REPAIR), "whole number"),
        (lambda: groups(2, 1, LIFE, REPAIR, standby="clod"), "'cold'"),
        (lambda: groups(2, 1, LIFE, REPAIR, standby="warm"), "dormancy"),
        (lambda: groups(2, 1, LIFE, REPAIR, crews=-1), "crews"),
        (lambda: groups(2, 1, LIFE, REPAIR, time=-1), "time"),
        (lambda: groups(2, 1, 0.1, REPAIR), "not numbers"),
        (lambda: groups(2, 1, LIFE, Normal(1, 1)), "Truncated"),
        (lambda: groups(2, 1, LIFE, REPAIR, propagation={(0, 0): 2}), "between 0 and 1"),
        (lambda: rj.Repairable(PAIR, LIFE, REPAIR, priority=["A"]), "Did you mean 'a'"),
        (lambda: rj.Repairable(PAIR, LIFE, REPAIR, propagation={("a", "a"): 0.1}), "itself"),
        (lambda: rj.Repairable(rj.not_("a"), LIFE, REPAIR), "every component works"),
        (lambda: rj.Repairable(rj.System(PAIR, 0.1), LIFE, REPAIR), "from_system"),
        (lambda: rj.Repairable.from_system(rj.System(PAIR, 0.1), REPAIR), "needs a lifetime"),
        (lambda: rj.repairable.exact(groups(2, 1, LIFE, None)), "no steady state"),
        (lambda: rj.repairable.exact(groups(2, 1, LIFE, REPAIR), measure="unreliability"), "time="),
        (lambda: rj.repairable.exact(groups(2, 1, LIFE, Constant(1), 1)), "exponential"),
        (lambda: rj.repairable.exact(groups([9] * 4, 1, LIFE, REPAIR, 1)), "max_states"),
        (
            lambda: rj.repairable.restart.prepare(groups(2, 1, LIFE, REPAIR), retrials=3),
            "thresholds",
        ),
        (
            lambda: rj.repairable.restart.prepare(groups(2, 1, LIFE, REPAIR), thresholds=[2, 1]),
            "increasing",
        ),
        (
            lambda: rj.repairable.restart.prepare(
                groups(2, 1, LIFE, REPAIR), importance="fractoin"
            ),
            "fraction",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rj.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    "law",
    [Gamma([0.4, 3.0, 200.0], 0.5), LogNormal(1.0, [0.1, 1.0, 2.0])],
    ids=["gamma", "lognormal"],
)
def test_tabulated_clocks_follow_their_laws(law):
    hazards = np.tile(np.geomspace(1e-12, 100, 500), (3, 1))

    @jax.jit
    def there_and_back(law):
        one = clock(law, np.arange(3))
        times = one.inverse(hazards)
        return one.hazard(times), -one.law.logsf(times)

    for found in there_and_back(law):
        np.testing.assert_allclose(found, hazards, rtol=1e-6)


def test_ages_of_a_long_run():
    u = np.random.default_rng(0).random((2, 1, 100_000))
    ages = jax.jit(lambda law: equilibrium_age(clock(law, np.arange(1)), u))(Uniform([1.0], 3.0))
    assert ages.mean() == pytest.approx(13 / 12, rel=0.01)
