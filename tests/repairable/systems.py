"""Systems with exact answers that the tests of several estimators share."""

import jax
import numpy as np

import rarejax as rj
from rarejax.dist import Exponential, Gamma, Weibull
from tests.checks import assert_covers, assert_unbiased, keys
from tests.problems.repairable import one_crew
from tests.repairable.dense_generator import DenseChain

groups = rj.Repairable.from_groups
FAILURE_RATES = np.array([0.05, 0.03])


def plant(life, priority, crews):
    """Two types with warm spares and propagation, and its measures if `life` is exponential."""
    repair_rates = np.array([0.4, 2.0])
    policy = {"dormancy": 0.3, "priority": priority, "propagation": {(0, 0): 0.1, (0, 1): 0.2}}
    model = groups([3, 2], 1, life, Exponential(repair_rates), crews, "warm", 20.0, **policy)
    chain = DenseChain([3, 2], [1, 1], FAILURE_RATES, repair_rates, crews, **policy)
    return model, chain.measures(time=20.0)


def queued_weibull_repairs():
    """An M/G/1 queue, whose answer depends on the whole law of repair.

    With exponential repairs of the same mean, the unavailability would be six times as high.
    """
    repair = Weibull(2.0, 1.0)
    return groups(4, 1, Exponential(0.04), repair, crews=1), one_crew(4, 0.04, repair)


def weibull_lives():
    """With exponential repair at one crew, the steady state depends on the mean life alone."""
    life = Weibull(2.0, 25.0)
    exact = one_crew(4, 1 / life.mean, Exponential(1.0))
    return groups(4, 1, life, Exponential(1.0), crews=1), exact


def weibull_lives_and_erlang_repairs():
    """With ample repair, each unit is an alternating renewal process."""
    life = Weibull(1.5, 30.0)
    repair = Gamma(3.0, 1 / 3)
    return groups(3, 1, life, repair), (repair.mean / (life.mean + repair.mean)) ** 3


def assert_calibrated(estimator, system, n, runs):
    """Over many keys, the estimates are unbiased to a few percent and the intervals cover."""
    model, exact = system()
    prepared = estimator.prepare(model)
    results = [estimator(key, model, n, prepared=prepared) for key in keys(runs)]
    results = [jax.device_get(result) for result in results]
    values = np.array([result.value for result in results])
    low, high = np.array([result.interval() for result in results]).T

    assert np.mean([result.ok for result in results]) > 0.95
    assert_unbiased(values, exact)
    assert_covers(low, high, exact)
    # Neither check may pass merely because the runs are noisy or the errors overstated.
    assert values.std() / np.sqrt(runs) < 0.035 * exact
    typical_error = np.sqrt(np.mean([result.std_error**2 for result in results]))
    assert 0.6 < typical_error / values.std() < 1.6
