"""The objects that a Python function can read: its closure, its globals and their attributes."""

import functools
import types
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

# A function may refer to a whole database. The objects nearest to it are those that matter.
_MOST = 2000
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")


def reachable(function: Any) -> list[Any]:
    """The nearest first."""
    found = {id(function): function}
    waiting = deque([function])
    while waiting and len(found) < _MOST:
        for neighbour in islice(_neighbours(waiting.popleft()), _MOST):
            if id(neighbour) not in found and not isinstance(neighbour, int | float | str):
                found[id(neighbour)] = neighbour
                waiting.append(neighbour)
    return list(found.values())


def _neighbours(thing: Any) -> Iterable[Any]:
    if isinstance(thing, dict):
        return thing.values()
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, types.MethodType):
        return thing.__self__, thing.__func__
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, types.FunctionType):
        return () if (thing.__module__ or "").partition(".")[0] in _LIBRARIES else _read_by(thing)
    if isinstance(thing, types.ModuleType | type):
        return ()
    return (*getattr(thing, "__dict__", {}).values(), vars(type(thing)).get("__call__"))


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__globals__.get(name) for name in _names(function.__code__))
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
