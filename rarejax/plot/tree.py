"""Laying out and drawing a tree of gates, with one column for each depth."""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from matplotlib.axes import Axes

from rarejax.plot.style import GREY, LIGHT_BLUE, display_name, prepared_axes
from rarejax.structure.gates import FALSE, TRUE, Gates, is_negated, node_of

_MOST_CHILDREN = 12
_DEEPEST = 6
_CLOSED_MARK = " ▸"


@dataclass
class _Box:
    """A gate, a component, or a note such as "989 more"."""

    text: str
    depth: int
    gate: int | None = None
    """The node, if the box is a gate."""
    children: list["_Box"] = field(default_factory=list)
    row: float = 0.0


def draw_tree(
    gates: Gates,
    names: Sequence[Hashable],
    most_lines: int,
    ax: Axes | None,
    kinds: Mapping[int, str] | None = None,
) -> Axes:
    """Draw as much of the tree as fits in about `most_lines` lines.

    `kinds` has the words for the gates that are not votes, by node.
    """
    boxes = _visible_boxes(gates, names, most_lines, kinds or {})
    rows = _assign_rows(boxes[0], first_row=0)
    columns = boxes[-1].depth + 1
    ax = prepared_axes(ax, size=(1 + 1.6 * columns, 0.6 + 0.27 * rows))
    for box in boxes:
        bend = box.depth + 0.5
        for child in box.children:
            x = [box.depth, bend, bend, child.depth]
            y = [box.row, box.row, child.row, child.row]
            ax.plot(x, y, color=GREY, linewidth=0.8)
        is_gate = box.gate is not None
        frame = {
            "boxstyle": "square" if is_gate else "round",
            "facecolor": LIGHT_BLUE if is_gate else "white",
            "edgecolor": GREY,
            "linewidth": 0.6,
        }
        ax.text(box.depth, box.row, box.text, ha="center", va="center", size=7.5, bbox=frame)
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.3, -0.7))  # The first row is at the top.
    return ax


def _visible_boxes(
    gates: Gates, names: Sequence[Hashable], most_lines: int, kinds: Mapping[int, str]
) -> list[_Box]:
    """The boxes to draw, breadth first, so that the gates nearest the top are the ones opened."""
    boxes = [_box(gates.top, 0, gates, names, kinds)]
    queue = deque(boxes)
    opened = set()
    lines = 1
    while queue:
        box = queue.popleft()
        if box.gate is None:
            continue
        args = gates.arguments(box.gate)
        shown = args if len(args) <= _MOST_CHILDREN else args[: _MOST_CHILDREN - 1]
        has_room = box.depth == 0 or lines + len(shown) <= most_lines
        if box.gate in opened or box.depth == _DEEPEST or not has_room:
            box.text += _CLOSED_MARK
            continue
        opened.add(box.gate)
        box.children = [_box(literal, box.depth + 1, gates, names, kinds) for literal in shown]
        if len(shown) < len(args):
            box.children.append(_Box(f"{len(args) - len(shown):,} more", box.depth + 1))
        queue += box.children
        boxes += box.children
        lines += len(box.children) - 1  # The gate's own line passes to its first child.
    return boxes


def _box(
    literal: int, depth: int, gates: Gates, names: Sequence[Hashable], kinds: Mapping[int, str]
) -> _Box:
    if literal in (FALSE, TRUE):
        return _Box("always" if literal == TRUE else "never", depth)
    node = node_of(literal)
    prefix = "NOT " if is_negated(literal) else ""
    if not gates.is_gate(node):
        return _Box(prefix + display_name(names[node - 1], 22), depth)

    k, args = gates[node]
    if node in kinds:
        kind = kinds[node]
    elif k == 1:
        kind = "OR"
    elif k == len(args):
        kind = "AND"
    else:
        kind = f"{k} of {len(args)}"
    title = f"{display_name(gates.titles[node], 18)}: " if node in gates.titles else ""
    return _Box(title + prefix + kind, depth, gate=node)


def _assign_rows(box: _Box, first_row: int) -> int:
    """Give each leaf a row and centre each gate on its children. Return the next free row."""
    if not box.children:
        box.row = first_row
        return first_row + 1
    next_row = first_row
    for child in box.children:
        next_row = _assign_rows(child, next_row)
    box.row = (box.children[0].row + box.children[-1].row) / 2
    return next_row
