"""Mergeable moments."""

import numpy as np
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

from rarejax.core.moments import Moments


@given(some.integers(0, 99), some.integers(0, 60), some.sampled_from([1.0, 1e-200, 1e200]))
def test_merging_moments_equals_one_pass(seed, cut, scale):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 3, 60) * (rng.random(60) < 0.3) * scale
    first = np.arange(60) < cut
    merged, whole = Moments.of(x, first).merge(Moments.of(x, ~first)), Moments.of(x)
    for name in ("count", "hits", "value", "error", "skew"):
        np.testing.assert_allclose(getattr(merged, name), getattr(whole, name), rtol=1e-9)
    np.testing.assert_allclose(
        whole.error * np.exp(whole.log_scale) / scale, st.sem(x / scale), rtol=1e-9
    )
