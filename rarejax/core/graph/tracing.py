"""From a jaxpr to a `Graph`."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from rarejax.core.graph.nodes import Graph, Node, Value

_CALLS = ("jit", "pjit", "closed_call", "remat2", "remat", "checkpoint")
RULED_CALLS = ("custom_jvp_call", "custom_vjp_call")
"""Calls that carry a derivative rule of their own."""

_EQUIVALENTS: dict[tuple[str, str], dict[str, Any]] = {}


def numpy_equivalent(equivalent: Callable[..., Any], seconds: float = 5e-9) -> Callable[[Any], Any]:
    """Decorate an elementwise `jax.custom_jvp` function, for NumPy to call `equivalent`.

    A formula that is spelt out for XLA would cost NumPy dozens of passes, and an iteration
    thousands.

    Args:
        equivalent: Takes the arrays. It returns `None` for any that it cannot do, and the graph is
            then run.
        seconds: What it takes for each element.
    """

    def register(function: Any) -> Any:
        plain = inspect.unwrap(function.fun)
        source = plain.__code__.co_filename, plain.__name__
        _EQUIVALENTS[source] = {"equivalent": equivalent, "seconds": seconds}
        return function

    return register


def graph_of(function: Callable[..., Sequence[Any]], arguments: Sequence[Any]) -> Graph:
    """The graph of a function from arrays to a list of them, to be run but not differentiated."""
    # JAX keeps a trace for as long as its function lives, so it is given one that dies at once.
    jaxpr = jax.make_jaxpr(lambda *arrays: function(*arrays))(*arguments)
    if getattr(
        jaxpr, "is_high", False
    ):  # Newer versions trace some functions as one composite primitive.
        jaxpr = jax.jit(jaxpr_as_fun(jaxpr)).trace(*arguments).lojax.jaxpr
    return Converter(keep_rules=False).graph(jaxpr)


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def jaxprs_in(params: Any) -> Iterator[Any]:
    """The jaxprs among the parameters of an equation."""
    for value in params.values() if isinstance(params, Mapping) else params:
        if is_jaxpr(value):
            yield value
        elif isinstance(value, tuple | list):
            yield from jaxprs_in(value)


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not this version of JAX holds them apart."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def copied(constant: Any) -> Any:
    """A NumPy copy of a constant. JAX arrays are immutable and may be traced, so they are kept."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


class Converter:
    """Inlines a jaxpr's calls, and gives its loops and branches one form in every version of JAX.

    Args:
        keep_rules: Whether to keep calls with derivative rules whole, so that the graph can be
            differentiated.
        read: Gives the array that the graph is to hold for a constant.
    """

    def __init__(self, keep_rules: bool, read: Callable[[Any], Any] = copied) -> None:
        self._keep_rules = keep_rules
        self._read = read

    def graph(self, jaxpr: Any, bound: Sequence[Value] = ()) -> Graph:
        """The graph of `jaxpr`, whose first arguments are the values `bound` around it."""
        inputs = tuple(_value(var.aval) for var in opened(jaxpr)[0].invars[len(bound) :])
        nodes: list[Node] = []
        outputs = self._inline(jaxpr, [*bound, *inputs], nodes)
        return Graph(inputs, tuple(nodes), tuple(outputs)).pruned()

    def _inline(self, closed: Any, arguments: Sequence[Value], nodes: list[Node]) -> list[Value]:
        """Append the nodes of a jaxpr to `nodes`, and return its outputs."""
        jaxpr, constants = opened(closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, constant in zip(jaxpr.constvars, constants, strict=True):
            values[var] = _constant(var.aval, self._read(constant))

        def value_of(atom: Any) -> Value:
            return (
                _constant(atom.aval, np.array(atom.val))
                if isinstance(atom, Literal)
                else values[atom]
            )

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, [value_of(atom) for atom in equation.invars], nodes)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [value_of(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, inputs: list[Value], nodes: list[Node]) -> Sequence[Value]:
        op = equation.primitive.name
        params = equation.params
        outputs = tuple(_value(var.aval) for var in equation.outvars)
        bodies: tuple[Graph, ...] = ()

        if op in _CALLS or (op in RULED_CALLS and not self._keep_rules):
            called = params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"]
            source = opened(called)[0].debug_info
            equivalent = _EQUIVALENTS.get((source.func_filename, source.func_name))
            body = None if op in _CALLS or equivalent is None else self.graph(called)
            if equivalent is None or body is None or not _keeps_layout(body):
                return self._inline(called, inputs, nodes)
            op = "equivalent"
            params = equivalent
            bodies = (body,)
        elif op == "cond" and params.get("branches_platforms") and not self._keep_rules:
            return self._inline(_own_branch(params), inputs[1:], nodes)
        elif op == "while":
            test_end = params["cond_nconsts"]
            step_end = test_end + params["body_nconsts"]
            test = self.graph(params["cond_jaxpr"], inputs[:test_end])
            step = self.graph(params["body_jaxpr"], inputs[test_end:step_end])
            inputs = inputs[step_end:]
            params = {}
            bodies = (test, step)
        elif op == "scan":
            fixed, carried = _scan_counts(equation)
            bodies = (self.graph(params["jaxpr"], inputs[:fixed]),)
            inputs = inputs[fixed:]
            params = {"carried": carried} | {
                name: params[name] for name in ("length", "reverse", "unroll")
            }
        elif op == "cond" and params.get("branches_platforms") is None:
            bodies = tuple(self.graph(branch, inputs[1:]) for branch in params["branches"])
            inputs = inputs[:1]
            params = {}

        effectful = bool(equation.effects)
        nodes.append(
            Node(
                op, tuple(inputs), outputs, params, bodies, equation.primitive, effectful=effectful
            )
        )
        return outputs


def _value(aval: Any) -> Value:
    return Value(aval.shape, aval.dtype)


def _constant(aval: Any, content: Any) -> Value:
    return Value(
        aval.shape,
        aval.dtype,
        content if content.dtype == aval.dtype else content.astype(aval.dtype),
    )


def _keeps_layout(elementwise: Graph) -> bool:
    """Under `vmap`, such a function may return its result with the mapped axis somewhere else."""
    same_shape = len({value.shape for value in (*elementwise.inputs, *elementwise.outputs)}) == 1
    return same_shape and not any(node.op == "transpose" for node in elementwise.walk())


def _own_branch(params: Mapping[str, Any]) -> Any:
    """The branch of `jax.lax.platform_dependent` for this backend, or else its default.

    All give one result.
    """
    branches = dict(zip(params["branches_platforms"], params["branches"], strict=True))
    own = (
        branch
        for platforms, branch in branches.items()
        if jax.default_backend() in (platforms or ())
    )
    return next(own, params["branches"][-1])


def _scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's arguments are fixed, and how many are carried.

    Versions of JAX record these differently. In all, the rest have one more axis outside the body
    than in it.
    """
    body = opened(equation.params["jaxpr"])[0]

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(equation.outvars, body.outvars)
    return unstacked(equation.invars, body.invars) - carried, carried
