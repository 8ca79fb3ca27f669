"""Running JAX code on concrete numbers by the route that answers soonest.

Every route starts from one trace of the one source. Brief work runs in NumPy. Long work is
compiled, and of a sampler's block only the loops are. All of them take and return pytrees of NumPy
arrays.
"""

import functools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rarejax.core import clock
from rarejax.core.cache import Cache
from rarejax.core.compiled import MOST_PROGRAMS, OnArrays, arrays_in, executable, jitted, signature
from rarejax.core.graph import cost
from rarejax.core.graph.fingerprint import fingerprint
from rarejax.core.graph.nodes import Graph, Value
from rarejax.core.graph.numpy_keys import as_typed, as_words
from rarejax.core.graph.on_jax import run_on_jax
from rarejax.core.graph.on_numpy import NumPyFunction
from rarejax.core.graph.splitting import split
from rarejax.core.graph.tracing import graph_of
from rarejax.core.host import repeats
from rarejax.core.types import AnyArray, PyTree

Scope = dict[Value, np.ndarray]


class Part:
    """A graph, and the ways to run it. Keys go in and come out as their words."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @cached_property
    def on_numpy(self) -> NumPyFunction:
        return NumPyFunction(self.graph)

    def on_jax(self, *groups: Sequence[AnyArray]) -> list[AnyArray]:
        """Its inputs come in consecutive groups."""
        arrays = [array for group in groups for array in group]
        results = run_on_jax(self.graph, list(map(as_typed, self.graph.inputs, arrays)))
        pairs = zip(self.graph.outputs, results, strict=True)
        return [jax.random.key_data(result) if value.is_key else result for value, result in pairs]

    def compiled(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(result) for result in executable(self.on_jax, arrays)(arrays)]

    @cached_property
    def numpy_seconds(self) -> float:
        return cost.numpy_seconds(self.graph)

    @cached_property
    def compile_seconds(self) -> float:
        return cost.compile_seconds(self.graph)

    def repays_compiling(self, runs: float) -> bool:
        return cost.repays_compiling(runs * self.numpy_seconds, self.compile_seconds)

    def extended(self, scope: Scope) -> Scope:
        """`scope`, with the outputs that NumPy computes from the inputs in it."""
        results = self.on_numpy(*(scope[value] for value in self.graph.inputs))
        return scope | dict(zip(self.graph.outputs, results, strict=True))


class Traced:
    """A function of pytrees, traced for arguments of one shape."""

    def __init__(self, function: Callable[..., PyTree], arguments: PyTree) -> None:
        self._flat = OnArrays(function, arguments)
        self._in_last = len(arrays_in(arguments[-1:]))
        with clock.compiling():
            shapes = [
                jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays_in(arguments)
            ]
            self.whole = Part(graph_of(self._flat, shapes))

    def inputs(self, arguments: PyTree, values: Sequence[Value] | None = None) -> list[np.ndarray]:
        """The arrays of `arguments`, in the types of the graph's inputs or of those given."""
        pairs = zip(
            self.whole.graph.inputs if values is None else values, arrays_in(arguments), strict=True
        )
        with np.errstate(over="ignore"):
            return [
                as_words(array) if v.is_key else np.asarray(array, v.dtype) for v, array in pairs
            ]

    def result(self, arrays: Sequence[np.ndarray]) -> PyTree:
        """Its arrays are copies, since NumPy's may be views of a constant or an argument."""
        pairs = zip(self.whole.graph.outputs, arrays, strict=True)
        return self._flat.result.filled(
            [as_typed(value, np.array(array)) for value, array in pairs]
        )

    def on_numpy(self, *arguments: PyTree) -> PyTree:
        return self.result(self.whole.on_numpy(*self.inputs(arguments)))

    def compiled(self, *arguments: PyTree) -> PyTree:
        return self.result(self.whole.compiled(*self.inputs(arguments)))

    @cached_property
    def stages(self) -> "_Stages":
        """For calls that differ only in their last argument."""
        with clock.compiling():
            return _Stages(self.whole.graph, self._in_last)


_TRACED: Cache[Traced] = Cache(2 * MOST_PROGRAMS)


