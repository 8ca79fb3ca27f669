"""Work on the host."""

import jax
import numpy as np

from rarejax.core.host import memoized


def test_work_is_memoized_by_value_shape_and_precision():
    calls = []

    def total(numbers, label):
        calls.append(label)
        return numbers.sum()

    numbers = np.arange(4.0)
    assert memoized(total, numbers, "a") == memoized(total, numbers.copy(), "a") == 6
    assert len(calls) == 1
    numbers[0] = 1
    assert memoized(total, numbers, "a") == 7
    memoized(total, numbers.reshape(2, 2), "a")
    memoized(total, numbers, "b")
    with jax.enable_x64(not jax.config.jax_enable_x64):
        memoized(total, numbers, "a")
    assert len(calls) == 5
