"""`rarejax.importance` for the total of some sequences of an event tree.

A total is linear in each basic event's probability, just as a system's Q is. An event's probability
may differ between phases, and then each phase has its own Birnbaum importance.
"""

from typing import Any

import jax
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimator import check_model
from rarejax.core.keys import folded_on_host
from rarejax.core.trees import repeated
from rarejax.core.types import Float, Int, Key
from rarejax.driver.estimate import estimate
from rarejax.driver.importance_measures import CANCELLED, Conditionals, Importance, as_importance
from rarejax.driver.sensitivity import sensitivity
from rarejax.event_tree import on_host
from rarejax.event_tree.cut_sets import CutSets
from rarejax.event_tree.model import EventTree, logic_of, selection_of, with_components
from rarejax.event_tree.terms import as_measure, terms_of
from rarejax.structure.bdd import MAX_NODES, DiagramTooLarge
from rarejax.system.importance_measures import Probabilities


def of_total(key: Key, model: Any, options: dict[str, Any]) -> Importance:
    check_model("importance", model, EventTree)
    if selection_of(model).total_of is None:
        raise ModelError(
            "importance ranks by one value. Give it a group of sequences, as with"
            f" tree.total([{model.sequences[-1][1]!r}])."
        )
    measure = as_measure(model, options.get("measure"))
    if np.any(terms_of(model, measure).divisor >= 0):
        raise ModelError(
            "An initiator is itself an event of the fault trees, and has an importance too."
            " Use measure='frequency'."
        )
    numbers, _ = on_host.numbers_on_host(model, measure)
    p = numbers.p[0]
    q = numbers.q[0]
    parts = _parts(model, p)
    # A checkpoint holds one run.
    of_parts = options if len(parts) == 1 else options | {"checkpoint": None}

    birnbaum, variance, if_failed, if_working = np.zeros((4, len(p)))
    for index, (part, fraction, phase) in enumerate(parts):
        plain = with_components(part, p[:, phase])
        result = sensitivity(folded_on_host(key, index), plain, **of_parts)
        whole = result.estimate
        (slope,) = jax.tree.leaves(result.gradient.components)
        (error,) = jax.tree.leaves(result.std_error.components)
        failed = np.maximum(whole.value + q[:, phase] * slope, 0.0)
        working = np.maximum(whole.value - p[:, phase] * slope, 0.0)
        if whole.method == "exact":
            # Where the difference has cancelled, the diagram gives it afresh.
            for conditional, state in ((failed, 1.0), (working, 0.0)):
                has_cancelled = (conditional < CANCELLED * whole.value) & (
                    p[:, phase] * q[:, phase] > 0
                )
                which = np.flatnonzero(has_cancelled)
                conditional[which] = _given(key, plain, which, state, options)
        birnbaum += fraction * slope
        variance += (fraction * error) ** 2
        if_failed += fraction * failed
        if_working += fraction * working
    if len(parts) > 1:
        whole = estimate(folded_on_host(key, len(parts)), model, **options)

    mean_p = sum(fraction * p[:, phase] for _, fraction, phase in parts)
    conditionals = Conditionals(birnbaum, np.sqrt(variance), if_failed, if_working)
    shares = _shares_of_cut_sets(model, measure, options.get("max_nodes", MAX_NODES))
    names = logic_of(model).structure.names
    return as_importance(
        names, np.asarray(mean_p), 1 - np.asarray(mean_p), whole, conditionals, shares
    )


def _parts(
    model: EventTree, p: Float[np.ndarray, "components phases"]
) -> list[tuple[EventTree, float, int]]:
    """The models that have one probability for each event, each with its weight and its phase."""
    phase = selection_of(model).phase
    if phase is not None or np.all(p == p[:, :1]):
        return [(model, 1.0, phase or 0)]
    return [
        (model.in_phase(name), float(fraction), phase)
        for phase, (name, fraction) in enumerate(model.phases.items())
    ]


def _given(
    key: Key,
    plain: EventTree,
    which: Int[np.ndarray, " chosen"],
    state: float,
    options: dict[str, Any],
) -> Float[np.ndarray, " chosen"]:
    """The exact total, with each event of `which` in turn given the probability `state`."""
    if not len(which):
        return np.zeros(0)
    stack = jax.tree.map(np.array, repeated(plain, len(which)))
    (p,) = jax.tree.leaves(stack.components)
    p[np.arange(len(which)), which] = state
    # To fold the events that have just been made certain would need another diagram.
    fold = on_host.switches_of(plain, options.get("fold"))
    own = {name: options[name] for name in options.keys() & {"measure", "max_nodes"}}
    return np.asarray(estimate(key, stack, method="exact", fold=fold, progress=False, **own).value)


def _shares_of_cut_sets(model: EventTree, measure: str, max_nodes: int) -> Probabilities:
    count = len(model.components)
    try:
        sets = CutSets(model, measure, max_nodes)
    except DiagramTooLarge:
        return Probabilities(np.full(count, np.nan), np.full(count, np.nan))
    with np.errstate(all="ignore"):
        return Probabilities(sets.total_by_event() / sets.total(), np.zeros(count))
