import numpy as np

from rarejax.limit_state.proposals.seeding import farthest_points


def test_each_point_is_the_farthest_from_those_before():
    pool = np.array([[1.0, 4.5, 10.0, 7.0]])
    from_origin = pool[0] ** 2
    assert farthest_points(pool, from_origin, 3).tolist() == [[10], [4.5], [7]]
