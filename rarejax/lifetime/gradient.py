"""The derivatives of a batch's sum of observations, in the parameters of the components' laws.

The mean lifetime is differentiated along the paths. The system's lifetime is that of one critical
component i, so dT/dθ = dτ_i/dθ, which is right for every parameter.

Any other f may jump, so it is differentiated by scores:

    d E[f(T)]/dθ = E[f(T) d log density(τ)/dθ].

That misses a parameter which moves a support, so the caller makes such a derivative NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import Array, Bool, Float, Int, Key
from rarejax.dist import Distribution
from rarejax.dist.base import typical_value
from rarejax.lifetime.laws import as_column, draw_group
from rarejax.lifetime.on_demand import OnDemand
from rarejax.structure.components import Components, groups_of, regrouped


def pathwise_jacobian(
    key: Key,
    laws: Components,
    times: Float[Array, "components samples"],
    mask: Bool[Array, " samples"],
    *,
    fine: Float[Array, " samples"],
    coarse: Float[Array, " samples"],
    has_coarse: Bool[Array, ""],
) -> Components:
    """The derivatives of the sum of `fine - coarse`, where `key` is the one that drew `times`."""

    def is_critical(lifetime: Float[Array, " samples"]) -> Bool[Array, "components samples"]:
        return jnp.arange(len(times))[:, None] == jnp.argmax(times == lifetime, 0)

    in_fine = is_critical(fine)
    in_coarse = is_critical(coarse)
    signs = (in_fine.astype(float) - (in_coarse & has_coarse)) * mask

    def of_group(law: Distribution, positions: Int[np.ndarray, " members"]) -> Distribution:
        def total(derivative: Float[Array, "members samples"]) -> Float[Array, " members"]:
            # A component that is not critical may have an infinite derivative.
            return jnp.where(signs[positions] != 0, derivative * signs[positions], 0.0).sum(-1)

        if isinstance(law, OnDemand):
            # Its probability moves no path by a little, but a few by a lot.
            return jax.tree.map(lambda p: jnp.full_like(p, np.nan), law)
        derivatives = _by_parameter(lambda law: draw_group(key, law, positions, len(mask)), law)
        return jax.tree.map(total, derivatives)

    return _by_group(laws, of_group)


def score_jacobian(
    laws: Components,
    times: Float[Array, "components samples"],
    mask: Bool[Array, " samples"],
    values: Float[Array, "*value samples"],
) -> Components:
    """The derivatives of the sum of `values`, which must be 0 outside the mask."""
    # The other samples' mean is independent of a sample's score, so subtracting it adds no bias.
    baseline = (values.sum(-1, keepdims=True) - values) / jnp.maximum(mask.sum() - 1, 1)
    centred = (values - baseline) * mask

    def of_group(law: Distribution, positions: Int[np.ndarray, " members"]) -> Distribution:
        own = times[positions]

        def log_likelihood(law: Distribution) -> Float[Array, "members samples"]:
            # Negative draws were moved to 0, which has their whole probability.
            log_density = law.logpdf(jnp.where(own > 0, own, typical_value(law)))
            return jnp.where(own > 0, log_density, law.logcdf(0.0))

        scores = _by_parameter(log_likelihood, law)
        return jax.tree.map(lambda score: centred @ jnp.nan_to_num(score).T, scores)

    return _by_group(laws, of_group)


def _by_group(
    laws: Components, function: Callable[[Distribution, Int[np.ndarray, " members"]], Distribution]
) -> Components:
    groups = [
        group._replace(data=function(group.data, np.array(group.positions)))
        for group in groups_of(laws)
    ]
    return regrouped(laws, groups)


def _by_parameter(
    function: Callable[[Distribution], Float[Array, "members samples"]], law: Distribution
) -> Distribution:
    """A pytree like `law`, with each row's derivative in that member's own parameter.

    A row depends on no other member, so one forward pass moves the parameter of all of them.
    """
    leaves, tree = jax.tree.flatten(law)

    def derivative_in(index: int) -> Float[Array, "members samples"]:
        def of_leaf(leaf: Float[Array, " members"]) -> Float[Array, "members samples"]:
            changed = [*leaves[:index], leaf, *leaves[index + 1 :]]
            return function(as_column(jax.tree.unflatten(tree, changed)))

        _, derivative = jax.jvp(of_leaf, (leaves[index],), (jnp.ones_like(leaves[index]),))
        return derivative

    return jax.tree.unflatten(tree, [derivative_in(index) for index in range(len(leaves))])
