"""The guard against heavy-tailed weights, which every weighted or splitting estimator shares.

If weights exceed w with a probability like w ** (-1 / ξ), their variance is infinite from ξ = 1/2,
and from about ξ = 0.7 no affordable sample gives an honest error (Vehtari and others, 2024). Such a
sample is usually too low, and looks precise.

The largest weights cannot be kept in order cheaply. So observation i goes to group i mod 64, and
only each group's maximum is kept. Those merge exactly. Their logarithms follow a Gumbel law of
scale ξ, which is read from the mean excess of the largest, as in Hill's (1975) estimator.
"""

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.interval import COLLAPSED_ABOVE_SKEW
from rarejax.core.types import AnyArray, Bool, Float

# Derived: the largest quarter of this many maxima give ξ to a quarter of itself.
GROUPS = 64
_EXCEEDANCES = 16

# Derived: this many groups hold about two hits each. With fewer, the maxima are not yet in the
# tail: single draws of an exponential law would show an index of about 1/2.
_FEWEST_GROUPS_SEEN = 56

# Cited: Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling.
_HEAVY_ABOVE = 0.7

# Derived: the mean excess of a standard Gumbel variable over its upper quartile.
_GUMBEL_MEAN_EXCESS = 1.07

Maxima = Float[AnyArray, "*value groups"]


def group_maxima(sizes: Float[AnyArray, "*value samples"]) -> Maxima:
    """The largest of the `sizes` in each group, or 0 if it has none."""
    xp = namespace(sizes)
    *leading, samples = sizes.shape
    if samples % GROUPS:
        padding = xp.zeros((*leading, -samples % GROUPS), sizes.dtype)
        sizes = xp.concatenate([sizes, padding], axis=-1)
    return sizes.reshape(*leading, -1, GROUPS).max(-2)


def merged(first: Maxima, count: Float[AnyArray, "*value"], second: Maxima) -> Maxima:
    """The maxima of both samples, where the second follows `count` observations of the first."""
    xp = namespace(first, second)
    # The turn spreads runs of a single observation over all the groups.
    turn = (xp.max(count) % GROUPS).astype("int32")
    return xp.maximum(first, xp.take(second, (np.arange(GROUPS) - turn) % GROUPS, axis=-1))


def tail_index(maxima: Maxima) -> Float[AnyArray, "*value"]:
    """An estimate of ξ, which is 0 if too few groups have an observation."""
    xp = namespace(maxima)
    largest = xp.sort(maxima, axis=-1)[..., -_EXCEEDANCES - 1 :]
    logs = xp.log(xp.where(largest > 0, largest, 1.0))
    mean_excess = (logs[..., 1:] - logs[..., :1]).mean(-1)
    is_known = (maxima > 0).sum(-1) >= _FEWEST_GROUPS_SEEN
    return xp.where(is_known, mean_excess / _GUMBEL_MEAN_EXCESS, 0.0)


def is_heavy_tailed(maxima: Maxima, skew: Float[AnyArray, "*value"]) -> Bool[AnyArray, "*value"]:
    """Whether a sample with these maxima, whose mean has this skewness, has no honest error."""
    # Maxima are also far apart if weights come in a few sizes. That does no harm once each size has
    # been met often, and the skewness is then small.
    return (tail_index(maxima) > _HEAVY_ABOVE) & (abs(skew) > COLLAPSED_ABOVE_SKEW)
