"""The planner of `subset`. It is apart from `_subset.py` because the survey that checks it runs
subset simulations of its own.

The constants marked "Tuned" are checked on the `subset` cells of tests/problems/limit_state.py, and
in the coverage table of `bench.limit_state.coverage`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarejax.core import keys
from rarejax.core.estimate import Estimate, error_model_of, from_error_model
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, worst
from rarejax.core.validation import as_count, as_fraction
from rarejax.limit_state._subset import (
    MAX_LEVELS,
    P0,
    PILOT_P0,
    Level,
    level_factors,
    pilot_run,
    subset,
    variance_per_call,
)
from rarejax.limit_state.auto.checks import guide_for_subset, survey_if_rare
from rarejax.limit_state.auto.survey import Pilot, Survey, run_pilot
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import (
    BLACK_BOX_OPTIONS,
    block_plan,
    host_planner,
    judged_against,
    points_that_fit,
    run_in_numpy,
)
from rarejax.limit_state.proposals.mixture import MANY_COMPONENTS, Mixture, padded_for_compiling

# Tuned: a driven run aims at this many independent replicates, and needs room for the second
# number. More replicates give a steadier error, but smaller levels and so more bias.
_TARGET_REPLICATES = 32
_MIN_REPLICATES = 12
# Tuned: a level should have about this many points beyond the next threshold, even on a plateau.
_MIN_SEEDS = 100
# Tuned: a single run has room for this many times the levels that its pilot took.
_LEVEL_MARGIN = 1.3
# Tuned: with fewer effective ancestors, about one in six of the stress problems' single runs on
# 15,000 calls had an interval that lay below the truth.
_TRUSTED_ANCESTORS = 8


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Check that the levels will lead to every mode, and plan the runs."""
    pilot_key, survey_key, key = keys.split(key, 3)
    pilot = run_pilot(pilot_key, model, goal)
    if options.get("guide") is not None:
        return _plan_runs(key, model, goal, options, pilot.run)
    return plan_after(key, model, goal, options, pilot, survey_if_rare(survey_key, pilot))


def plan_after(
    key: HostKey,
    model: HostModel,
    goal: Goal,
    options: Options,
    pilot: Pilot,
    survey: Survey | None,
) -> Plan:
    """Plan the runs from a pilot, and a survey if there is one, that are already paid for."""
    guide_key, pilot_key, key = keys.split(key, 3)
    guide = guide_for_subset(guide_key, pilot, survey)
    run = pilot.run if survey is None else survey.validation
    reason = ""
    if isinstance(guide, Mixture):
        guide = padded_for_compiling(guide)
        run = pilot_run(pilot_key, model, len(pilot.run.g), guide=guide)
        reason = (
            "The values of g do not lead to every failure, so the levels follow the modes found."
        )
    elif guide is not None:
        reason = "The parts of g differ in size, so the levels follow each in its own units."
    if guide is not None:
        options = {**options, "guide": guide}
    return replace(_plan_runs(key, model, goal, options, run), reason=reason)


def _plan_runs(key: HostKey, model: HostModel, goal: Goal, options: Options, pilot: Level) -> Plan:
    """Plan independent replicates, or make a single run if the budget allows no more."""
    options = dict(options)
    n = options.pop("level_size", None)
    p0 = as_fraction("p0", options.get("p0", P0), P0)

    # The pilot's levels are converted to this p0. The first sample and a part level are added.
    levels = float(pilot.i) * math.log(PILOT_P0) / math.log(p0) + 1.5
    if n is None:
        rtol = goal.planning_rtol
        wanted = variance_per_call(pilot) / levels / rtol**2 / _TARGET_REPLICATES
        wanted = max(wanted, _MIN_SEEDS / level_factors(pilot).min())
        # Powers of 4 keep the number of compiled shapes small.
        n = max(4 ** round(math.log(wanted, 4)), 1024)
        n = min(n, max(points_that_fit(model), 2048), 65536)

    calls_left = model.budget.calls_left
    if calls_left > _MIN_REPLICATES * n * levels:
        guide = options.get("guide")
        compiles = not isinstance(guide, Mixture) or len(guide.weight) <= MANY_COMPONENTS
        n = as_count("level_size", n)
        replicates = block_plan(subset, model, options, n, evals_per_n=None, compiles=compiles)
        # The error needs as many replicates, however large they are.
        return replace(replicates, grows=False)

    # One run takes the whole budget, with a margin in case it needs more levels than the pilot.
    n = max(int(calls_left / (_LEVEL_MARGIN * levels + 1.5)), math.ceil(2 / p0))
    # Every chain has the same length, so a level may take a few more calls than it has points.
    levels_in_budget = max(int(calls_left / (n + math.ceil(n * p0))), 1)
    options["max_levels"] = min(options.get("max_levels", MAX_LEVELS), levels_in_budget)
    result = judged_against(goal, run_in_numpy(subset, key, model, n, **options))
    return Plan("subset", result=result if result.ok else _without_false_confidence(result))


def _without_false_confidence(run: Estimate) -> Estimate:
    """Return a single run that fell short of its goal, with no upper end if that is not known.

    A run with few ancestors, or that stopped short of failure, is often many times too low.
    """
    has_few_ancestors = run.details.ancestors < _TRUSTED_ANCESTORS
    if run.status == Status.BUDGET_SPENT and not has_few_ancestors:
        return run
    unbounded = replace(error_model_of(run), step_up=np.inf)
    status = worst(run.status, Status.COLLAPSED)
    return from_error_model("subset", unbounded, run.n_evals, status=status, details=run.details)


METHOD = Method(subset, host_planner("subset", plan), (*BLACK_BOX_OPTIONS, "level_size"))
