"""The family's registration, and the choice between its methods."""

import functools
import math
from dataclasses import replace

import numpy as np

from rarejax.core.arrays import Key, next_power_of_two, to_host
from rarejax.core.estimator import with_prepared
from rarejax.core.registry import Family, Goal, Method, Options, Plan, Uncompiled
from rarejax.degradation.conditioning import better_integrand, combined, conditional
from rarejax.degradation.counting import Splits, crude, splitting
from rarejax.degradation.cycle import MEASURES
from rarejax.degradation.importance import importance_sampling
from rarejax.degradation.model import Degradation
from rarejax.degradation.survey import INTEGRANDS, Survey, prepare
from rarejax.degradation.tally import check_measure

# Conditioning is chosen only for a rare event, with a variance that its lower cost makes up for and
# no large value anywhere in the pilot. Elsewhere twisting is as quick, and safer for gradients.
_RARE = 0.02
_VARIANCE = 50.0
_LARGEST = 500.0
# The blocks of a short run. One that conditions must meet the largest values, and so holds ten
# times as many.
_SHORT_TWISTED = 4096
_SHORT_CONDITIONED = 8192


def _plan(name: str, key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    """The preparation uses a fixed key and depends on the model alone, so it is not counted as
    sampling.
    """
    check_measure(model, goal.measure)
    settings = with_prepared(FAMILY[name].estimator, model, options)
    found = settings.get("prepared")
    leaves = 1
    if isinstance(found, Splits):
        settings["factors"] = found.unless(model, options.get("factors"))
        found = found.survey
        leaves = math.prod(settings["factors"])
    reason = ""
    if name in ("conditional", "combined") and found is not None:
        integrand = INTEGRANDS[
            int(better_integrand(model, found, options.get("integrate", "auto")))
        ]
        settings["integrate"] = integrand
        reason = f"The {'longest stage' if integrand == 'stage' else 'shock'} is integrated out."
    draws = 1 << (18 if name == "importance_sampling" else 21)
    n = max(
        draws // next_power_of_two(leaves * (model.count - model.exposed + 1)),
        1024 if leaves == 1 else 256,
    )
    short = Uncompiled(
        min(n, _SHORT_TWISTED if name == "importance_sampling" else _SHORT_CONDITIONED)
    )
    return Plan(name, settings, n, evals_per_n=leaves, reason=reason, uncompiled=short)


def _conditioning_suits(model: Degradation, found: Survey) -> bool:
    if found.ratios is None:
        return found.twist is None
    which = int(better_integrand(model, found, "auto"))
    found = to_host(found)
    return bool(
        -np.inf < found.log_p < math.log(_RARE)
        and found.penalties[which] < _VARIANCE
        and found.weights[found.ratios[which] > _LARGEST].sum() < 1e-5
    )


def _choose(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    check_measure(model, goal.measure)
    found = options.get("prepared")
    if "factors" in options or isinstance(found, Splits):
        name = "combined"
        reason = "Splitting factors were given."
    elif "twist" in options:
        name = "importance_sampling"
        reason = "A twist was given."
    elif "integrate" in options:
        name = "conditional"
        reason = "An integrand was given."
    elif goal.max_evals is not None and goal.max_evals < 10 * _LARGEST:
        name = "importance_sampling"
        reason = "The budget is small, and twisting needs the fewest samples."
    elif _conditioning_suits(model, found or prepare(model)):
        name = "conditional"
        reason = "One long stage or an early shock explains nearly every failure."
    else:
        name = "importance_sampling"
        reason = "Conditioning on one time would gain too little here."
    plan = _plan(name, key, model, goal, options)
    return replace(plan, reason=f"{reason} {plan.reason}".strip())


FAMILY = Family(
    "degradation",
    Degradation,
    MEASURES,
    tuple(
        Method(function, functools.partial(_plan, function.__name__))
        for function in (crude, conditional, splitting, combined, importance_sampling)
    ),
    _choose,
    stream=2,
)
