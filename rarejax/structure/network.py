"""Networks that fail when a source is cut off from some terminal."""

import heapq
from collections import deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array
from rarejax.core.errors import ModelError, unknown
from rarejax.core.validation import one_of
from rarejax.structure.circuit import Kernel, compile_gates
from rarejax.structure.gates import FALSE, TRUE, Builder, Gates, component
from rarejax.structure.program import Program, Semiring

PERFECT = -1
_MAX_GATES = 100_000


class NetworkTooLarge(ModelError):
    def __init__(self) -> None:
        super().__init__(
            "This network is too large to write as gates, which decision diagrams, cut sets and "
            "combinations with other structures need. Use method='sampling' on the network alone."
        )


@dataclass(frozen=True)
class Network:
    """Vertices are numbered outwards from the source, which is 0. An undirected edge is two arcs."""

    n: int
    vertices: tuple[Hashable, ...]
    vertex_components: tuple[int, ...]
    """The component of each vertex, or `PERFECT`."""
    arcs: tuple[tuple[int, int, int], ...]
    """`(tail, head, component)`."""
    targets: tuple[int, ...]
    directed: bool

    @cached_property
    def kernel(self) -> Kernel:
        """A sweep outwards and back again, as a circuit of what is reached in terms of what works."""
        count = len(self.vertices)
        builder = Builder(self.n + len(self.vertices))
        works = [_literal(c, TRUE) for c in self.vertex_components]
        reached = [works[0], *(component(self.n + v) for v in range(1, count))]
        into: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        for tail, head, c in self.arcs:
            into[head].append((tail, _literal(c, TRUE)))
        for outwards, sweep in ((True, range(1, count)), (False, range(count - 1, 0, -1))):
            for v in sweep:
                ways = [
                    builder.all_of([reached[u], arc, works[v]])
                    for u, arc in into[v]
                    if (u < v) == outwards
                ]
                reached[v] = builder.any_of([reached[v], *ways])
        return Propagation(
            compile_gates(builder.finish(reached)).program, np.array(self.targets, np.int32), self.n
        )

    @cached_property
    def ranks(self) -> list[int]:
        """An order of the components that sweeps across the network."""
        where = [(0, 0)] * self.n
        for v, c in enumerate(self.vertex_components):
            if c != PERFECT:
                where[c] = v, -1
        for tail, head, c in self.arcs:
            if c != PERFECT:
                where[c] = min(tail, head), max(tail, head)
        return np.argsort(sorted(range(self.n), key=where.__getitem__)).tolist()

    @cached_property
    def gates(self) -> Gates:
        """The same logic without loops, by eliminating one vertex after another."""
        builder = Builder(self.n)
        count = len(self.vertices)
        targets = set(self.targets)
        down = [_literal(c, FALSE) for c in self.vertex_components]
        # `out[u][v]` is the literal of there being no way from u to v.
        out: list[dict[int, int]] = [{} for _ in range(count)]
        into: list[set[int]] = [set() for _ in range(count)]

        def link(u: int, v: int, cut: int) -> None:
            if u != v:
                out[u][v] = builder.all_of([out[u].get(v, TRUE), cut])
                into[v].add(u)

        def priority(v: int) -> tuple[bool, bool, int]:
            return v in targets, len(into[v] | out[v].keys()) > 2, -v

        for tail, head, c in self.arcs:
            link(tail, head, _literal(c, FALSE))
        failures = [down[0]]
        heap = sorted((priority(v), v) for v in range(1, count))
        gone = {0}
        while heap:
            if (v := heapq.heappop(heap)[1]) in gone:
                continue
            gone.add(v)
            arriving = {u: out[u].pop(v) for u in sorted(into[v])}
            if v in targets:  # Only terminals remain, and one of them must reach this one.
                failures += [down[v], builder.all_of(arriving.values())]
            for w, leaving in out[v].items():
                into[w].discard(v)
                for u, cut in arriving.items():
                    link(u, w, builder.any_of([cut, down[v], leaving]))
            for w in (arriving.keys() | out[v].keys()) - gone:
                heapq.heappush(heap, (priority(w), w))
            if len(builder) > _MAX_GATES:
                raise NetworkTooLarge
        return builder.finish([builder.any_of(failures)])


