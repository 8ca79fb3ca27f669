"""Networks that fail when a source is cut off from some terminal."""

import heapq
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Bool, Int, Shaped
from rarejax.structure.circuit import Kernel, States, compile_gates
from rarejax.structure.gates import FALSE, TRUE, Builder, Gates, component
from rarejax.structure.program import Program, Semiring

PERFECT = -1
"""In place of the component of a vertex or an arc that never fails."""

# Tuned: a network with more gates than this is sampled. Giving up early keeps the wait short for
# the 30 by 30 grid of `bench.rare`, whose diagram could never fit.
_MOST_GATES = 100_000


class NetworkTooLarge(ModelError):
    def __init__(self) -> None:
        super().__init__(
            "This network is too large to write as gates, which decision diagrams, cut sets and "
            "combinations with other structures need. Use method='sampling' on the network alone."
        )


@dataclass(frozen=True)
class Network:
    """A directed graph over `n` components. An undirected edge is two arcs of one component.

    Its `repr` is part of the digest by which checkpoints know a structure, so the names here stay.

    Attributes:
        vertices: The user's nodes, numbered outwards from the source, which is 0.
        vertex_components: The component of each vertex, or `PERFECT`.
        arcs: Each is `(tail, head, component)`.
        targets: The vertices that the source must reach.
    """

    n: int
    vertices: tuple[Hashable, ...]
    vertex_components: tuple[int, ...]
    arcs: tuple[tuple[int, int, int], ...]
    targets: tuple[int, ...]
    directed: bool

    @cached_property
    def kernel(self) -> Kernel:
        """One sweep outwards and back, as a circuit for what is reached in terms of what works.

        Its inputs are the components, and then the vertices as the last sweep left them.
        """
        count = len(self.vertices)
        builder = Builder(self.n + count)
        works = [_literal(part, if_perfect=TRUE) for part in self.vertex_components]
        reached = [works[0], *(component(self.n + vertex) for vertex in range(1, count))]
        arcs_into: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        for tail, head, part in self.arcs:
            arcs_into[head].append((tail, _literal(part, if_perfect=TRUE)))

        for outwards in (True, False):
            for head in range(1, count) if outwards else reversed(range(1, count)):
                ways_in = [
                    builder.all_of([reached[tail], arc, works[head]])
                    for tail, arc in arcs_into[head]
                    if (tail < head) == outwards
                ]
                reached[head] = builder.any_of([reached[head], *ways_in])
        sweep = compile_gates(builder.finish(reached)).program
        return Propagation(sweep, np.array(self.targets, np.int32), self.n)

    @cached_property
    def ranks(self) -> list[int]:
        """An order of the components that sweeps across the network, for a narrow diagram."""
        place = [(0, 0)] * self.n
        for vertex, part in enumerate(self.vertex_components):
            if part != PERFECT:
                place[part] = (vertex, -1)
        for tail, head, part in self.arcs:
            if part != PERFECT:
                place[part] = (min(tail, head), max(tail, head))
        return np.argsort(sorted(range(self.n), key=place.__getitem__)).tolist()

    @cached_property
    def gates(self) -> Gates:
        """The same logic without loops, by eliminating one vertex after another.

        Each way through an eliminated vertex becomes a direct link, as in Gaussian elimination.
        """
        builder = Builder(self.n)
        count = len(self.vertices)
        targets = set(self.targets)
        is_down = [_literal(part, if_perfect=FALSE) for part in self.vertex_components]
        # `is_cut[tail][head]` is the literal of there being no way from tail to head.
        is_cut: list[dict[int, int]] = [{} for _ in range(count)]
        tails_into: list[set[int]] = [set() for _ in range(count)]

        def link(tail: int, head: int, broken: int) -> None:
            if tail != head:
                is_cut[tail][head] = builder.all_of([is_cut[tail].get(head, TRUE), broken])
                tails_into[head].add(tail)

        def priority(vertex: int) -> tuple[bool, bool, int]:
            """Terminals go last. Vertices in series go first, and otherwise the farthest."""
            neighbours = tails_into[vertex] | is_cut[vertex].keys()
            return vertex in targets, len(neighbours) > 2, -vertex

        for tail, head, part in self.arcs:
            link(tail, head, _literal(part, if_perfect=FALSE))
        failures = [is_down[0]]
        heap = sorted((priority(vertex), vertex) for vertex in range(1, count))
        done = {0}
        while heap:
            _, vertex = heapq.heappop(heap)
            if vertex in done:
                continue
            done.add(vertex)
            arriving = {tail: is_cut[tail].pop(vertex) for tail in sorted(tails_into[vertex])}
            if vertex in targets:
                # Only terminals remain, and one of them must reach this one.
                failures += [is_down[vertex], builder.all_of(arriving.values())]
            for head, cut_out in is_cut[vertex].items():
                tails_into[head].discard(vertex)
                for tail, cut_in in arriving.items():
                    link(tail, head, builder.any_of([cut_in, is_down[vertex], cut_out]))
            for neighbour in (arriving.keys() | is_cut[vertex].keys()) - done:
                heapq.heappush(heap, (priority(neighbour), neighbour))
            if len(builder) > _MOST_GATES:
                raise NetworkTooLarge
        return builder.finish([builder.any_of(failures)])


def _literal(part: int, if_perfect: int) -> int:
    return if_perfect if part == PERFECT else component(part)


class _Sweeping(NamedTuple):
    sweeps: Int[Array, ""]
    cut_off: Shaped[Array, " vertices *batch"]
    changed: Bool[Array, ""]


class Propagation(Kernel):
    """The kernel of a network, which repeats a sweep until nothing changes."""

    sweep: Program
    targets: Int[AnyArray, " targets"]
    n: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n + len(self.sweep.outputs) + self.sweep.size

    def evaluate(
        self, failed: States, working: States | None, ring: Semiring
    ) -> Shaped[Array, "*batch"]:
        failed = jax.lax.stop_gradient(failed)
        vertices = len(self.sweep.outputs)
        # Swapping sums and products turns "is reached, by what works" into "is cut off, by what has
        # failed".
        dual = Semiring(plus=ring.times, times=ring.plus, zero=ring.one, one=ring.zero)

        def sweep(state: _Sweeping) -> _Sweeping:
            cut_off = self.sweep(jnp.concatenate([failed, state.cut_off]), dual)
            return _Sweeping(state.sweeps + 1, cut_off, jnp.any(cut_off != state.cut_off))

        def unfinished(state: _Sweeping) -> Bool[Array, ""]:
            # NaN never stops changing, but no path needs more sweeps than there are vertices.
            return state.changed & (state.sweeps < vertices)

        all_cut_off = jnp.full((vertices, *failed.shape[1:]), ring.one, failed.dtype)
        start = _Sweeping(jnp.int32(0), all_cut_off, jnp.bool_(True))
        cut_off = loops.while_loop(unfinished, sweep, start).cut_off
        zero = np.asarray(ring.zero, cut_off.dtype)
        return jax.lax.reduce(cut_off[self.targets], zero, ring.plus, (0,))
