"""Checking a method that the user has named for failure modes that it would miss.

The check is the survey that `"auto"` makes (`survey.py`). A method that would miss a mode is
mended where it can be: a proposal gains the survey's components, and subset simulation is guided by
them. It is refused only if failures that are known to matter still lie out of its reach.

The constants marked "Tuned" are checked on the named methods' cells of
tests/problems/limit_state.py, and on the problems of tests/problems/stress/limit_state.py.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.resampling import systematic_resample
from rarejax.core.status import Status
from rarejax.limit_state import _subset
from rarejax.limit_state.auto.mixture_plan import least_block, mixture_plan
from rarejax.limit_state.auto.mode_search import sample_failures
from rarejax.limit_state.auto.survey import (
    POOR_VARIANCE,
    Pilot,
    Survey,
    can_afford_search,
    run_pilot,
    survey_modes,
    survey_parts,
)
from rarejax.limit_state.log_space import log_mean
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.parts import Scales
from rarejax.limit_state.planning import Estimator, no_answer
from rarejax.limit_state.proposals.mixture import Mixture, joined, normalised, unpadded
from rarejax.limit_state.proposals.validation import Coverage, coverage_of_run, coverage_of_sample
from rarejax.limit_state.standard_normal import evaluate

MISSED_REGION = "The method would miss a failure region that a search for modes has found."

# Tuned: a likelier failure has no mode that a method's own first sample could overlook.
_MAX_RARE_PROBABILITY = 0.02
# Tuned: with fewer calls left, a pilot is too small to show anything.
_MIN_CALLS_FOR_CHECK = 3000
# Tuned: a proposal is mended if its variance is poor, and this many times that of the survey's.
_MENDING_ADVANTAGE = 2.0

# Tuned: this many failures are drawn back to each of a few levels, to this many of their own
# standard deviations beyond it. On a plane a thousandth would then fall short of the level, and the
# values of `g` mislead if more than the last share do.
_TRACED_FAILURES = 256
_TRACED_LEVELS = 3
_TRACED_STDS = 3.0
_MAX_STRAYS = 0.03
# Tuned: a mixture with a greater variance is a worse guide than misleading values are.
_MAX_GUIDING_VARIANCE = 100.0


def survey_if_rare(key: HostKey, pilot: Pilot) -> Survey | None:
    """Return as much of a survey as the budget can pay for, unless failure is common."""
    if pilot.log_p > math.log(_MAX_RARE_PROBABILITY):
        return None
    return survey_modes(key, pilot) if can_afford_search(pilot.model) else survey_parts(key, pilot)


def checked_plan(
    estimator: Estimator,
    key: HostKey,
    model: HostModel,
    goal: Goal,
    options: Options,
    proposal: Mixture,
    status: Status = Status.OK,
) -> Plan:
    """Plan to sample from `proposal`, mended if it misses a mode, or refuse if it cannot be.

    `status` is that of its preparation. If that failed, only a good survey can mend it.
    """
    pilot_key, survey_key = keys.split(key)
    refusal = None if status == Status.OK else no_answer(estimator.__name__, status)
    if model.budget.calls_left < _MIN_CALLS_FOR_CHECK:
        return refusal or mixture_plan(estimator, model, options, proposal)
    pilot = run_pilot(pilot_key, model, goal)
    survey = survey_if_rare(survey_key, pilot)
    if refusal and (survey is None or survey.variance > POOR_VARIANCE):
        return refusal

    reason = ""
    if survey is None:
        tests = [_test_by_pilot(survey_key, pilot, proposal)]
    else:
        tests = _tests(proposal, survey)
        variance = max(test.variance for test in tests)
        if refusal or variance > max(POOR_VARIANCE, _MENDING_ADVANTAGE * survey.variance):
            proposal = joined(normalised(proposal), normalised(survey.modes.proposal))
            tests = _tests(proposal, survey)
            reason = (
                "Its own proposal was not enough, and was joined by that of a search for modes."
            )
    if any(test.misses_a_region for test in tests):
        return no_answer(estimator.__name__, Status.OUT_OF_RANGE, MISSED_REGION)
    min_block = max(least_block(test, pilot.rtol) for test in tests)
    return replace(mixture_plan(estimator, model, options, proposal, min_block), reason=reason)


def misses_a_mode(key: HostKey, model: HostModel, goal: Goal, reach: Mixture) -> bool:
    """Say whether a survey finds failures far from where a method looks, as `reach` describes."""
    if model.budget.calls_left < _MIN_CALLS_FOR_CHECK:
        return False
    pilot_key, survey_key = keys.split(key)
    survey = survey_if_rare(survey_key, run_pilot(pilot_key, model, goal))
    return survey is not None and any(test.misses_a_region for test in _tests(reach, survey))


def _tests(q: Mixture, survey: Survey) -> list[Coverage]:
    """Test `q` on both of the survey's sets of failures."""
    modes = survey.modes
    log_p = modes.log_p
    if not survey.is_usable:
        log_p = max(log_p, _subset.rough_log_probability(survey.validation))
    if not np.isfinite(log_p):
        return [Coverage(np.zeros(0), np.zeros(0))]
    return [
        coverage_of_run(q, survey.validation, log_p),
        coverage_of_sample(q, modes.u, modes.log_weights, log_p),
    ]


