"""A dynamic fault tree as a tree of boxes, with its rules beside its top."""

from collections.abc import Hashable, Iterator, Sequence

from matplotlib.axes import Axes

from rarejax.dynamic.logic import (
    PRIORITY_AND,
    PRIORITY_OR,
    SEQUENCE,
    SPARE,
    START,
    VOTE,
    Logic,
)
from rarejax.plot.tree import draw_tree
from rarejax.structure.gates import Gates, component, node_of

_KINDS = {PRIORITY_AND: "PAND", PRIORITY_OR: "POR", SPARE: "SPARE"}


def _rules(logic: Logic) -> Iterator[tuple[str, Hashable, tuple[int, ...]]]:
    """The kind, name and inputs of each. A dependency's trigger is its first input."""
    for trigger, dependents, has_coin, name in logic.dependencies:
        if trigger != START:
            yield "PDEP" if has_coin else "FDEP", name, (trigger, *dependents)
    for kind, inputs in logic.restrictions:
        yield "SEQ" if kind == SEQUENCE else "MUTEX", None, inputs
    for crew in logic.crews:
        yield "REPAIR UNIT", None, crew.events
    for inspection in logic.inspections:
        yield "INSPECTION", inspection.name, inspection.events


def draw_dynamic_tree(
    logic: Logic, names: Sequence[Hashable], most_lines: int, ax: Axes | None
) -> Axes:
    """Inputs are drawn from the top down in their order, which matters in the dynamic gates."""
    boxes: list[tuple[str | None, Hashable, tuple[int, ...], int]] = [
        (None if kind == VOTE else _KINDS[kind], name, inputs, k)
        for kind, inputs, k, name in logic.gates
    ]
    boxes += [(kind, name, inputs, 0) for kind, name, inputs in _rules(logic)]
    count = len(logic.events)
    root = logic.top
    if len(boxes) > len(logic.gates):
        root = count + len(boxes)
        boxes.append(("top and rules", None, (logic.top, *range(len(logic.nodes), root)), 0))

    numbered = {node_of(component(node)): box for node, box in enumerate(boxes, count)}
    gates = Gates(
        count,
        gates=tuple((k, tuple(map(component, inputs))) for _, _, inputs, k in boxes),
        outputs=(component(root),),
        titles={node: name for node, (_, name, _, _) in numbered.items() if isinstance(name, str)},
    )
    kinds = {node: kind for node, (kind, _, _, _) in numbered.items() if kind is not None}
    return draw_tree(gates, names, most_lines, ax, kinds)
