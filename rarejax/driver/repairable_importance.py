"""`rarejax.importance` for a repairable system.

Where components share crews, Q is no longer linear in each one's probability. So every probability
that the measures need is that of a model of its own, which `estimate` solves or samples:

- For Q1 and Q0, the component is held failed or working. Either way it needs no crew.
- For the others, all the components carry on as they do, and only the top event is changed.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, revise
from rarejax.core.estimator import check_model
from rarejax.core.keys import folded_on_host
from rarejax.core.named import Named
from rarejax.core.status import Status
from rarejax.core.types import Float, Key
from rarejax.dist import Distribution
from rarejax.driver.estimate import estimate
from rarejax.driver.importance_measures import Importance, Measures, importance
from rarejax.repairable import variants
from rarejax.repairable.model import PROBABILITIES, Repairable, check_measure
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.gates import FALSE, TRUE, Builder, component
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system import exact_part
from rarejax.system.model import System

# Tuned: with more cut sets than this, their unions would take longer than all the rest.
_MOST_CUT_SETS = 2000
_SHARED_METHODS = ("auto", "exact", "sampling")

Variant = Repairable | System | float
"""A model to estimate, or its answer if that is plain."""


class Probabilities(NamedTuple):
    """Each is a value and its standard error, for each type. NaN marks one that is not known."""

    own: Float[np.ndarray, "2 types"]
    if_failed: Float[np.ndarray, "2 types"]
    if_working: Float[np.ndarray, "2 types"]
    with_system: Float[np.ndarray, "2 types"]
    """That the type and the system are both down."""
    in_cut_set: Float[np.ndarray, "2 types"]


def of_repairable(key: Key, model: Repairable, options: dict[str, Any]) -> Importance:
    if not isinstance(model, Repairable):
        raise ModelError(f"importance needs a System or a Repairable, not {type(model).__name__}.")
    check_model("importance", model, Repairable)
    measure = options.get("measure") or "unavailability"
    if measure not in PROBABILITIES or options.get("times") is not None:
        raise ModelError(
            "importance is of the long-run unavailability, or of the unreliability at the model's"
            " time. For anything else, use sensitivity."
        )
    check_measure(model, measure)
    is_static = measure == "unavailability" and variants.are_independent(model)
    if (
        model.structure is not None
        and is_static
        and options.get("method", "auto") in _SHARED_METHODS
    ):
        # In the long run, independent components are those of a `System`.
        options = {name: options[name] for name in options if name not in ("measure", "max_states")}
        return importance(
            key, System(model.structure, variants.long_run_probabilities(model)), **options
        )

    whole = estimate(folded_on_host(key, 0), model, **options)
    in_long_run = measure == "unavailability"
    of_type = _of_groups(model) if model.structure is None else _of_components(model, in_long_run)
    names = range(len(model.counts)) if model.structure is None else model.structure.names
    return from_variants(folded_on_host(key, 1), names, whole, of_type, options)


def from_variants(
    key: Key,
    names: Sequence[Hashable],
    whole: Estimate,
    of_type: Iterable[Sequence[Any]],
    options: dict[str, Any],
) -> Importance:
    """The measures, from a `Variant` for each of the `Probabilities` of each component."""
    found, status = _probabilities(key, of_type, options)
    Q = whole.value

    def over_Q(estimates: Float[np.ndarray, "2 types"]) -> Float[np.ndarray, "2 types"]:
        value, error = estimates
        return np.array([value, np.hypot(error, value * whole.rel_error)]) / Q

    with np.errstate(all="ignore"):
        (Q1, Q1_error), (Q0, Q0_error) = found.if_failed, found.if_working
        left, left_error = over_Q(found.if_working)
        measures: dict[str, Any] = {
            "birnbaum": (Q1 - Q0, np.hypot(Q1_error, Q0_error)),
            "criticality": (1 - left, left_error),
            "fussell_vesely": over_Q(found.in_cut_set),
            "risk_achievement_worth": over_Q(found.if_failed),
            "risk_reduction_worth": (
                1 / left,
                np.where(left_error == 0, 0.0, left_error / left**2),
            ),
            "diagnostic": over_Q(found.with_system),
        }

    def column(index: int) -> dict[str, Named]:
        return {
            name: Named(zip(names, pair[index], strict=True)) for name, pair in measures.items()
        }

    return Importance(
        **column(0),
        std_error=Measures(**column(1)),
        probability=Named(zip(names, found.own[0], strict=True)),
        estimate=revise(whole, status=status),
    )


def _probabilities(
    key: Key, of_type: Iterable[Sequence[Any]], options: dict[str, Any]
) -> tuple[Probabilities, Status]:
    """All of them, and the worst status among their estimates."""
    results: list[Estimate] = []

    def solved(variant: Variant) -> tuple[float, float]:
        if isinstance(variant, float):
            return variant, 0 * variant
        own_options = {} if isinstance(variant, System) else options
        result = estimate(folded_on_host(key, len(results)), variant, **own_options)
        results.append(result)
        return float(result.value), float(result.std_error)

    table = [list(map(solved, each)) for each in of_type]
    status = max((result.status for result in results), default=Status.OK)
    return Probabilities(*np.array(table).transpose(1, 2, 0)), Status(status)


def _of_groups(model: Repairable) -> Iterator[tuple[Variant, ...]]:
    """A group is down when too few of its units work, and the system then is too."""
    types = range(len(model.counts))
    for each in types:
        others = [other for other in types if other != each]
        is_alone = variants.are_independent(model) or not others
        own = variants.of_groups(model, [each]) if is_alone else np.nan
        yield own, 1.0, variants.of_groups(model, others) if others else 0.0, own, own


def _of_components(model: Repairable, in_long_run: bool) -> Iterator[tuple[Variant, ...]]:
    structure = model.structure
    assert structure is not None
    analysis = analysis_of(structure)
    analysis.require_coherent("The importance of components that interact", "Use sensitivity.")
    count = len(structure.names)
    life, repair = variants.laws_by_name(model)
    cut_sets = _cut_sets(structure)

    def top_event(make: Callable[[Builder], int]) -> Repairable:
        builder = Builder(count)
        return variants.with_logic(model, builder.finish([make(builder)]))

    def held(position: int, *, failed: bool) -> Variant:
        logic = variants.logic_given(structure, position, failed=failed)
        top = analysis_of(logic).gates.top
        if top in (FALSE, TRUE):
            return float(top)
        if any(repair[name] is not None for name in logic.names):
            return variants.rebuilt(model, logic, life, repair)
        data = {name: life[name] for name in logic.names}
        if in_long_run:
            # What is never repaired has failed.
            data = {
                name: 1.0 if isinstance(each, Distribution) else each for name, each in data.items()
            }
        return System(logic, data, model.time)

    def of_component(position: int) -> tuple[Variant, ...]:
        own = component(position)
        in_cut_set: Variant = np.nan
        if cut_sets is not None:
            cubes = [exact_part.as_cube(each) for each in cut_sets if position in each]
            in_cut_set = (
                variants.with_logic(model, exact_part.union(count, cubes)) if cubes else 0.0
            )
        return (
            top_event(lambda builder: own),
            held(position, failed=True),
            held(position, failed=False),
            top_event(
                lambda builder: builder.all_of([own, builder.embed_given(analysis.gates, {})])
            ),
            in_cut_set,
        )

    return map(of_component, range(count))


def _cut_sets(structure: Structure) -> list[list[int]] | None:
    try:
        if structure.count_cut_sets() > _MOST_CUT_SETS:
            return None
    except DiagramTooLarge:
        return None
    return [sorted(map(analysis_of(structure).position, each)) for each in structure.cut_sets()]
