"""The first- and second-order reliability methods.

Each design point stands for a half-space (Hasofer and Lind, 1974), corrected in SORM for the
surface's curvature (Breitung, 1984; Hohenbichler and Rackwitz, 1988). Several are joined as a union
by Ditlevsen's upper bound. Where the origin fails, the same is done for the safe set.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, portable
from rarejax.core.arrays import Array, namespace, stop_gradient
from rarejax.core.estimate import Estimate, from_value
from rarejax.core.estimator import estimator
from rarejax.core.keys import HostKey
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import one_of
from rarejax.limit_state.boundary import no_slope, through_boundary
from rarejax.limit_state.design_points import CAPACITY, DesignPoints, scattered, search
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import (
    AnyModel,
    differentiable,
    evaluate,
    failed,
    is_black_box,
    namespace_of,
    on_host,
    physical,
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
        curvatures: For `sorm`, the principal curvatures at the nearest, positive if failure is
            convex.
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
    xp = namespace_of(model)
    found, side, status = _find(model, starts, max_steps)
    logs = _log_terms(found, side)
    log_value = _join(logs, side)
    log_rates = (
        logs + normal.logpdf(found.index) - portable.normal_logcdf(-side * found.index) - log_value
    )
    c = xp.where(logs > -np.inf, -xp.exp(log_rates) / found.steepness, 0.0)
    zero = through_boundary(
        model, lambda _, *data: data, found.u.T, xp.where(status == Status.OK, c, np.nan)
    )
    return _estimate("form", model, found, log_value + zero, status)


@estimator(LimitState)
def sorm(
    model: LimitState, *, formula: str = "breitung", starts: int = 32, max_steps: int = 100
) -> Estimate:
    """The second-order approximation, by the `formula` of `"breitung"` or `"hohenbichler"`."""
    xp = namespace_of(model)
    one_of("formula", formula, ("breitung", "hohenbichler"))
    found, side, status = _find(model, starts, max_steps)

    def step(state: Any) -> Any:
        k, curvatures, calls = state
        hessian, spent = _hessian(model, found.u[k])
        principal = _principal(hessian / found.steepness[k], found.direction[k])
        return k + 1, portable.with_set(curvatures, k, principal), calls + spent

    state = 0, xp.zeros((CAPACITY, model.dimension - 1)), found.calls
    _, curvatures, calls = portable.while_loop(lambda s: s[0] < found.live.sum(), step, state)
    reach = side * found.index
    if formula == "hohenbichler":
        reach = xp.exp(normal.logpdf(reach) - portable.normal_logcdf(-reach))
    factors = 1 + side * reach[:, None] * curvatures
    least = xp.min(factors, 1, initial=1.0)
    found = found._replace(
        calls=calls, smooth=found.smooth & (least > 0)
    )  # Saddles are no design points.
    logs = _log_terms(found, side) - 0.5 * xp.log(xp.where(factors > 0, factors, 1.0)).sum(1)
    singular = (
        ~(least[0] > 0) | xp.any(found.smooth & (least < 0.02)) | (portable.log_sum_exp(logs) > 0)
    )
    status = xp.where(status == Status.OK, when(singular, Status.OUT_OF_RANGE), status)
    return _estimate(
        "sorm", model, found, _join(logs, side) + no_slope(model), status, curvatures[0]
    )


def _starts(d: int, count: int) -> np.ndarray:
    """The same on the host and in JAX, so that both find the same design points."""
    return scattered(HostKey(0), d, count)


def _find(model: AnyModel, starts: int, max_steps: int) -> tuple[DesignPoints, Array, Array]:
    xp = namespace_of(model)
    found = search(model, xp.asarray(_starts(model.dimension, starts)), max_steps)
    g = evaluate(model, xp.zeros((model.dimension, 1)))[0]
    side = xp.where(found.index[0] < 0, -1.0, 1.0)
    consistent = (failed(g) == (side < 0)) | (xp.abs(found.index[0]) < 1e-3)
    corner = found.live & ~found.smooth & (found.index**2 < found.index[0] ** 2 + 6)
    status = worst(
        when(~found.smooth[0] | xp.any(corner) | ~consistent, Status.NOT_CONVERGED),
        when(found.crowded & found.smooth[0], Status.OUT_OF_RANGE),
        when(xp.isnan(g), Status.MODEL_NAN),
    )
    # The far side of a failing band is no mode of its own.
    found = found._replace(calls=found.calls + 1, smooth=found.smooth & (side * found.index >= 0))
    return found, side, status


def _log_terms(found: DesignPoints, side: Array) -> Array:
    """The log probability of each half-space, less its largest overlap with an earlier one."""
    xp = namespace(found.u)
    reach = side * found.index
    log_p = portable.normal_logcdf(-reach)
    nodes, weights = np.polynomial.laguerre.laggauss(24)
    depth = -portable.normal_ilogcdf(log_p[:, None] - nodes)[:, None, :]
    rho = xp.clip(found.direction @ found.direction.T, -1.0, 1.0)[..., None]
    also = (
        xp.exp(
            portable.normal_logcdf(
                (rho * depth - reach[None, :, None]) / xp.sqrt(1 - rho**2 + 1e-12)
            )
        )
        @ weights
    )
    overlap = xp.max(xp.where(np.tri(CAPACITY, k=-1, dtype=bool) & found.smooth, also, 0.0), 1)
    return xp.where(found.smooth, log_p + xp.log1p(-xp.minimum(overlap, 1.0)), -np.inf)


def _join(logs: Array, side: Array) -> Array:
    xp = namespace(logs)
    total = xp.minimum(portable.log_sum_exp(logs), 0.0)
    return xp.where(side > 0, total, portable.log1mexp(total))


def _hessian(model: AnyModel, u: Array) -> tuple[Array, Array]:
    d = len(u)
    step = 1e-3
    if is_black_box(model):
        _, slopes, calls = with_slope(
            model, u[:, None] + step * np.eye(d, d + 1, 1), np.ones(d + 1, bool), step
        )
        return (slopes[:, 1:] - slopes[:, :1]) / step, calls
    return _exact_hessian(model.traced if on_host(model) else stop_gradient(model), u), d


@staged
def _exact_hessian(model: AnyModel, u: Array) -> Array:
    d = len(u)
    margin = functools.partial(differentiable, model)
    copies = jnp.tile(u[:, None], d)
    return jax.jvp(lambda v: value_and_slope(margin, v)[1], (copies,), (jnp.eye(d),))[1]


def _principal(hessian: Array, direction: Array) -> Array:
    """The eigenvalues in the tangent plane, after a reflection takes `direction` to the first axis."""
    xp = namespace(hessian)
    v = portable.with_set(direction, 0, direction[0] + xp.where(direction[0] < 0, -1.0, 1.0))
    tangents = (xp.eye(len(v)) - 2 * xp.outer(v, v) / (v @ v))[:, 1:]
    in_plane = tangents.T @ hessian @ tangents
    # NumPy raises on NaN, where JAX returns it.
    return xp.linalg.eigvalsh(xp.nan_to_num((in_plane + in_plane.T) / 2)) + 0 * in_plane.sum()


def _estimate(
    method: str,
    model: AnyModel,
    found: DesignPoints,
    log_value: Array,
    status: Array,
    curvatures: Any = None,
) -> Estimate:
    xp = namespace_of(model)
    x = xp.where(found.live[:, None], physical(model, found.u.T).T, np.nan)
    indices = xp.where(found.live, found.index, np.nan)
    importance = xp.where(found.live[0], found.direction[0] ** 2, np.nan)
    details = stop_gradient(
        Geometry(indices[0], x[0], importance, found.live.sum(), indices, x, curvatures)
    )
    return from_value(
        method,
        log_value=log_value,
        n_evals=found.calls,
        status=status,
        details=details,
        approximate=True,
    )
