import numpy as np
import scipy.stats

from rarejax.limit_state.markov_chains import Chains, grow_chains


def test_chains_keep_the_normal_law_below_the_threshold():
    rng = np.random.default_rng(0)
    law = scipy.stats.truncnorm(-np.inf, -2)
    u = law.rvs((1, 4000), random_state=rng)
    paths = grow_chains(lambda u: u[0], -2.0, Chains(u, u[0], 0.6), rng.normal(size=(20, 1, 4000)))
    assert np.mean(paths.u[-1] != u) > 0.95
    assert scipy.stats.kstest(paths.g[-1], law.cdf).pvalue > 1e-4
