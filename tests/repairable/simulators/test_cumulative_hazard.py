import jax
import numpy as np
import pytest

from rarejax.dist import Gamma, LogNormal, Uniform
from rarejax.repairable.simulators.cumulative_hazard import cumulative_hazard, equilibrium_age


@pytest.mark.parametrize(
    "law",
    [
        pytest.param(Gamma([0.4, 3.0, 200.0], 0.5), id="gamma", marks=pytest.mark.slow),
        pytest.param(LogNormal(1.0, [0.1, 1.0, 2.0]), id="lognormal"),
    ],
)
def test_splines_follow_their_laws(law):
    hazards = np.tile(np.geomspace(1e-12, 100, 500), (3, 1))

    @jax.jit
    def there_and_back(law):
        H = cumulative_hazard(law, np.arange(3))
        times = H.inverse(hazards)
        return H.at(times), -H.law.logsf(times)

    for found in there_and_back(law):
        np.testing.assert_allclose(found, hazards, rtol=1e-6)


def test_the_mean_equilibrium_age_is_half_the_length_biased_life():
    u = np.random.default_rng(0).random((2, 1, 100_000))

    @jax.jit
    def ages(law):
        return equilibrium_age(cumulative_hazard(law, np.arange(1)), u)

    assert ages(Uniform([1.0], 3.0)).mean() == pytest.approx(13 / 12, rel=0.01)
