"""The estimators of a system's lifetime, and the choice among them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core.arrays import Key, next_power_of_two
from rarejax.core.estimator import accepted, with_prepared
from rarejax.core.registry import Family, Goal, Method, Options, Plan
from rarejax.core.validation import as_float
from rarejax.lifetime import allocation, tails
from rarejax.lifetime.crude import crude, listed_sets
from rarejax.lifetime.exact import exact
from rarejax.lifetime.laws import laws_of
from rarejax.lifetime.mlmc import mlmc
from rarejax.lifetime.signature import survival_signature
from rarejax.lifetime.target import MEASURES, target
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System, needs_time

_BLOCK = 2e7  # Nanoseconds.
_QUICK_NODES = 300_000
_SHORT_LIST = 20_000
_SMALL_CIRCUIT = 5_000


def _prepared(estimator: Any, model: System, options: Options) -> dict[str, Any]:
    """The options as the compiled estimator takes them."""
    arrays = {
        name: as_float(name, options[name])
        for name in ("times", "quantiles")
        if options.get(name) is not None
    }
    target(model, "mttf", *(options.get(name) for name in ("f", "times", "quantiles")))
    options = with_prepared(estimator, model, options)
    return {name: value for name, value in options.items() if name != "types"} | arrays


def _plan_exact(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    return Plan("exact", _prepared(exact, model, options))


def _plan_crude(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = _prepared(crude, model, options)
    cost = allocation.costs(options["prepared"], len(model.structure.names))[0]
    least = (
        1024 if options.get("quantiles") is None else 16384
    )  # Each block of quantiles runs a pilot.
    return Plan("crude", options, max(next_power_of_two(_BLOCK / cost), least), evals_per_n=1)


def _plan_mlmc(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    return allocation.plan(key, model, goal, _prepared(mlmc, model, options))


def _plan_signature(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = _prepared(survival_signature, model, options)
    types = options["prepared"]
    if types.failing is not None:
        return Plan("survival_signature", options, 2)
    cost = len(types.kinds) * (10 + math.prod(np.bincount(types.kinds) + 1.0))
    return Plan(
        "survival_signature", options, max(next_power_of_two(_BLOCK / cost), 1024), evals_per_n=1
    )


def choose(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    structure = model.structure
    heavy = tails.has_power_laws(laws_of(model))
    max_nodes = options.get("max_nodes", MAX_NODES)
    sets = listed_sets(structure)
    long = sets is not None and len(sets.members) > _SHORT_LIST
    patterned = sets is None or not long or len(sets.family) < _SMALL_CIRCUIT
    if (
        goal.exact_allowed
        and (patterned or len(sets.family) < _QUICK_NODES)
        and analysis_of(structure).diagram_fits(max_nodes)
    ):  # type: ignore[union-attr]
        nodes = len(analysis_of(structure).diagram(max_nodes))
        if (
            nodes < _QUICK_NODES
            or heavy
            or "max_nodes" in options
            or options.get("times") is not None
        ):
            reason = f"The decision diagram fits, with {nodes:,} nodes."
            return replace(_plan_exact(key, model, goal, accepted(exact, options)), reason=reason)
    if not patterned and not heavy:
        reason = (
            "The list of sets is long and does not factor, so few samples should go through"
            " all of it."
        )
        return replace(_plan_mlmc(key, model, goal, accepted(mlmc, options)), reason=reason)
    reason = (
        "The list of sets factors into a small circuit."
        if long and patterned
        else "Each lifetime is cheap."
    )
    settings = {"factored": patterned, **accepted(crude, options)}
    return replace(_plan_crude(key, model, goal, settings), reason=reason)


FAMILY = Family(
    "lifetime",
    System,
    MEASURES,
    (
        Method(exact, _plan_exact),
        Method(crude, _plan_crude),
        Method(mlmc, _plan_mlmc),
        Method(survival_signature, _plan_signature),
    ),
    choose,
    claims=("f", "quantiles"),
    hardest=lambda stack: 0,
    choice_options=("max_nodes",),
    default=lambda model: "mttf" if needs_time(model) and model.time is None else "probability",
)
