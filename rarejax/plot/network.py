"""Laying out and drawing a network."""

from collections.abc import Hashable, Sequence

import networkx
import numpy as np
from matplotlib.axes import Axes

from rarejax.core.types import Float
from rarejax.plot.style import BLUE, GREY, RED, display_name, prepared_axes
from rarejax.structure.network import PERFECT, Network

# With more edges than this, names and arrowheads would hide the network.
_MOST_LABELLED_EDGES = 60
_MOST_LABELLED_TERMINALS = 10
# The Kamada-Kawai layout is the clearer, but it works on the distances between all pairs of nodes.
_MOST_NODES_FOR_KAMADA_KAWAI = 300
_LONGEST_NAME = 14
# Marker areas in square points. Arrows stop short of the larger, where a node's name will be.
_DOT_AREA = 12
_LABEL_AREA = 330

Positions = dict[int, Float[np.ndarray, "2"]]


def draw_network(
    network: Network, names: Sequence[Hashable], vertices: Sequence[Hashable], ax: Axes | None
) -> Axes:
    """Draw a network whose components and vertices have these names."""
    graph = networkx.DiGraph() if network.directed else networkx.Graph()
    graph.add_nodes_from(range(len(network.vertices)))
    graph.add_edges_from((tail, head) for tail, head, _ in network.arcs)
    positions = _layout(graph.to_undirected())
    is_labelled = graph.number_of_edges() <= _MOST_LABELLED_EDGES
    terminals = {0, *network.targets}  # Vertex 0 is the source.
    colours = [RED if vertex in terminals else BLUE for vertex in graph]

    ax = prepared_axes(ax, size=(6.4, 4.8))
    networkx.draw_networkx_edges(
        graph,
        positions,
        ax=ax,
        edge_color=GREY,
        node_size=_LABEL_AREA if is_labelled else _DOT_AREA,
        arrows=network.directed and is_labelled,
    )
    networkx.draw_networkx_nodes(graph, positions, ax=ax, node_color=colours, node_size=_DOT_AREA)
    if is_labelled:
        _label_edges(ax, network, names, positions)
        _label_vertices(ax, dict(enumerate(vertices)), colours, positions)
    elif len(terminals) <= _MOST_LABELLED_TERMINALS:
        _label_vertices(ax, {vertex: vertices[vertex] for vertex in terminals}, colours, positions)
    return ax


def _layout(graph: networkx.Graph) -> Positions:
    if len(graph) <= _MOST_NODES_FOR_KAMADA_KAWAI and networkx.is_connected(graph):
        return networkx.kamada_kawai_layout(graph)
    return networkx.spectral_layout(graph)


def _label_edges(
    ax: Axes, network: Network, names: Sequence[Hashable], positions: Positions
) -> None:
    """Write the names of the components between each pair of vertices at its middle."""
    labels: dict[tuple[int, int], list[str]] = {}
    for tail, head, component in network.arcs:
        # A name that is a tuple only repeats the names of the two ends.
        if component == PERFECT or isinstance(names[component], tuple):
            continue
        ends = (min(tail, head), max(tail, head))
        labels.setdefault(ends, []).append(display_name(names[component], _LONGEST_NAME))

    frame = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    for (tail, head), texts in labels.items():
        x, y = (positions[tail] + positions[head]) / 2
        distinct = dict.fromkeys(texts)  # A two-way edge is two arcs.
        ax.text(x, y, ", ".join(distinct), ha="center", va="center", size=7, bbox=frame)


def _label_vertices(
    ax: Axes, names: dict[int, Hashable], colours: list[str], positions: Positions
) -> None:
    for vertex, name in names.items():
        x, y = positions[vertex]
        frame = {"boxstyle": "round", "facecolor": "white", "edgecolor": colours[vertex]}
        text = display_name(name, _LONGEST_NAME)
        ax.text(x, y, text, ha="center", va="center", size=8, bbox=frame)
