import jax
import numpy as np

from rarejax.dist import Exponential
from rarejax.repairable.committor.groups import group_committor
from tests.repairable.systems import groups


def test_one_type_has_its_exact_committor():
    """It is the probability of the gambler's ruin, with odds that depend on the state."""
    model = groups(4, 1, Exponential(0.05), Exponential(1.0), crews=1)
    failed = np.array([[1, 2, 3, 4]], np.int32)

    @jax.jit
    def value_and_ratios(model):
        committor = group_committor(model, "mttf")
        return committor.value(model, failed), committor.ratios(model, failed)

    value, ratios = value_and_ratios(model)
    steps = np.cumprod([1.0, *(1 / (0.05 * np.array([3, 2, 1])))])
    exact = np.cumsum(steps) / steps.sum()
    np.testing.assert_allclose(value, exact, rtol=1e-9)
    np.testing.assert_allclose(ratios.failure[0, :-1], exact[1:] / exact[:-1], rtol=1e-9)
    np.testing.assert_allclose(ratios.failures_needed, [3, 2, 1, 0])
