"""Estimates that are made from other estimates."""

import numpy as np
import pytest
import scipy.stats

from rarejax.core.composed import Affine, Product
from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from tests.checks import assert_covers


def mean_of(values):
    return Mean(Moments.of_logs(np.log(values)))


def read(summary):
    return from_summary("", summary, 0)


@pytest.mark.parametrize(("size", "offset"), [(0.1, 0.3), (1e-200, 0.0), (1e-200, 3e-201)])
def test_a_known_factor_and_offset_move_the_interval(size, offset):
    values = size * np.random.default_rng(0).exponential(size=500)
    halves = [
        Affine(mean_of(half), np.array(0.5), np.array(offset)) for half in np.split(values, 2)
    ]
    moved = read(halves[0].merge(halves[1]))
    plain = read(mean_of(values))
    np.testing.assert_allclose(moved.value, offset + 0.5 * plain.value)
    np.testing.assert_allclose(moved.std_error, 0.5 * plain.std_error)
    np.testing.assert_allclose(
        moved.interval(), offset + 0.5 * np.array(plain.interval()), rtol=0.01
    )


def test_a_product_adds_the_relative_variances_and_covers():
    rng = np.random.default_rng(0)
    intervals = []
    for _ in range(200):
        x, y = rng.exponential([[1e-30], [2e20]], (2, 300))
        product = read(Product(mean_of(x), mean_of(y)))
        intervals.append(product.interval())
    relative_error = np.hypot(*(scipy.stats.sem(each) / each.mean() for each in (x, y)))
    assert product.std_error / product.value == pytest.approx(relative_error, rel=0.02)
    assert_covers(*np.transpose(intervals), 2e-10)