def _literal(index: int, if_perfect: int) -> int:
    return if_perfect if index == PERFECT else component(index)


class Propagation(Kernel):
    """Repeats a sweep until nothing changes. Swapping sums and products turns "reached" into "cut
    off".
    """

    sweep: Program
    targets: Array
    n: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n + len(self.sweep.outputs) + self.sweep.size

    def evaluate(self, failed: Array, working: Array | None, ring: Semiring) -> Array:
        failed = jax.lax.stop_gradient(failed)
        count = len(self.sweep.outputs)
        swapped = Semiring(ring.times, ring.plus, ring.one, ring.zero)

        def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sweeps, cut, _ = state
            new = self.sweep(jnp.concatenate([failed, cut]), swapped)
            return sweeps + 1, new, jnp.any(new != cut)

        start = (
            jnp.int32(0),
            jnp.full((count, *failed.shape[1:]), ring.one, failed.dtype),
            jnp.bool_(True),
        )
        cut = loops.while_loop(lambda state: state[2] & (state[0] < count), again, start)[1]
        return jax.lax.reduce(cut[self.targets], np.asarray(ring.zero, cut.dtype), ring.plus, (0,))


def from_graph(
    graph: Any, terminals: Any, fails: str, name: str | None
) -> tuple[tuple[Hashable, ...], Network]:
    """The components' names and the network of a networkx graph."""
    one_of("value of fails:", fails, ("edges", "nodes", "both"))
    if not hasattr(graph, "is_multigraph"):
        raise ModelError(f"from_graph needs a networkx graph, not {type(graph).__name__}.")
    ends = _terminals(graph, terminals)
    index: dict[Hashable, int] = {}
    edges = []
    for *edge, data in (
        graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    ):
        if name is not None and name not in data and fails != "nodes":
            raise ModelError(f"Edge {tuple(edge)!r} has no attribute {name!r} to name it by.")
        if fails == "nodes":
            edges.append((*edge[:2], PERFECT))
        else:
            edges.append(
                (
                    *edge[:2],
                    index.setdefault(tuple(edge) if name is None else data[name], len(index)),
                )
            )
    if (
        fails == "both"
        and (clash := next((node for node in graph if node in index), None)) is not None
    ):
        raise ModelError(f"{clash!r} names both a node and an edge. Rename one of them.")
    nodes = {
        node: PERFECT if fails == "edges" else index.setdefault(node, len(index)) for node in graph
    }

    number = {ends[0]: 0}
    queue = deque(ends[:1])
    while queue:
        for neighbour in graph.neighbors(queue.popleft()):
            if neighbour not in number:
                number[neighbour] = len(number)
                queue.append(neighbour)
    for node in graph:
        number.setdefault(node, len(number))
    arcs = [(number[u], number[v], c) for u, v, c in edges if u != v]
    arcs += [] if graph.is_directed() else [(v, u, c) for u, v, c in arcs]
    targets = tuple(number[node] for node in ends[1:])
    parts = tuple(nodes[node] for node in number)
    return tuple(index), Network(
        len(index), tuple(number), parts, tuple(arcs), targets, graph.is_directed()
    )


def _terminals(graph: Any, terminals: Any) -> list[Hashable]:
    if terminals is None or (isinstance(terminals, str) and terminals == "all"):
        if graph.is_directed():
            raise ModelError(
                "A directed graph needs a source. List the terminals, with the source first."
            )
        terminals = list(graph)
    if isinstance(terminals, str) or not isinstance(terminals, Iterable):
        raise ModelError(f"terminals must be a list of nodes, or 'all', not {terminals!r}.")
    if isinstance(terminals, set | frozenset):
        if graph.is_directed():
            raise ModelError(
                "A set has no order. List a directed graph's terminals, with the source first."
            )
        terminals = sorted(terminals, key=repr)
    ends = list(
        dict.fromkeys(tuple(node) if isinstance(node, list) else node for node in terminals)
    )
    for node in ends:
        if node not in graph:
            raise unknown("terminal node", node, graph)
    if len(ends) < 2:
        raise ModelError(f"A network needs at least two different terminals, not {ends!r}.")
    return ends
