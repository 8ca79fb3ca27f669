"""The survey of a model's failure modes, which `"auto"` chooses by and named methods are checked
by.

1. Balance the margins of a system, and run a small subset simulation on them.
2. If `g` is a series system, build a proposal from its parts (`proposals/union.py`). If that covers
   every failure that the simulation and the probes meet, the survey ends there.
3. Otherwise search for the modes, and fit a mixture to them (`mode_search.py`).
4. Test the mixture on the failures of a second subset simulation, which show what its own sample
   leaves out. If it is poor, search again more thoroughly.

A variance here is the relative variance times the number of calls, so that the calls needed to
reach a relative error `rtol` are `variance / rtol**2`.

The constants marked "Tuned" are checked on the `auto` cells of tests/problems/limit_state.py, and
on the problems of tests/problems/stress/limit_state.py.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from rarejax.core import keys
from rarejax.core.arrays import next_power_of_two
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal
from rarejax.limit_state import _subset
from rarejax.limit_state._subset import Level
from rarejax.limit_state.auto import mode_search
from rarejax.limit_state.auto.mode_search import THOROUGH_CALLS, Modes
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.parts import Scales, balanced, usual_scales
from rarejax.limit_state.proposals.union import Union, cover_parts
from rarejax.limit_state.proposals.validation import Coverage, coverage_of_run
from rarejax.limit_state.standard_normal import is_black_box

SMALL_BUDGET = 40_000
"""Tuned: a smaller budget cannot pay for a survey and leave enough to sample."""

POOR_VARIANCE = 25.0
"""Tuned: a proposal with a greater variance may have more modes to cover than it has found. It was
set by many corner modes in different units, as in the wedge problems."""

MAX_UNEXPLAINED = 0.03
"""Tuned: with more of the probability than this near no design point, intervals are too narrow. It
was set by a corner among 40 inputs (`test_auto_locates_a_corner_among_forty_inputs`)."""

# Tuned: the calls of that budget that are left after a usual pilot.
_CALLS_FOR_SEARCH = 32_000
# Tuned: a search may take one part in this many of the budget.
_BUDGET_PER_SEARCH = 3
# Tuned: a level of the pilot takes about one part in this many of a small budget.
_BUDGET_PER_PILOT_LEVEL = 150
_MIN_PILOT_SIZE = 32
# Tuned: an absolute tolerance is never read as a looser relative one than this.
LOOSEST_RTOL = 0.3
# Derived: exp(-700) is near the smallest float64.
_MIN_LOG_P = -700.0

# Tuned: above either of these the failure set is intricate, and may well have one more mode. The
# second run is then this many times larger, which gives it enough ancestors to show a minor one,
# provided that the budget is this many times the first run's calls.
_INTRICATE_VARIANCE = 12
_INTRICATE_DESIGN_POINTS = 4
_INTRICATE_SIZE_FACTOR = 16
_BUDGET_PER_PILOT = 64
# Tuned: the same factor for a union of curved parts, whose modes are not in doubt but whose shapes
# are.
_CURVED_SIZE_FACTOR = 4
# Tuned: a union is not improved on if its variance is below the first number, or if the run would
# take fewer calls than the second, which is a few times what a search for modes costs.
_GOOD_VARIANCE = 3.0
_CHEAP_RUN = 1e5
# Tuned: with more inputs, even the means of long chains are too noisy to repay their cost.
_MAX_THOROUGH_INPUTS = 256

# Tuned: subset simulation has missed a mode if the mixture's estimate is higher by this log, which
# is far more than a pilot's error. A smaller hidden share counts too, if the mixture is usable.
_LOG_DISAGREEMENT = 2.5
_USABLE_VARIANCE = 1e3
# Tuned: two measures of one variance seldom differ by this factor unless the weights have a heavy
# tail. It was set by the `ruin` problems.
_UNSEEN_FACTOR = 4.0


class Pilot(NamedTuple):
    """A first look at a model.

    Attributes:
        model: The model with its margins balanced, on which every search runs.
        scales: What balanced them, if they needed it.
        run: A small subset simulation.
        log_p: The log of its estimate.
        rtol: The relative error that the goal comes to at that probability.
    """

    model: HostModel
    scales: Scales | None
    run: Level
    log_p: float
    rtol: float


class Survey(NamedTuple):
    """A proposal for the failure modes, once it has been tested.

    Attributes:
        modes: The findings of the search, with the proposal.
        validation: The independent subset simulation that tested it.
        coverage: How well the proposal covers that simulation's failures.
        union: The proposal for the parts of `g`, if it was good enough by itself.
    """

    modes: Modes
    validation: Level
    coverage: Coverage
    union: Union | None = None

    @property
    def variance(self) -> float:
        """The greater of the proposal's variances, by its own sample and by the test."""
        return max(self.modes.variance, self.coverage.variance)

    @property
    def subset_is_blind(self) -> bool:
        """Whether the values of `g` fail to lead to a mode that the proposal has."""
        subset_log_p = _subset.rough_log_probability(self.validation)
        subset_is_low = self.modes.log_p > subset_log_p + _LOG_DISAGREEMENT
        return subset_is_low or (self.modes.hidden_fraction > 0 and self.is_usable)

    @property
    def has_unseen_weights(self) -> bool:
        """Whether a poor proposal's own sample shows little of the variance that the test finds.

        A run would then be likely to miss those weights too, and to come out low with a small
        error.
        """
        return self.coverage.variance > _UNSEEN_FACTOR * max(self.modes.variance, POOR_VARIANCE)

    @property
    def is_usable(self) -> bool:
        return self.variance < _USABLE_VARIANCE


