"""The first-order reliability method, or FORM (Hasofer and Lind, 1974).

The design point u* is the point of the boundary G = 0 that is nearest the origin of standard normal
space, and its distance is the reliability index beta. The tangent plane there gives

    P = Phi(-beta).

A parameter theta moves the plane by d(beta)/d(theta) = (dG/dtheta) / |grad G|, which gives the
gradient of the approximation.

The classical method uses one design point. We search from many starts
(`proposals/design_points.py`), and take the union of all the half-spaces (`half_spaces.py`).
"""

from __future__ import annotations

import numpy as np

from rarejax.core import normal, portable
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status
from rarejax.limit_state.gradient import SurfaceSample, through_boundary
from rarejax.limit_state.half_spaces import (
    STARTS,
    approximate_estimate,
    find_half_spaces,
    log_ditlevsen_terms,
    log_failure_probability,
)
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner, run_in_numpy
from rarejax.limit_state.proposals.design_points import MAX_STEPS
from rarejax.limit_state.standard_normal import namespace_of


@estimator(LimitState)
def form(model: LimitState, *, starts: int = STARTS, max_steps: int = MAX_STEPS) -> Estimate:
    """Approximate `P(g(X) <= 0)` by the first-order reliability method.

    It finds the design points, which are the most likely points of failure, and replaces the
    failure set by a half-space at each. That takes few calls, and gives the reliability index and
    the importance of each input. It is exact for a flat boundary in standard normal space. For a
    curved one it has an error that it cannot report, so check it with `line_sampling`.

    Args:
        model: The limit state. Its `g` should be smooth near the design points.
        starts: The number of searches. The first starts from the origin.
        max_steps: The most steps of each search.

    Returns:
        An `Estimate` that is marked `approximate`. Its `details` holds the reliability `index`, the
        `design_point` and the `importance` factors of the nearest mode, and the `count`, `indices`
        and `design_points` of all the modes. Its status is `NOT_CONVERGED` if a search that matters
        did not converge, as at the corner of an intersection. It is `OUT_OF_RANGE` if there are
        more than 16 design points, and `MODEL_NAN` if `g` is NaN at the origin.

    Examples:
        >>> import rarejax as rj
        >>> inputs = {"strength": rj.dist.Normal(30.0, 3.0), "load": rj.dist.Normal(10.0, 4.0)}
        >>> result = rj.limit_state.form(rj.LimitState(lambda x: x["strength"] - x["load"], inputs))
        >>> print(f"{result.value:.2e} at an index of {result.details.index:.2f}")
        3.17e-05 at an index of 4.00

    References:
        A. M. Hasofer and N. C. Lind (1974), "Exact and invariant second-moment code format",
        Journal of the Engineering Mechanics Division.

        R. Rackwitz and B. Fiessler (1978), "Structural reliability under combined random load
        sequences", Computers and Structures.

        O. Ditlevsen (1979), "Narrow reliability bounds for structural systems", Journal of
        Structural Mechanics.
    """
    xp = namespace_of(model)
    found, side, status = find_half_spaces(model, starts, max_steps)
    log_terms = log_ditlevsen_terms(found, side)
    log_p = log_failure_probability(log_terms, side)

    # As beta grows, a term falls at the relative rate phi(beta) / Phi(-beta). The overlaps of the
    # half-spaces are held fixed.
    beta = found.beta
    log_rates = log_terms + normal.logpdf(beta) - portable.normal_logcdf(-side * beta) - log_p
    coefficients = xp.where(log_terms > -np.inf, -xp.exp(log_rates) / found.gradient_norm, 0.0)
    surface = SurfaceSample(found.u.T, xp.where(status == Status.OK, coefficients, np.nan))
    zero = through_boundary(model, lambda margin, surface: surface, surface)
    return approximate_estimate("form", model, found, log_value=log_p + zero, status=status)


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Compute the answer at once, in NumPy."""
    return Plan("form", options, result=run_in_numpy(form, model, **options))


METHOD = Method(form, host_planner("form", plan), BLACK_BOX_OPTIONS)
