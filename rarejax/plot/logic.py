"""A fault tree or a network itself."""

import itertools
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import networkx
from matplotlib.axes import Axes

from rarejax.core.errors import ModelError
from rarejax.core.validation import as_count
from rarejax.plot.style import BLUE, GREY, RED, axes, label
from rarejax.structure.network import PERFECT, Network
from rarejax.structure.structure import Structure, analysis_of

_LABELLED_ARCS = 60
_MOST_CHILDREN = 12


def structure(model: Any, *, most: int = 40, ax: Axes | None = None) -> Axes:
    """The gates of a `Structure`, `System` or `Repairable` from the top event on the left, or its
    network.

    Args:
        most: About how many lines a tree may take. Gates beyond them, and repeats of a gate, are
            left closed.
    """
    logic = getattr(model, "structure", model)
    if not isinstance(logic, Structure):
        raise ModelError(
            f"structure draws a Structure, or a model that has one, not {type(model).__name__}."
        )
    form = analysis_of(logic).form
    ax = (
        _network(logic, form, ax)
        if isinstance(form, Network)
        else _tree(logic, as_count("most", most), ax)
    )
    ax.set_axis_off()
    return ax


@dataclass
class _Box:
    literal: int | None
    depth: int
    text: str = ""
    children: list["_Box"] = field(default_factory=list)
    row: float = 0.0


def _opened(logic: Structure, most: int) -> list[_Box]:
    """The boxes to draw, breadth first."""
    gates = analysis_of(logic).gates
    boxes = [_Box(gates.top, 0)]
    lines = 1
    seen = set()
    queue = deque(boxes)
    while queue:
        box = queue.popleft()
        assert box.literal is not None
        node = box.literal >> 1
        negated = "NOT " * (box.literal & 1)
        if node <= gates.n:
            box.text = (
                negated + label(logic.names[node - 1], 22)
                if node
                else ("never", "always")[box.literal]
            )
            continue
        k, args = gates[node]
        kind = "OR" if k == 1 else "AND" if k == len(args) else f"{k} of {len(args)}"
        box.text = (
            f"{label(gates.titles[node], 18)}: " + negated + kind
            if node in gates.titles
            else negated + kind
        )
        shown = args if len(args) <= _MOST_CHILDREN else args[: _MOST_CHILDREN - 1]
        if node in seen or box.depth == 6 or (box.depth and lines + len(shown) > most):
            box.text += " ▸"
            continue
        seen.add(node)
        box.children = [_Box(literal, box.depth + 1) for literal in shown]
        queue += box.children
        box.children += [_Box(None, box.depth + 1, f"{len(args) - len(shown):,} more")] * (
            len(shown) < len(args)
        )
        boxes = boxes + box.children
        lines = lines + len(box.children) - 1
    return boxes


def _tree(logic: Structure, most: int, ax: Axes | None) -> Axes:
    boxes = _opened(logic, most)
    rows = itertools.count()

    def place(box: _Box) -> float:
        below = [place(child) for child in box.children]
        box.row = (below[0] + below[-1]) / 2 if below else next(rows)
        return box.row

    place(boxes[0])
    count = next(rows)
    columns = boxes[-1].depth + 1
    ax = axes(ax, (1 + 1.6 * columns, 0.6 + 0.27 * count))
    for box in boxes:
        for child in box.children:
            bend = box.depth + 0.5
            ax.plot(
                [box.depth, bend, bend, child.depth],
                [box.row, box.row, child.row, child.row],
                color=GREY,
                lw=0.8,
            )
        is_gate = box.literal is not None and box.literal >> 1 > len(logic.names)
        frame = {
            "boxstyle": "square" if is_gate else "round",
            "fc": "#e3edf9" if is_gate else "white",
        }
        ax.text(
            box.depth,
            box.row,
            box.text,
            ha="center",
            va="center",
            size=7.5,
            bbox=frame | {"ec": GREY, "lw": 0.6},
        )
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(count - 0.3, -0.7))
    return ax


def _network(logic: Structure, network: Network, ax: Axes | None) -> Axes:
    graph = networkx.DiGraph() if network.directed else networkx.Graph()
    count = len(network.vertices)
    graph.add_nodes_from(range(count))
    graph.add_edges_from(arc[:2] for arc in network.arcs)
    plain = graph.to_undirected()
    small = graph.number_of_edges() <= _LABELLED_ARCS
    settled = count <= 300 and networkx.is_connected(plain)
    where = networkx.kamada_kawai_layout(plain) if settled else networkx.spectral_layout(plain)
    ax = axes(ax, (6.4, 4.8))
    ends = {0, *network.targets}
    size = 330 if small else 12
    colours = [RED if v in ends else BLUE for v in graph]
    networkx.draw_networkx_edges(
        graph, where, ax=ax, edge_color=GREY, node_size=size, arrows=network.directed and small
    )
    networkx.draw_networkx_nodes(graph, where, ax=ax, node_color=colours, node_size=12)
    if small:
        names: dict[tuple[int, int], dict[str, None]] = {}
        for tail, head, c in (arc for arc in network.arcs if arc[2] != PERFECT):
            if not isinstance(logic.names[c], tuple):  # A tuple only repeats the names of the ends.
                names.setdefault((min(tail, head), max(tail, head)), {})[
                    label(logic.names[c], 14)
                ] = None
        for (u, v), texts in names.items():
            frame = {"fc": "white", "ec": "none", "pad": 1}
            x, y = (where[u] + where[v]) / 2
            ax.text(x, y, ", ".join(texts), ha="center", va="center", size=7, bbox=frame)
        for v, name in enumerate(network.vertices):
            frame = {"boxstyle": "round", "fc": "white", "ec": colours[v]}
            ax.text(
                where[v][0],
                where[v][1],
                label(name, 14),
                ha="center",
                va="center",
                size=8,
                bbox=frame,
            )
    return ax
