"""`rarejax.uncertainty`."""

import numpy as np
import scipy.stats as st

import rarejax as rj
from tests.checks import assert_agrees


def test_uncertain_parameters(key):
    model = rj.System(rj.series("a"), rj.dist.Exponential(1e-9), time=1)
    result = rj.uncertainty(key, model, {"a.rate": rj.dist.LogNormal(-20, 1)}, n=4000)
    assert_agrees(result.estimate, np.exp(-19.5))
    np.testing.assert_allclose(
        result.percentile([5, 95]), np.exp(-20 + st.norm.ppf([0.05, 0.95])), rtol=0.15
    )
