"""Tracing a user's function as it is now, in spite of what JAX remembers of it.

JAX remembers two things that an edit makes stale. It keeps the trace of a jitted helper or a loop's
body for as long as that function lives. And it keeps its conversion of a NumPy array for as long as
any program holds it, whatever happens to the array or the precision. Both are got round here
without clearing a cache, because the caches are the user's too.
"""

import os
import pickle
import random
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rarejax.core.graph.tracing import copied, jaxprs_in, opened

_JAX_FOLDER = os.path.dirname(jax.__file__)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def without_jit(function: Any) -> Any:
    """`function` without an outer `jax.jit`, whose cache would keep its arrays in our precision."""
    if isinstance(function, types.MethodType):
        return types.MethodType(without_jit(function.__func__), function.__self__)
    return (
        getattr(function, "__wrapped__", function)
        if isinstance(function, jax.stages.Wrapped)
        else function
    )


def trace(function: Callable[..., Any], arguments: Sequence[Any], past_caches: bool = False) -> Any:
    """The jaxpr of `function`.

    With `past_caches`, no function that it calls is taken from JAX's caches.
    """
    errors = []

    def guarded(*arrays: Any) -> Any:
        """JAX never frees a trace that raises."""
        try:
            return function(*arrays)
        except Exception as error:
            errors.append(error)
            return None

    # The named axes in scope are part of the key of every cache, so a new and unused one misses
    # them all.
    jaxpr = jax.make_jaxpr(guarded, axis_env=[(object(), 1)] if past_caches else None)(*arguments)
    if errors:
        raise errors.pop()
    return jaxpr


def inner_variables(jaxpr: Any) -> Iterator[Any]:
    """The variables of the user's own helpers and loop bodies.

    Two traces share some if JAX has cached one.
    """
    for equation in opened(jaxpr)[0].eqns:
        for inner in jaxprs_in(equation.params):
            body = opened(inner)[0]
            if equation.primitive.name in ("scan", "while", "cond") or not _is_jax_own(body):
                yield from body.invars
                yield from (var for each in body.eqns for var in each.outvars)
            yield from inner_variables(inner)


def _is_jax_own(jaxpr: Any) -> bool:
    return (jaxpr.debug_info.func_filename or "").startswith(_JAX_FOLDER)


def reader(reachable: Sequence[Any]) -> Callable[[Any], Any]:
    """Reads a constant of a trace, from the array in `reachable` that it came from, if any."""
    arrays = [
        thing for thing in reachable if type(thing) is np.ndarray and thing.dtype.kind in "fiu"
    ]

    def read(constant: Any) -> Any:
        if not isinstance(constant, jax.Array):
            for array in arrays:
                converted = array.shape == constant.shape and array.dtype != constant.dtype
                if converted and any(c is constant for c in trace(lambda a=array: a, ()).consts):
                    return np.array(array)
        return copied(constant)

    return read


def generator_states(reachable: Sequence[Any]) -> bytes:
    """Changes whenever a global random generator, or one in `reachable`, is drawn from."""
    own = [thing for thing in reachable if type(thing) in _GENERATORS]
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate(), own))
