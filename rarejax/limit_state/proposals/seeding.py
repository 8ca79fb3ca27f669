"""Choosing points that are spread out, by farthest-point traversal.

The method is that of T. F. Gonzalez (1985), "Clustering to minimize the maximum intercluster
distance", Theoretical Computer Science.
"""

from __future__ import annotations

from rarejax.core import portable
from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float
from rarejax.limit_state.shapes import PerPoint, Points


def farthest_points(
    pool: Points, squared_distance: PerPoint, count: int
) -> Float[AnyArray, "count inputs"]:
    """Choose `count` columns of `pool`, each as far as can be from those before. They become rows.

    `squared_distance` is from each column to the points that were chosen beforehand. It is infinite
    if there are none.
    """
    xp = namespace(pool)

    def choose(distance: PerPoint, _: None) -> tuple[PerPoint, Float[AnyArray, " inputs"]]:
        point = pool[:, distance.argmax()]
        distance_to_point = ((pool - point[:, None]) ** 2).sum(0)
        return xp.minimum(distance, distance_to_point), point

    _, points = portable.scan(choose, squared_distance, length=count)
    return points
