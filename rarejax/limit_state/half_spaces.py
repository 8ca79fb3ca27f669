"""What FORM and SORM share: a half-space at each design point, and the union of those.

Design point i stands for the event F_i = {alpha_i . u >= beta_i}, of probability Phi(-beta_i).
Several are joined by the upper bound of Ditlevsen (1979),

    P = sum_i P(F_i) (1 - max over j < i of P(F_j | F_i)),

which is exact for two. If the origin fails, the same is done for the safe set and the result is
subtracted from 1. The variable `side` is then -1, and is otherwise 1.

The constants marked "Tuned" are checked in tests/limit_state/test_form.py and
tests/limit_state/test_every_method.py.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.estimate import Estimate, error_model_of, from_error_model, from_value
from rarejax.core.keys import HostKey
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Float, StatusCode
from rarejax.limit_state.proposals.design_points import (
    CAPACITY,
    DesignPoints,
    scattered_starts,
    search,
)
from rarejax.limit_state.shapes import Count, Scalar
from rarejax.limit_state.standard_normal import AnyModel, evaluate, failed, namespace_of, physical

# Tuned: more searches find more modes, and each costs a few dozen gradients.
STARTS = 32
# Derived: a corner whose beta^2 is within this of the least may carry exp(-3), or 5%, as much
# probability as the main mode, and no half-space describes it.
_CORNER_SQUARED_BETA = 6
# Derived: a search can place the boundary only to its tolerance, which is 1e-3 in float32.
_ON_BOUNDARY = 1e-3
# Tuned: the nodes of the quadrature for P(F_j | F_i), whose error is then far below FORM's own.
_LAGUERRE_NODES = 24


class HalfSpaces(NamedTuple):
    """The design points, the `side` of the boundary that the origin is on, and the status."""

    found: DesignPoints
    side: Scalar
    status: StatusCode


def find_half_spaces(model: AnyModel, starts: int, max_steps: int) -> HalfSpaces:
    """Find the design points. Those that are marked `converged` stand for half-spaces."""
    xp = namespace_of(model)
    # The starts are fixed, and made on the host, so that NumPy and JAX find the same points.
    start_points = scattered_starts(HostKey(0), model.dimension, starts)
    found = search(model, xp.asarray(start_points), max_steps)
    beta = found.beta

    g_at_origin = evaluate(model, xp.zeros((model.dimension, 1)))[0]
    side = xp.where(beta[0] < 0, -1.0, 1.0)
    # If the nearest tangent plane puts the origin on the wrong side, a nearer boundary was missed.
    is_consistent = (failed(g_at_origin) == (side < 0)) | (xp.abs(beta[0]) < _ON_BOUNDARY)
    is_near_corner = found.mask & ~found.converged & (beta**2 < beta[0] ** 2 + _CORNER_SQUARED_BETA)
    status = worst(
        when(~found.converged[0] | xp.any(is_near_corner) | ~is_consistent, Status.NOT_CONVERGED),
        when(found.too_many & found.converged[0], Status.OUT_OF_RANGE),
        when(xp.isnan(g_at_origin), Status.MODEL_NAN),
    )
    # The far side of a failing band faces the origin, and is no failure mode of its own.
    found = found._replace(calls=found.calls + 1, converged=found.converged & (side * beta >= 0))
    return HalfSpaces(found, side, status)


def log_ditlevsen_terms(found: DesignPoints, side: Scalar) -> Float[AnyArray, " modes"]:
    """Return the log of each term of the bound, or minus infinity for a point that has none."""
    xp = namespace(found.u)
    beta = side * found.beta
    log_p = portable.normal_logcdf(-beta)

    # Given F_i, the depth t = alpha_i . u has Phi(-t) = Phi(-beta_i) exp(-s) for an exponential s,
    # so Gauss-Laguerre quadrature in s gives the mean of
    # P(F_j | t) = Phi((rho t - beta_j) / sqrt(1 - rho^2)).
    s, weights = np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)
    t = -portable.normal_ilogcdf(log_p[:, None] - s)[:, None, :]
    rho = xp.clip(found.alpha @ found.alpha.T, -1.0, 1.0)[..., None]
    score = (rho * t - beta[None, :, None]) / xp.sqrt(1 - rho**2 + 1e-12)
    j_given_i = xp.exp(portable.normal_logcdf(score)) @ weights

    is_earlier = np.tri(CAPACITY, k=-1, dtype=bool) & found.converged
    overlap = xp.max(xp.where(is_earlier, j_given_i, 0.0), 1)
    return xp.where(found.converged, log_p + xp.log1p(-xp.minimum(overlap, 1.0)), -np.inf)


def log_failure_probability(log_terms: Float[AnyArray, " modes"], side: Scalar) -> Scalar:
    """Sum the terms, and take the complement if they describe the safe set."""
    xp = namespace(log_terms)
    log_union = xp.minimum(portable.log_sum_exp(log_terms), 0.0)
    return xp.where(side > 0, log_union, portable.log1mexp(log_union))


class FormDetails(eqx.Module):
    """The details of `form` and `sorm`.

    Attributes:
        index: The reliability index beta of the nearest design point. It is negative if the origin
            of standard normal space fails.
        design_point: That point, in physical units.
        importance: The importance factor of each input there, alpha^2. They sum to 1.
        count: The number of design points found.
        indices: The reliability index of each, and then NaN.
        design_points: Each in a row, in physical units, and then NaN.
        curvatures: For `sorm`, the principal curvatures at the nearest design point. They are
            positive where the boundary bends away from the origin.
    """

    index: Scalar
    design_point: Float[AnyArray, " inputs"]
    importance: Float[AnyArray, " inputs"]
    count: Count
    indices: Float[AnyArray, " modes"]
    design_points: Float[AnyArray, "modes inputs"]
    curvatures: Float[AnyArray, " inputs-1"] | None = None


def approximate_estimate(
    method: str,
    model: AnyModel,
    found: DesignPoints,
    *,
    log_value: Scalar,
    status: StatusCode,
    curvatures: Float[AnyArray, " inputs-1"] | None = None,
) -> Estimate:
    """Make the result of FORM or SORM, with the design points as its details."""
    xp = namespace_of(model)
    x = xp.where(found.mask[:, None], physical(model, found.u.T).T, np.nan)
    indices = xp.where(found.mask, found.beta, np.nan)
    importance = xp.where(found.mask[0], found.alpha[0] ** 2, np.nan)
    details = FormDetails(
        index=indices[0],
        design_point=x[0],
        importance=importance,
        count=found.mask.sum(),
        indices=indices,
        design_points=x,
        curvatures=curvatures,
    )
    # The approximation has no sampling error. If it does not hold, nothing at all is known.
    error = xp.where(status == Status.OK, 0.0, np.inf)
    error_model = error_model_of(from_value(method, log_value=log_value))
    return from_error_model(
        method,
        replace(error_model, error=error),
        n_evals=found.calls,
        status=status,
        details=stop_gradient(details),
        approximate=True,
    )
