"""Building structures from blocks and gates.

Each function takes names, structures, `True` (always failed) or `False` (never), or one list of
them.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.validation import as_count
from rarejax.structure.analysis import StructureAnalysis
from rarejax.structure.gates import Builder, component
from rarejax.structure.names import as_name, members, ordered
from rarejax.structure.structure import Structure, analysis_of

_NOT = -1
_XOR = -2


@jax.tree_util.register_static
class _Formula(Structure):
    """A gate over other structures. It is flattened on first use, so nesting costs nothing and has
    no limit.
    """

    def __init__(self, k: int, parts: tuple[Any, ...]) -> None:
        self._k = k
        self._parts = parts

    def _walk(self) -> Iterator[Any]:
        """Each distinct part, from left to right, a formula coming after its own parts."""
        seen = set()
        stack = [(self, False)]
        while stack:
            part, expanded = stack.pop()
            if expanded or not isinstance(part, Structure):
                yield part
            elif id(part) not in seen:
                seen.add(id(part))
                stack.append((part, True))
                stack.extend((child, False) for child in reversed(getattr(part, "_parts", ())))

    @cached_property
    def _analysis(self) -> StructureAnalysis:  # type: ignore[override]
        parts = list(self._walk())
        leaves = (part for part in parts if not isinstance(part, _Formula | bool))
        names = ordered(
            name
            for leaf in leaves
            for name in (leaf.names if isinstance(leaf, Structure) else [leaf])
        )
        failed = {name: component(i) for i, name in enumerate(names)}
        builder = Builder(len(names))
        built = dict[int, int]()

        def literal(part: Any) -> int:
            if isinstance(part, Structure):
                return built[id(part)]
            return int(part) if isinstance(part, bool) else failed[part]

        for part in parts:
            if isinstance(part, _Formula):
                args = [literal(child) for child in part._parts]
                if part._k < 0:
                    built[id(part)] = args[0] ^ 1 if part._k == _NOT else builder.xor(args)
                else:
                    built[id(part)] = builder.at_least(part._k, args)
            elif isinstance(part, Structure):
                built[id(part)] = builder.embed(
                    analysis_of(part).gates, [failed[name] for name in part.names]
                )
        return StructureAnalysis(tuple(names), builder.finish([built[id(self)]]))


def _parts(function: str, given: tuple[Any, ...]) -> tuple[Any, ...]:
    if (
        len(given) == 1
        and isinstance(given[0], Iterable)
        and not isinstance(given[0], str | tuple | bytes)
    ):
        given = tuple(members(given[0]))
    if not given:
        raise ModelError(f"{function} needs at least one component or structure.")
    return tuple(part if isinstance(part, Structure) else as_name(part) for part in given)


def _threshold(function: str, k: Any, parts: tuple[Any, ...]) -> int:
    k = as_count(f"{function}'s k", k.item() if isinstance(k, np.generic) else k)
    if k > len(parts):
        raise ModelError(f"{function}'s k is {k}, but it has only {len(parts)} parts.")
    return k


def any_of(*events: Any) -> Structure:
    """The OR gate: it has failed when any of `events` has."""
    return _Formula(1, _parts("any_of", events))


def all_of(*events: Any) -> Structure:
    """The AND gate: it has failed when all of `events` have."""
    parts = _parts("all_of", events)
    return _Formula(len(parts), parts)


def at_least(k: int, *events: Any) -> Structure:
    """The voting gate: it has failed when at least `k` of `events` have."""
    parts = _parts("at_least", events)
    return _Formula(_threshold("at_least", k, parts), parts)


def not_(event: Any) -> Structure:
    """The NOT gate: it has failed when `event` has not."""
    return _Formula(_NOT, (event if isinstance(event, Structure) else as_name(event),))


def xor(*events: Any) -> Structure:
    """The XOR gate: it has failed when an odd number of `events` have."""
    return _Formula(_XOR, _parts("xor", events))


def series(*blocks: Any) -> Structure:
    """Blocks that must all work."""
    return _Formula(1, _parts("series", blocks))


def parallel(*blocks: Any) -> Structure:
    """Blocks of which one must work."""
    parts = _parts("parallel", blocks)
    return _Formula(len(parts), parts)


def k_of_n(k: int, *blocks: Any) -> Structure:
    """Blocks of which `k` must work."""
    parts = _parts("k_of_n", blocks)
    return _Formula(len(parts) + 1 - _threshold("k_of_n", k, parts), parts)