def traced(function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    return _TRACED.get(signature(function, arguments), lambda: Traced(function, arguments))


def run_staged(
    function: Callable[..., PyTree], *arguments: PyTree, loop_trips: float = 0.0
) -> PyTree:
    """`function(*arguments)`, compiled only if that will be repaid.

    A graph does not show how often a while loop runs, so a caller that knows gives `loop_trips`.
    """
    program = traced(function, *arguments)
    runs = repeats() * max(loop_trips / cost.WHILE_TRIPS, 1)
    route = program.compiled if program.whole.repays_compiling(runs) else program.on_numpy
    return route(*arguments)


# Apart from the estimators, so as not to crowd those out.
_HELPERS: Cache[Any] = Cache(MOST_PROGRAMS)


def staged(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Decorate set-up code: `run_staged` on concrete numbers, and jitted on traced ones."""
    on_tracers = jitted(function, _HELPERS)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if any(isinstance(array, jax.core.Tracer) for array in arrays_in(arguments)):
            return on_tracers(*arguments)
        return run_staged(function, *arguments)

    return call


class _Kernel:
    """A part as a JAX function that equals any other which computes the same.

    An edit often changes only the shapes of what NumPy does around the loops. The function is then
    traced again, but its loops are not compiled again.
    """

    def __init__(self, part: Part) -> None:
        self._part = part
        self._fingerprint = fingerprint(part.graph)

    def __call__(self, *groups: Sequence[AnyArray]) -> list[AnyArray]:
        return self._part.on_jax(*groups)

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Kernel) and self._fingerprint == other._fingerprint


class _Stages:
    """A graph cut into four parts, for many calls in which only the last `varying` inputs change.

    Attributes:
        once: What is the same in every call. NumPy runs it before the first.
        before: What leads up to the loops, which NumPy runs in each call.
        kernel: The loops, which XLA compiles. Its inputs are `kernel_fixed`, then `kernel_own`.
        after: What follows the loops, which NumPy runs in each call.
    """

    def __init__(self, graph: Graph, varying: int) -> None:
        self.shared = graph.inputs[: len(graph.inputs) - varying]
        self.varying = graph.inputs[len(self.shared) :]
        once, before, kernel, after = split(graph, self.varying)
        changing = {*self.varying, *before.outputs}
        self.kernel_fixed = [value for value in kernel.inputs if value not in changing]
        self.kernel_own = [value for value in kernel.inputs if value in changing]
        self.once = Part(once)
        self.before = Part(before)
        self.kernel = Part(
            Graph((*self.kernel_fixed, *self.kernel_own), kernel.nodes, kernel.outputs)
        )
        self.kernel_on_jax = _Kernel(self.kernel)
        self.after = Part(after)
        self.constants = {v: as_words(v.constant) for v in graph.outputs if v.constant is not None}


class InStages:
    """`function(shared, item)` for many items, as NumPy before and after a compiled kernel.

    Attributes:
        kernel: The JAX function `kernel(fixed, own)`, where `own` comes from `before`.
    """

    def __init__(
        self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, item: PyTree
    ) -> None:
        self._program = traced(function, shared, item)
        self._stages = stages = self._program.stages
        given = dict(zip(stages.shared, self._program.inputs(shared, stages.shared), strict=True))
        self._scope = stages.once.extended(stages.constants | given)
        self.kernel = stages.kernel_on_jax
        self.fixed = [np.asarray(self._scope[value]) for value in stages.kernel_fixed]

    def before(self, item: PyTree) -> tuple[Scope, list[np.ndarray]]:
        """What `after` will need, and the kernel's own arguments for this item."""
        stages = self._stages
        given = dict(zip(stages.varying, self._program.inputs(item, stages.varying), strict=True))
        scope = stages.before.extended(self._scope | given)
        return scope, [np.asarray(scope[value]) for value in stages.kernel_own]

    def after(self, scope: Scope, from_kernel: Sequence[AnyArray]) -> PyTree:
        values = self._stages.kernel.graph.outputs
        made = {
            value: np.asarray(array, value.dtype)
            for value, array in zip(values, from_kernel, strict=True)
        }
        scope = self._stages.after.extended(scope | made)
        return self._program.result([scope[value] for value in self._program.whole.graph.outputs])

    def __call__(self, item: PyTree) -> PyTree:
        scope, own = self.before(item)
        return self.after(scope, executable(self.kernel, self.fixed, own)(self.fixed, own))
