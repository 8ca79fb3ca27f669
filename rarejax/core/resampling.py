"""Drawing indices in proportion to weights."""

from rarejax.core import random
from rarejax.core.arrays import namespace
from rarejax.core.keys import AnyKey
from rarejax.core.types import AnyArray, Float, Int


def systematic_resample(
    key: AnyKey, weights: Float[AnyArray, " items"], count: int
) -> Int[AnyArray, " count"]:
    """`count` indices in increasing order, each expected in proportion to its weight.

    One uniform draw places a comb of evenly spaced marks over the cumulative weights, so an item is
    drawn within one of its expected number of times (Kitagawa, 1996).
    """
    xp = namespace(weights)
    cumulative = xp.cumsum(weights)
    marks = (xp.arange(count) + random.uniform(key, ())) / count * cumulative[-1]
    # Rounding must not carry a mark past the last item that has any weight.
    last_positive = xp.argmax(cumulative)
    return xp.minimum(xp.searchsorted(cumulative, marks), last_positive)
