"""The first- and second-order reliability methods.

Each design point stands for a half-space (Hasofer and Lind, 1974), corrected in SORM for the surface's
curvature (Breitung, 1984; Hohenbichler and Rackwitz, 1988). Several are joined as a union by Ditlevsen's
upper bound. Where the origin fails, the same is done for the safe set.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal
from rarejax.core.arrays import Array, frozen
from rarejax.core.elementary import log1mexp, log_sum_exp
from rarejax.core.errors import one_of
from rarejax.core.estimate import Estimate, from_value
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when, worst
from rarejax.limit_state.boundary import no_slope, through_boundary
from rarejax.limit_state.design_points import CAPACITY, DesignPoints, scattered, search
from rarejax.limit_state.model import LimitState, to_physical
from rarejax.limit_state.space import (
    differentiable,
    evaluate,
    failed,
    loop,
    on_host,
    value_and_slope,
    with_slope,
)


class Geometry(eqx.Module):
    """The details of `form` and `sorm`.

    Attributes:
        index: The reliability index of the nearest design point, negative if the origin fails.
        design_point: That point, in physical units.
        importance: The squared direction cosines there, which sum to 1.
        count: The number of design points found.
        indices: The index of each, then NaN.
        design_points: Each in a row, in physical units, then NaN.
        curvatures: For `sorm`, the principal curvatures at the nearest, positive if failure is convex.
    """

    index: Array
    design_point: Array
    importance: Array
    count: Array
    indices: Array
    design_points: Array
    curvatures: Array | None = None


@estimator(LimitState)
def form(model: LimitState, *, starts: int = 32, max_steps: int = 100) -> Estimate:
    """The first-order approximation over every design point that `starts` searches find."""
    found, side, status = _find(model, starts, max_steps)
    logs = _log_terms(found, side)
    log_value = _join(logs, side)
    log_rates = logs + normal.logpdf(found.index) - normal.logcdf(-side * found.index) - log_value
    c = jnp.where(logs > -np.inf, -jnp.exp(log_rates) / found.steepness, 0.0)
    zero = through_boundary(
        model, lambda _, *data: data, found.u.T, jnp.where(status == Status.OK, c, np.nan)
    )
    return _estimate("form", model, found, log_value + zero, status)


@estimator(LimitState)
def sorm(model: LimitState, *, formula: str = "breitung", starts: int = 32, max_steps: int = 100) -> Estimate:
    """The second-order approximation, by the `formula` of `"breitung"` or `"hohenbichler"`."""
    one_of("formula", formula, ("breitung", "hohenbichler"))
    found, side, status = _find(model, starts, max_steps)

    def step(state: Any) -> Any:
        k, curvatures, calls = state
        hessian, spent = _hessian(model, found.u[k])
        principal = _principal(hessian / found.steepness[k], found.direction[k])
        return k + 1, curvatures.at[k].set(principal), calls + spent

    state = 0, jnp.zeros((CAPACITY, model.dimension - 1)), found.calls
    _, curvatures, calls = loop(model, lambda s: s[0] < found.live.sum(), step, state)
    reach = side * found.index
    if formula == "hohenbichler":
        reach = jnp.exp(normal.logpdf(reach) - normal.logcdf(-reach))
    factors = 1 + side * reach[:, None] * curvatures
    least = jnp.min(factors, 1, initial=1.0)
    found = found._replace(calls=calls, smooth=found.smooth & (least > 0))  # Saddles are no design points.
    logs = _log_terms(found, side) - 0.5 * jnp.log(jnp.where(factors > 0, factors, 1.0)).sum(1)
    singular = ~(least[0] > 0) | jnp.any(found.smooth & (least < 0.02)) | (log_sum_exp(logs) > 0)
    status = jnp.where(status == Status.OK, when(singular, Status.OUT_OF_RANGE), status)
    return _estimate("sorm", model, found, _join(logs, side) + no_slope(model), status, curvatures[0])


def _find(model: LimitState, starts: int, max_steps: int) -> tuple[DesignPoints, Array, Array]:
    found = search(model, scattered(jax.random.key(0), model.dimension, starts), max_steps)
    g = evaluate(model, jnp.zeros((model.dimension, 1)))[0]
    side = jnp.where(found.index[0] < 0, -1.0, 1.0)
    consistent = (failed(g) == (side < 0)) | (jnp.abs(found.index[0]) < 1e-3)
    corner = found.live & ~found.smooth & (found.index**2 < found.index[0] ** 2 + 6)
    status = worst(
        when(~found.smooth[0] | jnp.any(corner) | ~consistent, Status.NOT_CONVERGED),
        when(found.crowded & found.smooth[0], Status.OUT_OF_RANGE),
        when(jnp.isnan(g), Status.MODEL_NAN),
    )
    # The far side of a failing band is no mode of its own.
    found = found._replace(calls=found.calls + 1, smooth=found.smooth & (side * found.index >= 0))
    return found, side, status


@jax.jit
def _log_terms(found: DesignPoints, side: Array) -> Array:
    """The log probability of each half-space, less its largest overlap with an earlier one."""
    reach = side * found.index
    log_p = normal.logcdf(-reach)
    nodes, weights = np.polynomial.laguerre.laggauss(24)
    depth = -normal.ilogcdf(log_p[:, None] - nodes)[:, None, :]
    rho = jnp.clip(found.direction @ found.direction.T, -1.0, 1.0)[..., None]
    also = (
        jnp.exp(normal.logcdf((rho * depth - reach[None, :, None]) / jnp.sqrt(1 - rho**2 + 1e-12))) @ weights
    )
    overlap = jnp.max(jnp.where(np.tri(CAPACITY, k=-1, dtype=bool) & found.smooth, also, 0.0), 1)
    return jnp.where(found.smooth, log_p + jnp.log1p(-jnp.minimum(overlap, 1.0)), -np.inf)


def _join(logs: Array, side: Array) -> Array:
    total = jnp.minimum(log_sum_exp(logs), 0.0)
    return jnp.where(side > 0, total, log1mexp(total))


def _hessian(model: LimitState, u: Array) -> tuple[Array, Array]:
    d, step = len(u), 1e-3
    if on_host(model):
        _, slopes, calls = with_slope(
            model, u[:, None] + step * jnp.eye(d, d + 1, 1), jnp.ones(d + 1, bool), step
        )
        return (slopes[:, 1:] - slopes[:, :1]) / step, calls
    margin = functools.partial(differentiable, frozen(model))
    copies = jnp.tile(u[:, None], d)
    return jax.jvp(lambda v: value_and_slope(margin, v)[1], (copies,), (jnp.eye(d),))[1], jnp.asarray(d)


@jax.jit
def _principal(hessian: Array, direction: Array) -> Array:
    """The eigenvalues in the tangent plane, after a reflection takes `direction` to the first axis."""
    v = direction.at[0].add(jnp.where(direction[0] < 0, -1.0, 1.0))
    tangents = (jnp.eye(len(v)) - 2 * jnp.outer(v, v) / (v @ v))[:, 1:]
    return jnp.linalg.eigvalsh(tangents.T @ hessian @ tangents)


def _estimate(
    method: str,
    model: LimitState,
    found: DesignPoints,
    log_value: Array,
    status: Array,
    curvatures: Any = None,
) -> Estimate:
    x = jnp.where(found.live[:, None], to_physical(model.inputs, model.correlation, found.u.T).T, np.nan)
    indices = jnp.where(found.live, found.index, np.nan)
    importance = jnp.where(found.live[0], found.direction[0] ** 2, np.nan)
    details = frozen(Geometry(indices[0], x[0], importance, found.live.sum(), indices, x, curvatures))
    return from_value(
        method, log_value=log_value, n_evals=found.calls, status=status, details=details, approximate=True
    )
