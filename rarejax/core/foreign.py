"""Calling a user's function under a trace, in either precision.

JAX remembers the conversion of a NumPy array for as long as any compiled function holds the result, and
does not note the precision it was made in. A function that closes over such an array then crashes, or
silently computes in float32, when it is next traced in the other precision. So the function is traced
on its own here, and only copies of its constants reach compiled code. If the user's own compiled code
holds a conversion, clearing JAX's caches is the only cure, and that is done when the trace shows it.
"""

import gc
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from rarejax.core.arrays import PyTree, float_type

_deliberate: set[int] = set()  # Constants whose width survived a clearing, so that none is cleared for twice.


def isolated(function: Callable[..., PyTree], *arguments: PyTree) -> Callable[..., PyTree]:
    """`function`, for arrays shaped like `arguments`, holding none of the NumPy arrays it closes over."""
    traced = _trace(function, arguments)
    if _is_stale(traced):
        del traced
        jax.clear_caches()
        gc.collect()
        traced = _trace(function, arguments)
    if isinstance(traced, Exception):
        raise traced
    closed, shapes = traced
    _deliberate.update(_other_width(closed))
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shapes)
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]

    def call(*arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments)))

    return call


def _trace(function: Callable[..., PyTree], arguments: PyTree) -> tuple[ClosedJaxpr, PyTree] | Exception:
    """The trace or the error. JAX never frees a trace that raises, and keeps one while its function lives."""
    errors = []

    def guarded(*values: PyTree) -> PyTree:
        try:
            return function(*values)
        except Exception as error:
            errors.append(error)
            return None

    traced = jax.make_jaxpr(guarded, return_shape=True)(*arguments)
    return errors.pop() if errors else traced


def _is_stale(traced: tuple[ClosedJaxpr, PyTree] | Exception) -> bool:
    if isinstance(traced, Exception):
        return type(traced) is TypeError and "32" in str(traced) and "64" in str(traced)
    return not _deliberate.issuperset(_other_width(traced[0]))


def _other_width(closed: ClosedJaxpr) -> Iterator[int]:
    """A hash of each converted NumPy array that has the width of the other precision."""
    width = 4 if float_type() == np.float64 else 8
    for constant in closed.consts:
        if not isinstance(constant, jax.Array) and constant.dtype.kind in "fi":
            array = np.asarray(constant)
            if array.itemsize == width:
                yield hash(array.tobytes())
    for equation in closed.jaxpr.eqns:
        for parameter in equation.params.values():
            if isinstance(parameter, ClosedJaxpr):
                yield from _other_width(parameter)
