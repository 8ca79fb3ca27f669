"""The second-order reliability method, or SORM (Breitung, 1984).

With the principal curvatures kappa_j of the boundary at a design point of index beta,

    P = Phi(-beta) prod_j (1 + beta kappa_j)^(-1/2),

which is exact as beta grows. Hohenbichler and Rackwitz (1988) put psi = phi(beta) / Phi(-beta) in
the place of beta in the product, which is better at moderate beta.

Where there are several design points, we apply each one's factor to its term in the union of the
half-spaces (`half_spaces.py`). The overlaps stay those of the first order.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, portable
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.status import Status, when
from rarejax.core.types import AnyArray, Array, Float
from rarejax.core.validation import one_of
from rarejax.limit_state.gradient import nan_gradient_term
from rarejax.limit_state.half_spaces import (
    STARTS,
    approximate_estimate,
    find_half_spaces,
    log_ditlevsen_terms,
    log_failure_probability,
)
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import BlackBoxModel, GraphModel, HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner, run_in_numpy
from rarejax.limit_state.proposals.design_points import CAPACITY, MAX_STEPS, DesignPoints
from rarejax.limit_state.shapes import Count, Points, Scalar
from rarejax.limit_state.standard_normal import (
    AnyModel,
    differentiable_margin,
    linearise,
    namespace_of,
    value_and_gradient,
)

# Tuned: the formula has a pole where 1 + beta kappa is 0. Below this, one factor alone multiplies
# FORM's value by over 7, and is not to be believed. Checked in tests/limit_state/test_sorm.py.
_MIN_FACTOR = 0.02
# Tuned: second differences divide a black box's noise by the squared step, so the step is longer
# than a gradient's. Checked on a black box's curvature in the same file.
_HESSIAN_STEP = 1e-3


@estimator(LimitState)
def sorm(
    model: LimitState,
    *,
    formula: str = "breitung",
    starts: int = STARTS,
    max_steps: int = MAX_STEPS,
) -> Estimate:
    """Approximate `P(g(X) <= 0)` by the second-order reliability method.

    It corrects `form` for the curvature of the boundary at each design point, at the cost of one
    Hessian there. Its remaining error is not reported. Do not use it for corners, or where the
    boundary bends towards the origin almost as much as a sphere does. Its gradient is NaN.

    Args:
        model: The limit state. Its `g` should be twice differentiable near the design points.
        formula: `"breitung"`, or `"hohenbichler"`, which is better for a small reliability index.
        starts: The number of searches. The first starts from the origin.
        max_steps: The most steps of each search.

    Returns:
        An `Estimate` that is marked `approximate`. Its `details` holds the reliability `index`, the
        `design_point`, the `importance` factors and the principal `curvatures` of the nearest mode,
        and the `count`, `indices` and `design_points` of all the modes. Its status is
        `NOT_CONVERGED` if a search that matters did not converge. It is `OUT_OF_RANGE` if the
        formula is singular or there are more than 16 design points, and `MODEL_NAN` if `g` is NaN
        at the origin.

    Examples:
        >>> import rarejax as rj
        >>> inputs = [rj.dist.Normal(0.0, 1.0)] * 2
        >>> model = rj.LimitState(lambda x: 3.0 - x[0] + 0.1 * x[1] ** 2, inputs)
        >>> result = rj.limit_state.sorm(model)
        >>> print(f"{result.value:.2e} with a curvature of {result.details.curvatures[0]:.2f}")
        1.07e-03 with a curvature of 0.20

    References:
        K. Breitung (1984), "Asymptotic approximations for multinormal integrals", Journal of
        Engineering Mechanics.

        M. Hohenbichler and R. Rackwitz (1988), "Improvement of second-order reliability estimates
        by importance sampling", Journal of Engineering Mechanics.
    """
    xp = namespace_of(model)
    one_of("formula", formula, ("breitung", "hohenbichler"))
    found, side, status = find_half_spaces(model, starts, max_steps)
    _, kappa, calls = _curvatures(model, found)

    # For the safe set, both the index and the curvatures change sign.
    beta = side * found.beta
    psi = beta
    if formula == "hohenbichler":
        psi = xp.exp(normal.logpdf(beta) - portable.normal_logcdf(-beta))
    factors = 1 + side * psi[:, None] * kappa
    least_factor = xp.min(factors, 1, initial=1.0)
    # A factor below 0 marks a saddle of the distance, which is no design point.
    found = found._replace(calls=calls, converged=found.converged & (least_factor > 0))
    log_first_order = log_ditlevsen_terms(found, side)
    log_terms = log_first_order - 0.5 * xp.log(xp.where(factors > 0, factors, 1.0)).sum(1)

    nearest_is_saddle = ~(least_factor[0] > 0)
    near_pole = xp.any(found.converged & (least_factor < _MIN_FACTOR))
    is_singular = nearest_is_saddle | near_pole | (portable.log_sum_exp(log_terms) > 0)
    status = xp.where(status == Status.OK, when(is_singular, Status.OUT_OF_RANGE), status)
    log_p = log_failure_probability(log_terms, side) + nan_gradient_term(model)
    return approximate_estimate(
        "sorm", model, found, log_value=log_p, status=status, curvatures=kappa[0]
    )


class _Curvatures(NamedTuple):
    """The principal curvatures of the first `done` design points, and all the calls so far."""

    done: int
    kappa: Float[AnyArray, "modes inputs-1"]
    calls: Scalar


def _curvatures(model: AnyModel, found: DesignPoints) -> _Curvatures:
    """Find the principal curvatures one design point at a time, so the padding costs nothing."""
    xp = namespace_of(model)

    def add_next(state: _Curvatures) -> _Curvatures:
        i = state.done
        hessian, calls = _hessian(model, found.u[i])
        kappa = principal_curvatures(hessian / found.gradient_norm[i], found.alpha[i])
        return _Curvatures(i + 1, portable.with_set(state.kappa, i, kappa), state.calls + calls)

    first = _Curvatures(0, xp.zeros((CAPACITY, model.dimension - 1)), found.calls)
    return portable.while_loop(lambda state: state.done < found.mask.sum(), add_next, first)


def principal_curvatures(
    scaled_hessian: Float[AnyArray, "inputs inputs"], alpha: Float[AnyArray, " inputs"]
) -> Float[AnyArray, " inputs-1"]:
    """Return the eigenvalues of the Hessian over |grad G|, in the plane that is normal to alpha."""
    xp = namespace(scaled_hessian)
    # A Householder reflection takes alpha to the first axis. Its other columns span the plane.
    v = portable.with_set(alpha, 0, alpha[0] + xp.where(alpha[0] < 0, -1.0, 1.0))
    tangents = (xp.eye(len(v)) - 2 * xp.outer(v, v) / (v @ v))[:, 1:]
    in_plane = tangents.T @ scaled_hessian @ tangents
    # NumPy raises on NaN where JAX returns it, so any NaN is taken out and then added back.
    eigenvalues = xp.linalg.eigvalsh(xp.nan_to_num((in_plane + in_plane.T) / 2))
    return eigenvalues + 0 * in_plane.sum()


def _hessian(
    model: AnyModel, u: Float[AnyArray, " inputs"]
) -> tuple[Float[AnyArray, "inputs inputs"], Count]:
    """Return the Hessian of G at one point, and the calls that it counts as."""
    d = len(u)
    if isinstance(model, BlackBoxModel):
        # The gradient is taken at the point, and then one step along each axis.
        points = u[:, None] + _HESSIAN_STEP * np.eye(d, d + 1, 1)
        _, gradients, calls = linearise(model, points, np.ones(d + 1, bool), _HESSIAN_STEP)
        return (gradients[:, 1:] - gradients[:, :1]) / _HESSIAN_STEP, calls
    traced = model.traced_model if isinstance(model, GraphModel) else stop_gradient(model)
    return _exact_hessian(traced, u), d


@staged
def _exact_hessian(model: LimitState, u: Float[Array, " inputs"]) -> Float[Array, "inputs inputs"]:
    d = len(u)

    def gradients(points: Points) -> Points:
        _, gradient = value_and_gradient(functools.partial(differentiable_margin, model), points)
        return gradient

    # Copy j of the point moves along axis j, so one forward pass gives every column.
    _, hessian = jax.jvp(gradients, (jnp.tile(u[:, None], d),), (jnp.eye(d),))
    return hessian


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Compute the answer at once, in NumPy."""
    return Plan("sorm", options, result=run_in_numpy(sorm, model, **options))


METHOD = Method(sorm, host_planner("sorm", plan), BLACK_BOX_OPTIONS)
