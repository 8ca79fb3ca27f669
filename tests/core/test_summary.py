"""Means and ratios."""

import numpy as np
import scipy.stats as st

import rarejax as rj
from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean, Ratio


def test_merging_ratios_equals_one_pass():
    y = np.random.default_rng(0).exponential(size=500)
    x, first = y * y * 1e-150, np.arange(500) < 123
    merged = from_summary("", Ratio.of(x, y, first).merge(Ratio.of(x, y, ~first)), 0)
    ratio = np.sum(y * y) / y.sum()
    np.testing.assert_allclose(merged.value * 1e150, ratio)
    np.testing.assert_allclose(merged.std_error * 1e150, st.sem(y * y - ratio * y) / y.mean())


def test_one_dominant_weight_is_a_collapse():
    logs = np.where(np.arange(1000) == 0, -400.0, -420.0)
    assert from_summary("", Mean(Moments.of_logs(logs)), 1000).status == rj.Status.COLLAPSED
