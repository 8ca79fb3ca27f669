"""The allowance for an unseen observation, in the corrections of multilevel Monte Carlo.

`rarejax.core.interval` has the policy: no error is smaller than the effect of one more observation.
A correction f(T_l) - f(T_{l-1}) is nonzero only if a newly added set decides the lifetime. That is
rare, so a level that matters can show no variance at all. Each level above the first is therefore
charged for one more nonzero correction than it saw, in the allocation and in the reported error.
"""

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.moments import Moments
from rarejax.core.types import AnyArray, Float


def level_variances(
    levels: Moments, log_scale: Float[AnyArray, "*value"], *, is_probability: bool
) -> Float[AnyArray, " levels *value"]:
    """σ_l ** 2 with that allowance, in units of `exp(2 log_scale)`. It is 0 for an unused level."""
    xp = namespace(levels)
    moments = stop_gradient(levels.in_units(log_scale))
    observed = moments.m2 / xp.maximum(moments.count - 1, 1.0)

    if is_probability:
        # A difference of indicators that is not 0 is ±1.
        unseen_square = xp.exp(-2 * log_scale)
    else:
        # The mean square of the nonzero corrections at all levels. The variance of level 0 counts
        # as one of them, so that there is a size even if none was seen.
        sums_of_squares = moments.m2 + moments.count * moments.mean**2
        unseen_square = (observed[0] + sums_of_squares[1:].sum(0)) / (1 + moments.hits[1:].sum(0))

    # Level 0 is an ordinary mean, which makes its own allowance.
    for_corrections = (unseen_square / xp.maximum(moments.count, 1.0))[1:]
    allowance = xp.concatenate([xp.zeros_like(observed[:1]), for_corrections])
    return xp.where(moments.count > 0, observed + allowance, 0.0)
