"""A tree's numbers as arrays, with a row for each event, dependency or inspection.

The model's leaves may have further axes at the end, which these arrays then keep. The sampler uses
that to give each lane a copy of its own, and so a score of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int
from rarejax.dist import Distribution, Exponential
from rarejax.dynamic.event import BasicEvent
from rarejax.dynamic.logic import COLD, START
from rarejax.dynamic.model import DynamicTree
from rarejax.structure.components import groups_of


class LawGroup(NamedTuple):
    """The events whose laws are of one kind, and one law with a row of parameters for each."""

    events: Int[np.ndarray, " members"]
    law: Distribution


class Laws(NamedTuple):
    """The lives, or the repair times.

    Attributes:
        rate: That of each exponential law, and 0 for every other event.
        others: The laws that are not exponential.
    """

    rate: Float[AnyArray, "events ..."]
    others: tuple[LawGroup, ...]


class Numbers(NamedTuple):
    """The numbers of a tree.

    Attributes:
        life: The time of each phase.
        repair: The time of each repair.
        dormancy: The pace of ageing while dormant.
        coin: The probability that each dependency fails its dependents.
        inspection: The rate of each phase of a random inspection, or the period of a fixed one.
    """

    life: Laws
    repair: Laws
    dormancy: Float[AnyArray, "events ..."]
    coin: Float[AnyArray, "dependencies ..."]
    inspection: Float[AnyArray, "inspections ..."]


def numbers_of(model: DynamicTree) -> Numbers:
    xp = namespace(model)
    logic = model.logic
    groups = groups_of(model.components)
    first_leaf = jax.tree.leaves(model.components)[0]
    further_axes = first_leaf.shape[1:]

    def joined(blocks: list[Any]) -> Float[AnyArray, "rows ..."]:
        return xp.concatenate([xp.zeros((0, *further_axes), first_leaf.dtype), *blocks])

    def constant(rows: int, value: float) -> Float[AnyArray, "rows ..."]:
        return xp.full((rows, *further_axes), value, first_leaf.dtype)

    def by_event(
        pick: Callable[[BasicEvent], Any], otherwise: Callable[[BasicEvent], float]
    ) -> Float[AnyArray, "events ..."]:
        picked = [(pick(kind), constant(len(events), otherwise(kind))) for events, kind in groups]
        rows = joined([default if given is None else given for given, default in picked])
        return rows[np.argsort(np.concatenate([events for events, _ in groups]))]

    def laws(role: str) -> Laws:
        def rate(kind: BasicEvent) -> Any:
            law = getattr(kind, role)
            return law.rate if isinstance(law, Exponential) else None

        found = [LawGroup(np.array(events), getattr(kind, role)) for events, kind in groups]
        others = [each for each in found if not isinstance(each.law, Exponential | None)]
        return Laws(by_event(rate, lambda _: 0.0), _merged_by_kind(others))

    # The probabilities of the events, those of the dependencies, and 1 for a dependency with none.
    chances = [by_event(lambda kind: kind.probability, lambda _: 1.0)]
    chances += [*(each[None] for each in model.dependencies.values()), constant(1, 1.0)]
    row_of_name = {name: row for row, name in enumerate(model.dependencies, len(logic.events))}
    coin_rows = [
        each.dependents[0] if each.trigger == START else row_of_name.get(each.name, -1)
        for each in logic.dependencies
    ]
    inspections = [
        law.rate if isinstance(law, Exponential) else law.value
        for law in model.inspections.values()
    ]
    return Numbers(
        life=laws("life"),
        repair=laws("repair"),
        dormancy=by_event(lambda kind: kind.dormancy, lambda kind: float(kind._standby != COLD)),
        coin=joined(chances)[np.array(coin_rows, int)],
        inspection=joined([each[None] for each in inspections]),
    )


def _merged_by_kind(groups: list[LawGroup]) -> tuple[LawGroup, ...]:
    """Compile time then follows the kinds of law, and not the kinds of event."""
    kinds: dict[Any, list[LawGroup]] = {}
    for group in groups:
        kinds.setdefault(jax.tree.structure(group.law), []).append(group)

    def merged(alike: list[LawGroup]) -> LawGroup:
        laws = [group.law for group in alike]
        law = jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *laws)
        return LawGroup(np.concatenate([group.events for group in alike]), law)

    return tuple(map(merged, kinds.values()))