def can_afford_search(model: HostModel) -> bool:
    return model.budget.calls_left >= _CALLS_FOR_SEARCH


def run_pilot(key: HostKey, model: HostModel, goal: Goal) -> Pilot:
    """Balance the model, and run a small subset simulation."""
    scale_key, run_key = keys.split(key)
    scales = usual_scales(scale_key, model)
    model = balanced(model, scales)
    run = _subset.pilot_run(run_key, model, _pilot_size(model))
    log_p = _subset.rough_log_probability(run)
    return Pilot(model, scales, run, log_p, _working_rtol(goal, log_p))


def _pilot_size(model: HostModel) -> int:
    affordable = min(model.budget.calls_left / _BUDGET_PER_PILOT_LEVEL, _subset.pilot_size(model))
    return max(next_power_of_two(affordable), _MIN_PILOT_SIZE)


def _working_rtol(goal: Goal, log_p: float) -> float:
    """Return the relative error that the goal comes to, for a probability near `exp(log_p)`."""
    if goal.atol is None or log_p <= _MIN_LOG_P:
        return goal.planning_rtol
    return min(max(goal.atol / math.exp(log_p), goal.rtol or 0.0), LOOSEST_RTOL)


def survey_modes(key: HostKey, pilot: Pilot) -> Survey | None:
    """Find the failure modes and test a proposal for them, or return `None` if nothing fails."""
    part_key, union_key, search_key, test_key, thorough_key = keys.split(key, 5)
    model = pilot.model
    max_calls = model.budget.calls_left / _BUDGET_PER_SEARCH

    union = cover_parts(part_key, model, max_calls)
    of_parts = _survey_of_union(union_key, pilot, union)
    if of_parts is not None:
        return of_parts

    known = None if union is None else union.proposal
    modes = mode_search.find_modes(
        search_key, model, pilot.run, rtol=pilot.rtol, max_calls=max_calls, known=known
    )
    if modes is None:
        return None
    size_factor = _INTRICATE_SIZE_FACTOR if _is_intricate(modes) else 1
    survey = _tested(modes, _second_run(test_key, pilot, size_factor))
    # The thorough search cannot cover more modes than it has components for.
    has_few_parts = known is None or len(known.weight) <= mode_search.THOROUGH_COMPONENTS
    if has_few_parts and _needs_thorough_search(pilot, survey):
        modes = mode_search.find_modes_thoroughly(thorough_key, model, pilot.run, modes)
        survey = _tested(modes, survey.validation)
    return survey


def survey_parts(key: HostKey, pilot: Pilot) -> Survey | None:
    """Return the survey of a series system whose parts suffice, which takes few calls."""
    part_key, union_key = keys.split(key)
    union = cover_parts(part_key, pilot.model, pilot.model.budget.calls_left / _BUDGET_PER_SEARCH)
    return _survey_of_union(union_key, pilot, union)


def _survey_of_union(key: HostKey, pilot: Pilot, union: Union | None) -> Survey | None:
    """Test the proposal for the parts, and return `None` if it needs a search to improve it."""
    if union is None or not union.is_complete:
        return None
    sample_key, probe_key, test_key = keys.split(key, 3)
    enough = min(max(_GOOD_VARIANCE, _CHEAP_RUN * pilot.rtol**2), POOR_VARIANCE)
    modes = mode_search.measure_union(sample_key, pilot.model, union)
    # The pilot's own run can test it, since it played no part in making it.
    survey = _tested(modes, pilot.run)
    if survey.variance < enough and not union.is_flat:
        survey = _tested(modes, _second_run(test_key, pilot, _CURVED_SIZE_FACTOR))
    if not survey.variance < enough:
        return None
    model = pilot.model
    if can_afford_search(model) and mode_search.probes_escape(
        probe_key, model, pilot.run, union, modes.log_p
    ):
        return None
    return survey._replace(union=union)


def _second_run(key: HostKey, pilot: Pilot, size_factor: int) -> Level:
    size = len(pilot.run.g)
    if _BUDGET_PER_PILOT * pilot.run.calls < pilot.model.budget.calls_left:
        size *= size_factor
    return _subset.pilot_run(key, pilot.model, size)


def _is_intricate(modes: Modes) -> bool:
    assert modes.design is not None
    many_points = modes.design.mask.sum() > _INTRICATE_DESIGN_POINTS or modes.design.too_many
    return bool(modes.variance > _INTRICATE_VARIANCE or many_points)


def _tested(modes: Modes, validation: Level) -> Survey:
    """Test the proposal on failures that were found without it."""
    log_p = max(modes.log_p, _MIN_LOG_P)
    return Survey(modes, validation, coverage_of_run(modes.proposal, validation, log_p))


def _needs_thorough_search(pilot: Pilot, survey: Survey) -> bool:
    """Say whether the proposal is poor or untested, and a thorough search is worth its cost."""
    model = pilot.model
    is_affordable = model.budget.calls_left > _BUDGET_PER_SEARCH * THOROUGH_CALLS
    if model.dimension > _MAX_THOROUGH_INPUTS or not is_affordable:
        return False
    # A black box pays for the search only if the run itself would cost more.
    least_variance = min(survey.variance, _subset.variance_per_call(survey.validation))
    if is_black_box(model) and least_variance / pilot.rtol**2 < THOROUGH_CALLS:
        return False
    is_poorly_located = survey.modes.unexplained_fraction > MAX_UNEXPLAINED
    # A simulation that stalled on a plateau has no failures to test the proposal on.
    is_untested = not len(survey.coverage.weights)
    return survey.variance > POOR_VARIANCE or is_poorly_located or is_untested
