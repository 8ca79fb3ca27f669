"""What the two estimators that condition on the order of the failures share.

Each averages P(T <= t | Y) over draws of some information Y about that order (equation 50 of
Kumamoto's review). It is the ratio P(Y, T <= t) / P(Y), and with no gradient through the
denominator its derivative is unbiased.

On a reliable system the orders that matter, those that start with a likely cut set, are rare, and a
sample without them looks precise. So we work out the observation that such an order would give, and
the interval allows for having missed one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from rarejax.core import profile
from rarejax.core.arrays import stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from rarejax.core.types import AnyArray, Array, Bool, Float, Key, Times
from rarejax.structure import dominant_cut_sets
from rarejax.structure.structure import analysis_of
from rarejax.system.bounding_sets import incidence
from rarejax.system.model import System
from rarejax.system.times import representative_probabilities

# Tuned: more sets are surer to include the order with the largest observation, and cost as many
# samples. Checked on the calibration cells of both estimators.
_LIKELY_SETS = 16

LikelyCutSets = Bool[AnyArray, "components sets"]


def likely_cut_sets(model: System, method: str, times: Times | None) -> LikelyCutSets:
    """The likeliest cut sets, repeated to a fixed number so that the shape never changes."""
    analysis = analysis_of(model.structure)
    analysis.require_coherent(method, "Use method='splitting'.")
    costs = dominant_cut_sets.costs_of(*representative_probabilities(model, times))
    cubes = analysis.dominant_cut_sets(costs, _LIKELY_SETS) or [()]
    repeated = [cubes[column % len(cubes)] for column in range(_LIKELY_SETS)]
    sets = [tuple(literal // 2 for literal in cube) for cube in repeated]
    return incidence(len(model.structure.names), sets)


def mean_over_orders(
    key: Key,
    n: int,
    block: int,
    draw_times: Callable[[Key, int], Float[Array, "components samples"]],
    log_conditional: Callable[[Float[Array, "components samples"]], Float[Array, "*times samples"]],
    cut_sets: LikelyCutSets,
) -> Mean:
    """The mean of `exp(log_conditional(times))` over `n` draws of positive failure times."""
    # Move the members of each likely cut set ahead of every other failure.
    with profile.same_draws_everywhere():
        typical = draw_times(jax.random.key(0), cut_sets.shape[1])
    earliest = typical / typical.max(0) * typical.min(0) / 2
    worst_orders = jnp.where(cut_sets, earliest, typical)
    log_largest = stop_gradient(jnp.max(log_conditional(worst_orders), axis=-1))

    def draw_block(key: Key, mask: Bool[Array, " samples"]) -> Moments:
        logs = log_conditional(draw_times(key, len(mask)))
        # The floor keeps -inf - -inf from being NaN where the system cannot fail.
        return Moments.of_logs(logs - jnp.maximum(log_largest, -1e4)[..., None], mask)

    # In units of the largest observation, the range is [0, 1].
    return Mean(stream(draw_block, key, n, block), log_factor=log_largest, low=0.0, high=1.0)
