"""Vectorised logarithms."""

import jax
import numpy as np

from rarejax.core import elementary


def test_logarithms_match_the_c_library():
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 9999), np.linspace(0.5, 2, 9999), [0, np.inf, -2, np.nan]]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)
        both = np.concatenate([x, -x])
        np.testing.assert_allclose(jax.jit(elementary.log1p)(both), np.log1p(both), rtol=7e-16)
