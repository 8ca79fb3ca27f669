"""Streaming in blocks."""

import pytest

from rarejax.core import random
from rarejax.core.blocks import stream
from rarejax.core.moments import Moments


@pytest.mark.parametrize("n", [7, 1000, 1001])
def test_stream_draws_exactly_n(n, key):
    def draw(key, mask):
        return Moments.of(random.uniform(key, mask.shape), mask), mask.sum()

    moments, count = stream(draw, key, n, 100, multiple=8)
    assert count == moments.count == n and abs(moments.value - 0.5) < 5 * moments.error
