import jax
import numpy as np
import pytest

from rarejax.simulation import lanes


@pytest.mark.parametrize("rows", [3, 40], ids=["unrolled", "looped"])
def test_row_operations_agree_with_numpy(rows):
    rng = np.random.default_rng(0)
    weights = rng.random((rows, 50))
    u = rng.random(50)

    @jax.jit
    def operations(weights):
        return {
            "sum": lanes.sum_rows(weights),
            "min": lanes.min_rows(weights),
            "first": lanes.first_true(weights > 0.7),
            "draw": lanes.categorical(weights, u),
        }

    found = operations(weights)
    is_high = weights > 0.7
    np.testing.assert_allclose(found["sum"], weights.sum(0))
    np.testing.assert_array_equal(found["min"], weights.min(0))
    np.testing.assert_array_equal(found["first"], np.where(is_high.any(0), is_high.argmax(0), rows))
    np.testing.assert_array_equal(found["draw"], (weights.cumsum(0) < u * weights.sum(0)).sum(0))


def test_lanes_are_taken_from_leaves_of_any_rank():
    tree = [np.arange(4), np.arange(8).reshape(2, 4), np.arange(24).reshape(3, 2, 4)]
    positions = np.array([3, 0, 0], np.int32)
    for taken, leaf in zip(jax.jit(lanes.take_lanes)(tree, positions), tree, strict=True):
        np.testing.assert_array_equal(taken, leaf[..., positions])
