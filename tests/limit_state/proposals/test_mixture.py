import jax
import numpy as np
import pytest
import scipy.stats

from rarejax.core.keys import HostKey
from rarejax.limit_state.proposals import mixture
from rarejax.limit_state.proposals.mixture import Mixture

pytestmark = pytest.mark.usefixtures("as_on_host")

Q = Mixture(
    weight=np.array([3.0, 1.0]),
    mean=np.array([[2.0, 1.0, 0.0], [0.0, -1.5, 1.0]]),
    along=np.array([0.4, 1.3]),
    across=np.array([1.2, 0.7]),
)
U = np.random.default_rng(0).normal(0, 2, (3, 7))


def reference_log_ratios(least_std):
    """Each component's log density over the standard one, from its full covariance matrix."""
    rows = []
    for mean, along, across in zip(Q.mean, Q.along, Q.across, strict=True):
        projection = np.outer(mean, mean) / (mean @ mean)
        covariance = max(along, least_std) ** 2 * projection
        covariance += max(across, least_std) ** 2 * (np.eye(3) - projection)
        rows.append(scipy.stats.multivariate_normal(mean, covariance).logpdf(U.T))
    return np.array(rows) - scipy.stats.norm.logpdf(U).sum(0)


NARROW = reference_log_ratios(0.0)
WIDE = reference_log_ratios(1.0)
TWINNED = np.log(0.7 * np.exp(NARROW) + 0.3 * np.exp(WIDE))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["numpy", "jax"])
def test_densities_are_those_of_the_full_gaussians(transform):
    def densities(q, u):
        return (
            q.log_ratios(u),
            q.log_ratios(u, wide=True),
            q.twinned_log_ratios(u),
            q.log_weights(u),
        )

    narrow, wide, twinned, log_weights = transform(densities)(Q, U)
    np.testing.assert_allclose(narrow, NARROW)
    np.testing.assert_allclose(wide, WIDE)
    np.testing.assert_allclose(twinned, TWINNED)
    np.testing.assert_allclose(log_weights, -np.log([0.75, 0.25] @ np.exp(TWINNED)))


def test_the_standard_mixture_is_the_inputs_own_law():
    assert Mixture.standard(3).mean.shape == (1, 3)
    padded = Mixture.standard(3, size=4)
    assert padded.weight.tolist() == [1, 0, 0, 0]
    np.testing.assert_allclose(jax.jit(Mixture.log_weights)(padded, U), 0, atol=1e-12)


def test_weighted_draws_follow_the_standard_law():
    u, log_weights = mixture.draw(HostKey(0), Q, 100_000)
    terms = np.exp(log_weights) * (u[0] > 2)
    assert abs(terms.mean() - scipy.stats.norm.sf(2)) < 4.5 * scipy.stats.sem(terms)


def test_padding_changes_no_weight():
    padded = mixture.padded_for_compiling(Q)
    assert len(padded.weight) == 4
    np.testing.assert_allclose(padded.log_weights(U), Q.log_weights(U))
