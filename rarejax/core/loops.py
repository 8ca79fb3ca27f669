"""JAX's loops and branches, in a form that works inside a user's `jax.shard_map`.

There, an array's type says along which mesh axes it varies, and a loop's state must keep its type.
A state that starts as zeros and gathers samples does not. So within an estimator every state is
marked from the start as varying along all the axes that the estimator's arguments do.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax

_AXES: ContextVar[frozenset[Any]] = ContextVar("varying mesh axes", default=frozenset())


def _axes_of(leaf: Any) -> frozenset[Any]:
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    return jax.typeof(leaf).manual_axis_type.varying


@contextlib.contextmanager
def varying_like(arguments: Any) -> Iterator[None]:
    """Within this, loops mark their states as varying along the axes that `arguments` do.

    Enter it in an estimator, and again in a derivative rule, which JAX runs after the estimator has
    returned.
    """
    token = _AXES.set(_AXES.get().union(*map(_axes_of, jax.tree.leaves(arguments))))
    try:
        yield
    finally:
        _AXES.reset(token)


def varying(tree: Any) -> Any:
    """`tree`, marked as varying along the axes of the enclosing `varying_like`."""
    axes = _AXES.get()
    if not axes:
        return tree

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - _axes_of(leaf))
        if missing and eqx.is_array_like(leaf):
            return jax.lax.pcast(leaf, missing, to="varying")
        return leaf

    return jax.tree.map(mark, tree)


def varying_arrays(tree: Any) -> Any:
    """`varying`, for a pytree whose Python numbers are static."""
    if not _AXES.get():
        return tree
    return jax.tree.map(lambda leaf: varying(leaf) if eqx.is_array(leaf) else leaf, tree)


def _with_varying_result(function: Callable[..., Any]) -> Callable[..., Any]:
    return (lambda *arguments: varying(function(*arguments))) if _AXES.get() else function


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    with varying_like(state):
        return jax.lax.while_loop(going, _with_varying_result(step), varying(state))


def fori_loop(
    start: Any, stop: Any, step: Callable[[Any, Any], Any], state: Any, **options: Any
) -> Any:
    if not (isinstance(start, int) and isinstance(stop, int)):
        start, stop = varying((start, stop))
    return jax.lax.fori_loop(start, stop, _with_varying_result(step), varying(state), **options)


def scan(step: Callable[[Any, Any], Any], state: Any, rows: Any = None, **options: Any) -> Any:
    with varying_like((state, rows)):
        return jax.lax.scan(_with_varying_result(step), varying(state), rows, **options)


def cond(
    which: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *operands: Any
) -> Any:
    return jax.lax.cond(
        which, _with_varying_result(if_true), _with_varying_result(if_false), *operands
    )


def switch(index: Any, branches: Sequence[Callable[..., Any]], *operands: Any) -> Any:
    return jax.lax.switch(index, [_with_varying_result(branch) for branch in branches], *operands)
