import numpy as np

import rarejax as rj


def test_failure_region():
    inputs = {"load": rj.dist.LogNormal(0, 0.3), "strength": rj.dist.Normal(4, 0.5)}
    model = rj.LimitState(
        lambda x: x["strength"] - x["load"], inputs, correlation=[[1, 0.3], [0.3, 1]]
    )
    ax = rj.plot.failure_region(model)
    boundary = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(boundary[:, 0], boundary[:, 1], atol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load", "strength")
