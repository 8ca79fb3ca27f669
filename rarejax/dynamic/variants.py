"""Trees that differ from a given one in one event, for the importance measures."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from rarejax.dynamic.event import BasicEvent
from rarejax.dynamic.logic import START, VOTE, DependencyNode, GateNode, Logic
from rarejax.dynamic.model import DynamicTree
from rarejax.structure.components import in_groups


def _changed(model: DynamicTree, changes: Mapping[str, Any]) -> DynamicTree:
    """A copy with other fields. The constructor would need the gates as the user built them."""
    copy = object.__new__(DynamicTree)
    for field in fields(DynamicTree):
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(model, field.name)))
    return copy


def with_event_held(model: DynamicTree, event: int, *, failed: bool) -> DynamicTree:
    """The tree in which an event has failed from the start, or never fails. Nothing renews it."""
    logic = model.logic
    name = logic.events[event].name
    # The dormancy does nothing, but leaves the tree a number even if this was its only event.
    held = BasicEvent(probability=float(failed), dormancy=1.0)

    def without(nodes: Iterable[int]) -> tuple[int, ...]:
        return tuple(node for node in nodes if node != event)

    dependencies = [
        each._replace(dependents=without(each.dependents))
        for each in logic.dependencies
        if each.trigger != START or each.dependents != (event,)
    ]
    if failed:
        # It comes before the coins of the other events, as the first of all failures.
        first = sum(each.trigger != START for each in dependencies)
        dependencies.insert(first, DependencyNode(START, (event,), has_coin=False))
    changed: Logic = replace(
        logic,
        events=(*logic.events[:event], held._node(name), *logic.events[event + 1 :]),
        dependencies=tuple(dependencies),
        crews=tuple(each._replace(events=without(each.events)) for each in logic.crews),
        inspections=tuple(each._replace(events=without(each.events)) for each in logic.inspections),
    )
    components = in_groups({**model.components, name: held})
    return _changed(model, {"logic": changed, "components": components})


def with_event_as_top(model: DynamicTree, event: int) -> DynamicTree:
    """Everything carries on as it did, and only what is asked about changes."""
    return _changed(model, {"logic": replace(model.logic, top=event)})


def with_event_beside_top(model: DynamicTree, event: int) -> DynamicTree:
    """Likewise, with the top that both the event and the system have failed."""
    logic = model.logic
    both = replace(
        logic,
        gates=(*logic.gates, GateNode(VOTE, (logic.top, event), k=2)),
        top=len(logic.nodes),
        wakers=(*logic.wakers, ()),
    )
    return _changed(model, {"logic": both})
