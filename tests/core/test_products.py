"""A matrix product taken in pieces is the whole product."""

import numpy as np
import pytest

from rarejax.core.products import on_one_thread


@pytest.mark.parametrize("stack", [(), (2,)])
@pytest.mark.parametrize(
    "shape", [(40, 40, 1000), (1000, 40, 40), (3, 5, 7), (300, 300, 300), (0, 4, 9)]
)
def test_pieces_make_the_whole(stack, shape):
    rows, inner, columns = shape
    rng = np.random.default_rng(0)
    a, b = rng.integers(-9, 9, (*stack, rows, inner)), rng.integers(-9, 9, (*stack, inner, columns))
    np.testing.assert_array_equal(on_one_thread(a, b), a @ b, strict=True)
