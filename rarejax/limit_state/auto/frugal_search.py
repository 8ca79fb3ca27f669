"""A search for failure modes that takes a few hundred calls.

It starts from a rough proposal, and gathers failures from that and from a few probes. A design
point is then sought from the failure that the known design points explain least, again and again.
So each mode costs one search, where searches from scattered starts would find most modes many times
over and some not at all.

All of this runs on the host, in NumPy. The constants marked "Tuned" are checked in
tests/limit_state/auto/test_small_budget.py.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.keys import HostKey
from rarejax.limit_state._subset import Level, rough_log_probability
from rarejax.limit_state.auto.mode_search import COMPONENTS, sample_failures
from rarejax.limit_state.auto.probes import FEW_INPUTS
from rarejax.limit_state.auto.survey import POOR_VARIANCE
from rarejax.limit_state.log_space import log_mean
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.proposals import design_points, mixture_fit
from rarejax.limit_state.proposals.design_points import DesignPoints
from rarejax.limit_state.proposals.mixture import (
    MODE_SHARE_POWER,
    Mixture,
    joined,
    normalised,
    scaled,
)
from rarejax.limit_state.proposals.validation import coverage_of_run
from rarejax.limit_state.shapes import Mask, Points
from rarejax.limit_state.standard_normal import evaluate, failed

# Tuned: the shares of the calls left that go on the rough proposal, on probes and on searches. At
# least half remain for the estimate.
_ROUGH_SHARE = 0.05
_PROBE_SHARE = 0.2
_SEARCH_SHARE = 0.25
# Tuned: a probe's spread is this share of the reliability index, so that one in thirty hits each
# mode, and few hit two.
_SPREAD_PER_INDEX = 0.55
# Tuned: a search from a failure usually takes the first number of steps to come within the
# tolerance, and is given up after the second.
_USUAL_STEPS = 5
_MAX_STEPS = 12
_TOLERANCE = 0.02
# Tuned: a design point explains a failure that is less than this short of its tangent plane.
_PLANE_SLACK = 0.75
# Tuned: a failure that is less short may still belong to a neighbouring mode. Such failures start
# searches too, until this many have led to no new point, or to one this near a known one.
_MAX_FRUITLESS = 2
_SAME_POINT = 0.5
# Tuned: the rough proposal's weight beside that of the design points, if they explain every
# failure. It grows with the share of the failures that they do not, as does that of a fit to those.
_ROUGH_WEIGHT = 0.3
# Tuned: the number of independent points that a state of a subset simulation's chains is worth.
_CHAIN_EFFICIENCY = 0.25


class Findings(NamedTuple):
    """A proposal, the part of it that lies on design points, and whether it can be relied on."""

    proposal: Mixture
    on_design_points: Mixture | None
    is_sound: bool


def is_affordable(model: HostModel) -> bool:
    """Say whether the calls that are left would pay for the searches of two modes."""
    return _SEARCH_SHARE * model.budget.calls_left >= 2 * _USUAL_STEPS * (model.dimension + 1)


def search_from_run(key: HostKey, model: HostModel, run: Level) -> Findings:
    """Search from the failures of a subset simulation, and test the result on them."""
    fit_key, search_key, sample_key = keys.split(key, 3)
    failures = run.u[:, failed(run.g)]
    equal_weights = np.zeros(failures.shape[1])
    rough = mixture_fit.fit(
        fit_key, failures, equal_weights, COMPONENTS, efficiency=_CHAIN_EFFICIENCY
    )
    found = search(search_key, model, rough, failures)
    if found.on_design_points is None or not found.is_sound:
        return found._replace(is_sound=False)
    # With many inputs the rough proposal fits little but the points that it was made from.
    tested = found.proposal if model.dimension <= FEW_INPUTS else found.on_design_points
    _, log_weights = sample_failures(sample_key, model, tested, len(run.g))
    log_p = max(log_mean(log_weights), rough_log_probability(run))
    return found._replace(is_sound=coverage_of_run(tested, run, log_p).variance < POOR_VARIANCE)


def search(key: HostKey, model: HostModel, rough: Mixture, failures: Points) -> Findings:
    """Improve a `rough` proposal, given some points that are known to fail."""
    rough_key, probe_key, fit_key = keys.split(key, 3)
    calls_left = model.budget.calls_left
    rough = normalised(rough)
    u, log_weights = sample_failures(rough_key, model, rough, math.ceil(_ROUGH_SHARE * calls_left))
    index = rough.weight @ np.linalg.norm(rough.mean, axis=1)
    if np.isfinite(log_weights.max()):
        index = min(index, -portable.normal_ilogcdf(np.minimum(log_mean(log_weights), -1.0)))

    shape = (model.dimension, math.ceil(_PROBE_SHARE * calls_left))
    probes = max(_SPREAD_PER_INDEX * index, 1.0) * random.normal(probe_key, shape)
    hits = probes[:, failed(evaluate(model, probes))]
    failures = np.concatenate([failures, u[:, log_weights > -np.inf], hits], 1)

    found, unexplained = _explain(model, failures, _SEARCH_SHARE * calls_left)
    on_design_points = _mixture_over(found) if found else None
    share = unexplained.mean() if found else 1.0
    mixtures = [scaled(rough, _ROUGH_WEIGHT + share)]
    if on_design_points is not None:
        mixtures.append(on_design_points)
    if unexplained.any():
        # These failures lie deeper than their modes' usual ones, but are all that is known of them.
        rest = failures[:, unexplained]
        fit = mixture_fit.fit(fit_key, rest, np.zeros(rest.shape[1]), COMPONENTS)
        mixtures.append(scaled(fit, math.sqrt(share)))
    return Findings(joined(*mixtures), on_design_points, is_sound=not unexplained.any())


def _explain(
    model: HostModel, failures: Points, max_calls: float
) -> tuple[list[DesignPoints], Mask]:
    """Return the results of searches from the failures, and which failures none explains."""
    last_call = model.budget.calls + max_calls
    squared_radius = (failures * failures).sum(0)
    # How far short each failure is of the nearest tangent plane.
    shortfall = np.full(len(squared_radius), np.inf)
    untried = np.ones(len(squared_radius), bool)
    found: list[DesignPoints] = []
    fruitless = 0
    while True:
        candidates = untried & (shortfall > (0 if fruitless < _MAX_FRUITLESS else _PLANE_SLACK))
        steps = min(int((last_call - model.budget.calls) / (model.dimension + 1)) - 1, _MAX_STEPS)
        if not candidates.any() or steps < _USUAL_STEPS:
            return found, shortfall > _PLANE_SLACK

        # The failure that is least like the known modes goes first, and the likeliest of equals.
        start = np.lexsort((squared_radius, -np.where(candidates, shortfall, -np.inf)))[0]
        untried[start] = False
        point = design_points.search(model, failures[:, [start]], steps, _TOLERANCE)
        is_known = any(np.linalg.norm(point.u[0] - old.u[0]) < _SAME_POINT for old in found)
        if point.mask[0] and not is_known:
            found.append(point)
            shortfall = np.minimum(shortfall, point.beta[0] - point.alpha[0] @ failures)
        else:
            fruitless += 1
        # However far it is from the plane, a failure belongs to the mode that its search led to.
        if point.converged[0]:
            shortfall[start] = 0.0


def _mixture_over(found: list[DesignPoints]) -> Mixture:
    """Return a component on the nearest point of each search."""
    q = joined(*(Mixture.over(point).take(slice(1)) for point in found))
    log_p = portable.normal_logcdf(-np.array([point.beta[0] for point in found]))
    return scaled(q, portable.softmax(MODE_SHARE_POWER * log_p))