def _test_by_pilot(key: HostKey, pilot: Pilot, q: Mixture) -> Coverage:
    """Test `q` on the pilot's failures, against the greater of the two rough estimates."""
    _, log_weights = sample_failures(key, pilot.model, unpadded(q), len(pilot.run.g))
    return coverage_of_run(q, pilot.run, max(log_mean(log_weights), pilot.log_p))


def guide_for_subset(key: HostKey, pilot: Pilot, survey: Survey | None) -> Mixture | Scales | None:
    """Return what subset simulation should follow, if not the values of `g` as they are."""
    if survey is None:
        return pilot.scales
    can_guide = survey.variance < _MAX_GUIDING_VARIANCE
    if survey.subset_is_blind or (can_guide and _values_mislead(key, pilot, survey)):
        return survey.modes.proposal
    return pilot.scales


def _values_mislead(key: HostKey, pilot: Pilot, survey: Survey) -> bool:
    """Say whether the levels of a subset simulation leave the way to some failures.

    A failure u at the depth beta is drawn back to rho u + sqrt(1 - rho^2) z, which has the depth
    rho beta. Those points are where its ancestors would be if the levels closed in on it steadily.
    If they lie outside a much likelier level, the chains must make that way up in the last few
    levels. Few runs do, and the rest come out low with a small error.
    """
    run = survey.validation
    modes = survey.modes
    if run.i == 0 or not np.isfinite(modes.log_p):
        return False
    beta = -portable.normal_ilogcdf(np.minimum(modes.log_p, -1.0))
    depths = -portable.normal_ilogcdf(np.cumsum(np.log(run.conditional_probabilities[: run.i])))
    choice_key, noise_key = keys.split(key)
    chosen = systematic_resample(choice_key, portable.softmax(modes.log_weights), _TRACED_FAILURES)

    for level in np.unique(np.arange(_TRACED_LEVELS) * run.i // _TRACED_LEVELS):
        # With rho = cos(angle), this solves rho beta - k sqrt(1 - rho^2) = the level's depth.
        radius = math.hypot(beta, _TRACED_STDS)
        angle = math.acos(min(depths[level] / radius, 1.0)) - math.atan2(_TRACED_STDS, beta)
        noise = random.normal(keys.fold_in(noise_key, level), (len(modes.u), _TRACED_FAILURES))
        g = evaluate(pilot.model, math.cos(angle) * modes.u[:, chosen] + math.sin(angle) * noise)
        if angle > 0 and np.mean(g > run.thresholds[level]) > _MAX_STRAYS:
            return True
    return False
