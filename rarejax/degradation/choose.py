"""The choice of method behind `"auto"` and `"sampling"`, for a degradation process.

An option that belongs to one method selects it. Otherwise the choice is `conditional` where a pilot
shows that one of its integrands is steady, and `importance_sampling`, which always applies.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.registry import Goal, Options, Plan, Planner
from rarejax.core.types import Key
from rarejax.degradation import _combined, _conditional, _importance_sampling, pilot
from rarejax.degradation.estimation import check_measure
from rarejax.degradation.model import Degradation
from rarejax.degradation.preparation import Preparation, SplittingPreparation

# These are checked on the table of automatic runs in `bench.degradation`.

# Tuned: for a commoner failure or a larger relative variance, the lower cost of a conditional
# sample gains nothing. Twisting is then as quick, and safer for gradients.
_LARGEST_PROBABILITY = 0.02
_LARGEST_RELATIVE_VARIANCE = 50.0

# Tuned: the integrand may exceed 500 p on at most this share of the pilot's failures, which in
# effect is none. Larger values would be met too rarely for the standard error to show them.
_LARGEST_RATIO = 500.0
_MOST_SHARE_BEYOND = 1e-5

# Derived: a run needs about ten times an integrand's largest ratio to p (see `pilot`).
_LEAST_BUDGET = 10 * _LARGEST_RATIO


def choose(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    check_measure(model, goal.measure)

    def planned(planner: Planner, reason: str, goal: Goal = goal) -> Plan:
        plan = planner(key, model, goal, options)
        return replace(plan, reason=f"{reason} {plan.reason}".strip())

    prepared = options.get("prepared")
    if "factors" in options or isinstance(prepared, SplittingPreparation):
        return planned(_combined.plan, "Splitting factors were given.")
    if "twist" in options:
        return planned(_importance_sampling.plan, "A twist was given.")
    if "integrate" in options:
        return planned(_conditional.plan, "An integrand was given.")

    if goal.max_evals is not None and goal.max_evals < _LEAST_BUDGET:
        reason = "The budget is small, and importance sampling needs the fewest samples."
        return planned(_importance_sampling.plan, reason)
    if _conditioning_suits(model, prepared or _conditional.prepare(model)):
        reason = "One long stage or an early shock explains nearly every failure."
        twisting = partial(planned, _importance_sampling.plan, "Twisting always applies.")
        return replace(planned(_conditional.plan, reason), fallback=twisting)
    reason = "Integrating out one stage or the shock would gain too little, so all are twisted."
    return planned(_importance_sampling.plan, reason)


def _conditioning_suits(model: Degradation, preparation: Preparation) -> bool:
    if preparation.ratios is None:
        # With no twist, every stage is constant and integrating out the shock is exact. With one,
        # the caller has prepared for importance sampling.
        return preparation.twist is None
    integrand = int(pilot.choose_integrand(model, preparation))
    preparation = to_host(preparation)
    is_rare = -np.inf < preparation.log_p < math.log(_LARGEST_PROBABILITY)
    is_steady = pilot.penalised_variances(preparation)[integrand] < _LARGEST_RELATIVE_VARIANCE
    share_beyond = preparation.weights[preparation.ratios[integrand] > _LARGEST_RATIO].sum()
    return bool(is_rare and is_steady and share_beyond < _MOST_SHARE_BEYOND)
