"""Systems whose lifetimes several files test."""

import functools
import math

import numpy as np

import rarejax as rj
from rarejax.dist import Constant, Exponential, Normal, Weibull

# It fails once both components have, so P(T > t) = exp(-t) + exp(-2 t) - exp(-3 t).
PAIR = rj.System(rj.Structure.from_cut_sets([["a", "b"]]), Exponential([1.0, 2.0]))

# Its lifetime is a standard normal one, clipped to lie between 0 and 1.
CLIPPED = rj.System(rj.series("a", "b"), {"a": Constant(1.0), "b": Normal(0.0, 1.0)})
CLIPPED_MEAN = (1 - math.exp(-0.5)) / math.sqrt(2 * math.pi) + math.erfc(0.5**0.5) / 2


@functools.cache
def long_list():
    """Three thousand cut sets with no pattern."""
    rng = np.random.default_rng(0)
    sets = [rng.choice(18, rng.integers(5, 12), replace=False) for _ in range(3000)]
    laws = Weibull(rng.uniform(0.7, 3, 18), rng.uniform(2, 10, 18))
    return rj.System(rj.Structure.from_cut_sets(sets), laws)
