"""A proposal that the user gives as independent laws in physical units.

Its points x are mapped into the model's normal space. With the model's marginal densities f_i, the
proposal's q_i, z_i = Phi^-1(F_i(x_i)) and z = L u, the weight is

    w = prod_i (f_i(x_i) / q_i(x_i))  *  phi(u) / (phi(z) det L),

in which the second factor is the density of the Gaussian copula.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import stop_gradient
from rarejax.core.keys import AnyKey
from rarejax.core.staged import staged
from rarejax.core.types import Array, Float
from rarejax.limit_state.copula import cholesky_factor, decorrelate
from rarejax.limit_state.inputs import Inputs, apply_marginals
from rarejax.limit_state.shapes import Correlation, Flag, PerPoint, Points
from rarejax.limit_state.standard_normal import AnyModel


def draw(key: AnyKey, model: AnyModel, proposal: Inputs, n: int) -> tuple[Points, PerPoint]:
    """Draw `n` points of the proposal, in the model's normal space, with their log weights."""
    noise = random.normal(key, (model.dimension, n))
    return _weighted_points(*stop_gradient((model.inputs, model.correlation, proposal)), noise)


@staged
def covers(proposal: Inputs, inputs: Inputs) -> Flag:
    """Say whether the proposal can reach every point that the inputs can."""
    proposal_low, proposal_high = stop_gradient(_supports(proposal))
    low, high = stop_gradient(_supports(inputs))
    is_constant = low == high
    return jnp.all(is_constant | ((proposal_low <= low) & (proposal_high >= high)))


@staged
def _weighted_points(
    inputs: Inputs, correlation: Correlation | None, proposal: Inputs, noise: Points
) -> tuple[Points, PerPoint]:
    x = apply_marginals(proposal, "from_normal", noise)
    # A constant input has no density. Its normal coordinate is free, and takes the noise itself.
    is_constant = jnp.equal(*_supports(inputs))[:, None]
    z = jnp.where(is_constant, noise, apply_marginals(inputs, "to_normal", x))
    # A point outside the support of the inputs has a weight of 0, and is parked at the origin.
    is_possible = jnp.all(jnp.isfinite(z), 0)
    z = jnp.where(is_possible, z, 0.0)
    u = decorrelate(correlation, z)

    log_ratios = apply_marginals(inputs, "logpdf", x) - apply_marginals(proposal, "logpdf", x)
    log_ratios = jnp.where(is_constant, 0.0, log_ratios)
    log_weights = (log_ratios + normal.logpdf(u) - normal.logpdf(z)).sum(0)
    if correlation is not None:
        log_weights -= jnp.log(jnp.diag(cholesky_factor(correlation))).sum()
    return u, jnp.where(is_possible, log_weights, -np.inf)


def _supports(laws: Inputs) -> Float[Array, "2 inputs"]:
    """Return the lower ends of the laws' supports, and then the upper ends."""
    ends = [jnp.stack([jnp.asarray(end, float) for end in law.support]) for law in laws.values()]
    return jnp.stack(ends, 1)
