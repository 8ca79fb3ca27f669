import jax
import numpy as np
import pytest

from rarejax.simulation.ratio_estimator import run_replications
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.sums import Sums
from tests.checks import assert_unbiased, keys
from tests.simulation import mm1


@pytest.mark.slow
def test_the_gradient_of_a_queue_is_unbiased():
    rates = mm1.rates(0.25)
    scheme = ReplicationScheme.from_start("unavailability", regenerative=True)

    @jax.jit
    def gradient(key):
        return jax.grad(lambda rates: mm1.estimate(mm1.restart, key, rates, scheme, 4096).value)(
            rates
        )

    gradients = [gradient(key) for key in keys(100)]
    expected = jax.grad(lambda rates: mm1.exact("unavailability", rates))(rates)
    for name in rates:
        assert_unbiased([each[name] for each in gradients], expected[name])


def test_a_process_with_no_score_has_a_nan_gradient(key):
    def simulate(parameters, key, size, *, scored):
        reward = jax.random.uniform(key, (size,))
        return Sums(reward, 1 + reward, None, np.float64(size), np.ones(1)), None

    def value(parameters):
        run = run_replications(simulate, key, parameters, measure="mtbf", n=8, block_size=8)
        return run.summary.read()[0].centre

    estimate, gradient = jax.jit(jax.value_and_grad(value))({"rate": np.float64(1.0)})
    assert np.isfinite(estimate)
    assert np.isnan(gradient["rate"])
