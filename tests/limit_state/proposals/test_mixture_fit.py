import numpy as np

from rarejax.core.keys import HostKey
from rarejax.limit_state.proposals import mixture_fit


def test_each_cloud_gets_one_main_component(as_on_host):
    means = 6.0 * np.eye(2, 50)
    u = np.repeat(means.T, 200, axis=1) + np.random.default_rng(0).normal(size=(50, 400))
    q = mixture_fit.fit(HostKey(0), u, np.zeros(400), 8)
    # The spare components merge into these two, but for any that hold a few outlying points.
    main = q.take(np.argsort(q.weight)[-2:])
    assert main.weight.sum() > 0.8
    np.testing.assert_allclose(main.mean[np.argsort(main.mean[:, 1])], means, atol=0.35)
    np.testing.assert_allclose(main.across, 1, atol=0.05)
