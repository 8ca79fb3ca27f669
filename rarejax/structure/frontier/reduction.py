"""From a network to the modules of its diagram.

- A network works if each block (a maximal part with no cut vertex) between its terminals does. Its
  other blocks do not matter. The terminals, and the cut vertices between them, are in series.
- Links between the same two vertices are one link, which fails if all do.
- The two links of a vertex that has no others, and is no terminal, are one link that fails if
  either or the vertex does.

Each of these is an independent module, so its probability is a sum of positive terms like any
other.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from rarejax.structure.diagram import TERMINALS, Assembly, Diagram, NodeTable
from rarejax.structure.frontier.order import narrow_order
from rarejax.structure.frontier.search import Block, diagram_of_block
from rarejax.structure.network import PERFECT, Network


class _Link(NamedTuple):
    """It fails if all of its variables do, or else if any does. With none it is perfect."""

    variables: list[int]
    needs_all: bool = False

    @classmethod
    def of(cls, variable: int) -> "_Link":
        return cls([] if variable == PERFECT else [variable])


def applies_to(network: Network) -> bool:
    """Whether it is undirected, and no component stands for two of its edges."""
    uses = Counter(part for _, _, part in network.arcs if part != PERFECT)
    return not network.directed and all(arcs == 2 for arcs in uses.values())


def network_diagram(network: Network, max_nodes: int) -> Diagram:
    """The diagram of a network that the method `applies_to`."""
    modules = _Modules(network.n)
    graph = nx.Graph()
    graph.add_nodes_from(range(len(network.vertices)))
    for tail, head, part in network.arcs:
        if tail < head:
            modules.add_in_parallel(graph, tail, head, _Link.of(part))

    terminals = {0, *network.targets}
    if not terminals <= nx.node_connected_component(graph, 0):
        return Diagram.constant(network.n, 1, order=np.zeros(0, int))

    blocks = list(_blocks_between(graph, terminals))
    on_every_way = sorted(set().union(*(ends for _, ends in blocks)))
    in_series = [_Link.of(network.vertex_components[vertex]) for vertex in on_every_way]
    for block, ends in blocks:
        modules.reduce(block, ends, network.vertex_components)
        if block.number_of_edges() == 1:
            in_series += [link for _, _, link in block.edges(data="link")]
        else:
            in_series.append(modules.by_frontier(block, ends, network.vertex_components, max_nodes))
    modules.add_chain(modules.joined(in_series, needs_all=False))
    return modules.diagram()


def _blocks_between(graph: nx.Graph, terminals: set[int]) -> Iterator[tuple[nx.Graph, set[int]]]:
    """The blocks that matter, each with the vertices that it must connect."""
    blocks = [tuple(sorted(block)) for block in nx.biconnected_components(graph)]
    # This forest joins each block to its vertices. What matters is its paths between terminals.
    forest = nx.Graph((block, vertex) for block in blocks for vertex in block)
    leaves = [node for node in forest if forest.degree(node) <= 1]
    while leaves:
        leaf = leaves.pop()
        if leaf in forest and leaf not in terminals:
            neighbours = list(forest[leaf])
            forest.remove_node(leaf)
            leaves += [node for node in neighbours if forest.degree(node) <= 1]
    for block in filter(forest.has_node, blocks):
        yield graph.subgraph(block).copy(), set(forest[block])


class _Modules(Assembly):
    """An assembly that makes a module of a link only when it needs that link's variable."""

    def add_chain(self, link: _Link) -> int:
        """Add the module of an AND or an OR, which has one node for each variable."""
        count = len(link.variables)
        # Each node either settles the matter, or leaves it to the node before it.
        settled = np.full(count, int(not link.needs_all))
        chain = np.array([int(link.needs_all), *range(TERMINALS, TERMINALS + count)])
        hi, lo = (chain[:-1], settled) if link.needs_all else (settled, chain[:-1])
        columns = (np.array([0] * TERMINALS + list(each)) for each in (link.variables, hi, lo))
        var, hi, lo = columns
        return self.add(NodeTable(var, hi, lo, roots=chain[-1:]), link.variables[::-1])

    def variable_of(self, link: _Link) -> int:
        if len(link.variables) > 1:
            return self.add_chain(link)
        return link.variables[0] if link.variables else PERFECT

    def joined(self, links: Iterable[_Link], *, needs_all: bool) -> _Link:
        """The links in parallel if the result `needs_all` to fail, and otherwise in series."""
        variables = []
        for link in links:
            if needs_all and not link.variables:
                return _Link.of(PERFECT)
            variables += link.variables if link.needs_all == needs_all else [self.variable_of(link)]
        return _Link(variables, needs_all and len(variables) > 1)

    def add_in_parallel(self, graph: nx.Graph, a: int, b: int, link: _Link) -> None:
        if graph.has_edge(a, b):
            link = self.joined([graph[a][b]["link"], link], needs_all=True)
        graph.add_edge(a, b, link=link)

    def reduce(self, block: nx.Graph, ends: set[int], vertex_parts: tuple[int, ...]) -> None:
        """Join the block's links in series and in parallel, for as long as any are."""
        waiting = list(block)
        while waiting:
            vertex = waiting.pop()
            if vertex in block and vertex not in ends and block.degree(vertex) == 2:
                a, b = block[vertex]
                links = [block[vertex][a]["link"], block[vertex][b]["link"]]
                link = self.joined([*links, _Link.of(vertex_parts[vertex])], needs_all=False)
                block.remove_node(vertex)
                self.add_in_parallel(block, a, b, link)
                waiting += [a, b]

    def by_frontier(
        self, block: nx.Graph, ends: set[int], vertex_parts: tuple[int, ...], max_nodes: int
    ) -> _Link:
        """Add the module of a block that cannot be reduced further."""
        number = {vertex: place for place, vertex in enumerate(sorted(block))}
        edges: list[dict[int, int]] = [{} for _ in number]
        for a, b, link in block.edges(data="link"):
            edges[number[a]][number[b]] = edges[number[b]][number[a]] = self.variable_of(link)
        vertices = [PERFECT if vertex in ends else vertex_parts[vertex] for vertex in number]
        numbered = Block(edges, vertices, frozenset(number[vertex] for vertex in ends))

        nodes, variables = diagram_of_block(numbered, narrow_order(edges), max_nodes)
        never_fails = nodes.roots[0] == 0
        return _Link.of(PERFECT if never_fails else self.add(nodes, variables))
