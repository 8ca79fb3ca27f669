"""A JAX function of one point, applied on the host to any number of points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import next_power_of_two
from rarejax.core.graph import cost
from rarejax.core.graph.nodes import Node
from rarejax.core.graph.numpy_rules import ALONG_AXES, ELEMENTWISE
from rarejax.core.graph.tracing import graph_of
from rarejax.core.staged import Part
from rarejax.core.types import AnyArray

# Points go through in batches of a few sizes, since each size is traced, and perhaps compiled, by
# itself.
_NUMPY_SIZES = (64, 512, 2048)
_COMPILED_SIZES = (64, 512)
_MOST_ELEMENTS = 2**22  # In any one array of a batch.
_PROGRAMS = 3  # Two sizes and a gradient.


class Workload(NamedTuple):
    """What will be asked of a function: this many calls in turn, and this many points in all."""

    calls: int
    points: int


MODE_SEARCH = Workload(calls=200, points=50_000)
"""What a search for failure modes asks of a limit state."""


class Vectorised:
    """`function(shared, own)` of two lists of arrays, for points along a last axis of `own`.

    Args:
        shared: The shapes and types of the arrays that all points share.
        own: Those of one point's arrays.
        mapped: The function for a batch of points, if there is a better one than `vmap` gives.
        workload: What decides whether compiling it will be repaid.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Sequence[AnyArray]],
        shared: Sequence[Any],
        own: Sequence[Any],
        mapped: Any = None,
        workload: Workload = MODE_SEARCH,
    ) -> None:
        self._workload = workload
        self._mapped = mapped or jax.vmap(function, (None, -1), -1)
        self._shared = list(shared)
        self._own = list(own)
        self._batches: dict[int, Part] = {}
        self.one = self._traced(function, own)
        self.broadcasts = _ignores_last_axis(self.one, len(shared))
        """Whether NumPy can run the graph of one point on arrays of any trailing shape."""
        largest = max(
            (value.size for node in self.one.graph.walk() for value in node.outputs), default=1
        )
        self._most = max(_MOST_ELEMENTS // next_power_of_two(largest), 1)

    def _traced(
        self, function: Callable[[Any, Any], Sequence[AnyArray]], own: Sequence[Any]
    ) -> Part:
        count = len(self._shared)
        with clock.compiling():
            return Part(
                graph_of(
                    lambda *arrays: function(arrays[:count], arrays[count:]), [*self._shared, *own]
                )
            )

    def _batch(self, size: int) -> Part:
        if size not in self._batches:
            own = [jax.ShapeDtypeStruct((*each.shape, size), each.dtype) for each in self._own]
            self._batches[size] = self._traced(self._mapped, own)
        return self._batches[size]

    @cached_property
    def seconds_per_point(self) -> float:
        """Foreseen for NumPy, in a large batch. A function that NumPy cannot run counts as free."""
        if not self._runs_on_numpy:
            return 0.0
        return sum(cost.node_seconds(node, overhead=0.0) for node in self.one.graph.nodes)

    @cached_property
    def _runs_on_numpy(self) -> bool:
        part = self.one if self.broadcasts else self._batch(min(_NUMPY_SIZES[0], self._most))
        return bool(np.isfinite(part.numpy_seconds))

    @cached_property
    def is_slower_compiled(self) -> bool:
        return self._runs_on_numpy and cost.is_slower_compiled(self.one.graph)

    @cached_property
    def _compiled(self) -> bool:
        if self.broadcasts or self.is_slower_compiled:
            return False
        calls, points = self._workload
        seconds = calls * self.one.numpy_seconds + points * self.seconds_per_point
        return not self._runs_on_numpy or cost.repays_compiling(
            seconds, _PROGRAMS * self.one.compile_seconds
        )

    def __call__(self, shared: Sequence[np.ndarray], own: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each result, with the points along its last axis. The caller sets NumPy's error state."""
        count = own[0].shape[-1]
        if self.broadcasts and count <= self._most:
            return self.one.on_numpy.run(*shared, *own)
        sizes = _COMPILED_SIZES if self._compiled else _NUMPY_SIZES
        size = min(next((size for size in sizes if size >= count), sizes[-1]), self._most)
        part = self.one if self.broadcasts else self._batch(size)
        run = part.compiled if self._compiled else part.on_numpy
        pieces = []
        for start in range(0, count, size):
            # A short last batch repeats its final point, where the function is no less defined than
            # it was.
            where: Any = slice(start, start + size)
            if start + size > count:
                where = np.minimum(np.arange(start, start + size), count - 1)
            pieces.append(run(*shared, *(array[..., where] for array in own)))
        return [np.concatenate(parts, -1)[..., :count] for parts in zip(*pieces, strict=True)]


def _ignores_last_axis(part: Part, shared: int) -> bool:
    """Whether every result is made by operations that leave an axis after those they know of alone.

    That is so of most formulas, which then need no `vmap` and no trace for each size of batch.
    """
    if part.numpy_seconds == np.inf:
        return False
    graph = part.graph
    own = set(graph.inputs[shared:])
    for node in graph.nodes:
        if own.isdisjoint(node.reads):
            continue
        known = (
            node.op in ELEMENTWISE
            or node.op in ALONG_AXES
            or node.op in ("slice", "squeeze", "unstack")
        )
        known |= node.op == "equivalent" and _is_scalar_code(node)
        if not known or any(
            value.is_key or (value.shape and value not in own) for value in node.reads
        ):
            return False
        own.update(node.outputs)
    return own.issuperset(graph.outputs)


def _is_scalar_code(node: Node) -> bool:
    """Whether an equivalent's own graph, loops included, works on single numbers alone."""
    inner = [each for body in node.bodies for each in body.walk()]
    known = all(
        each.op in (*ELEMENTWISE, *ALONG_AXES, "equivalent", "while", "bitcast_convert_type")
        for each in inner
    )
    scalar = not any(
        value.shape for each in (node, *inner) for value in (*each.reads, *each.outputs)
    )
    return known and scalar
