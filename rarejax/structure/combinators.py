"""Building structures from blocks and gates."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rarejax.core.errors import ModelError, listing
from rarejax.core.validation import as_count
from rarejax.structure.analysis import StructureAnalysis
from rarejax.structure.gates import FALSE, TRUE, Builder, component, negation
from rarejax.structure.names import as_name, members, ordered
from rarejax.structure.structure import Structure, analysis_of

_Combine = Callable[[Builder, list[int]], int]
"""Makes a gate from the literals of its parts."""


@jax.tree_util.register_static
class _Formula(Structure):
    """A gate over other structures.

    It is flattened when it is first used, so nesting costs nothing and has no limit.
    """

    def __init__(self, combine: _Combine, parts: tuple[Any, ...]) -> None:
        self._combine = combine
        self._parts = parts

    def _walk(self) -> Iterator[Any]:
        """Each distinct part, from left to right, a formula coming after its own parts."""
        seen = set()
        stack = [(self, False)]
        while stack:
            part, is_expanded = stack.pop()
            if is_expanded or not isinstance(part, Structure):
                yield part
            elif id(part) not in seen:
                seen.add(id(part))
                stack.append((part, True))
                stack.extend((child, False) for child in reversed(getattr(part, "_parts", ())))

    @cached_property
    def _analysis(self) -> StructureAnalysis:  # type: ignore[override]
        parts = list(self._walk())
        mentioned: list[Hashable] = []
        for part in parts:
            if not isinstance(part, _Formula | bool):
                mentioned += part.names if isinstance(part, Structure) else [part]
        names = ordered(mentioned)

        builder = Builder(len(names))
        failed = {name: component(position) for position, name in enumerate(names)}
        # By identity, since comparing two formulas would flatten each of them.
        built: dict[int, int] = {}

        def literal(part: Any) -> int:
            if isinstance(part, Structure):
                return built[id(part)]
            if isinstance(part, bool):
                return TRUE if part else FALSE
            return failed[part]

        for part in parts:
            if isinstance(part, _Formula):
                built[id(part)] = part._combine(builder, [literal(each) for each in part._parts])
            elif isinstance(part, Structure):
                inputs = [failed[name] for name in part.names]
                built[id(part)] = builder.embed(analysis_of(part).gates, inputs)
        return StructureAnalysis(tuple(names), builder.finish([built[id(self)]]))


def _vote(k: int, parts: tuple[Any, ...]) -> Structure:
    return _Formula(lambda builder, literals: builder.at_least(k, literals), parts)


def _parts(function: str, given: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments of `function`, which may also have come as one list."""
    # A tuple is not a list of parts here, but the name of an edge.
    is_list = len(given) == 1 and isinstance(given[0], Iterable)
    if is_list and not isinstance(given[0], str | tuple | bytes):
        given = tuple(members(given[0]))
    if not given:
        raise ModelError(f"{function} needs at least one component or structure.")
    parts = tuple(part if isinstance(part, Structure) else as_name(part) for part in given)
    _warn_of_repeats(function, parts)
    return parts


def _warn_of_repeats(function: str, parts: tuple[Any, ...]) -> None:
    """Naming one component several times in a gate usually means several of that kind."""
    names = Counter(part for part in parts if not isinstance(part, Structure | bool))
    repeated = [name for name, count in names.items() if count > 1]
    if repeated:
        warnings.warn(
            f"{function} names {listing(repeated)} more than once. A name is one component, so its"
            " copies fail together. If they are separate units, give each a name of its own.",
            stacklevel=4,
        )


def _threshold(function: str, k: Any, parts: tuple[Any, ...]) -> int:
    k = as_count(f"{function}'s k", k.item() if isinstance(k, np.generic) else k)
    if k > len(parts):
        raise ModelError(f"{function}'s k is {k}, but it has only {len(parts)} parts.")
    return k


def any_of(*events: Any) -> Structure:
    """Make an OR gate, which has failed when any of its events has.

    Args:
        *events: Names of components, structures, `True` for an event that has occurred or `False`
            for one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> no_flow = rj.any_of("valve", rj.all_of("pump 1", "pump 2"))
        >>> [sorted(cut_set) for cut_set in no_flow.cut_sets()]
        [['valve'], ['pump 1', 'pump 2']]
    """
    return _vote(1, _parts("any_of", events))


def all_of(*events: Any) -> Structure:
    """Make an AND gate, which has failed when all of its events have.

    Args:
        *events: Names of components, structures, `True` for an event that has occurred or `False`
            for one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> blackout = rj.all_of("grid", "diesel")
        >>> [sorted(cut_set) for cut_set in blackout.cut_sets()]
        [['diesel', 'grid']]
    """
    parts = _parts("all_of", events)
    return _vote(len(parts), parts)


def at_least(k: int, *events: Any) -> Structure:
    """Make a voting gate, which has failed when at least `k` of its events have.

    It counts failures. `k_of_n` counts the blocks that work.

    Args:
        k: How many events must occur.
        *events: Names of components, structures, `True` for an event that has occurred or `False`
            for one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> rj.at_least(3, "a", "b", "c", "d", "e").count_cut_sets()
        10
    """
    parts = _parts("at_least", events)
    return _vote(_threshold("at_least", k, parts), parts)


def not_(event: Any) -> Structure:
    """Make a NOT gate, which has failed when its event has not.

    A structure with a negation is not coherent, which some methods need.

    Args:
        event: The name of a component, or a structure.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> unnoticed_leak = rj.all_of("leak", rj.not_("alarm sounds"))
        >>> unnoticed_leak.coherent
        False
    """
    part = event if isinstance(event, Structure) else as_name(event)
    return _Formula(lambda _, literals: negation(literals[0]), (part,))


def xor(*events: Any) -> Structure:
    """Make an XOR gate, which has failed when an odd number of its events have.

    Args:
        *events: Names of components, structures, `True` for an event that has occurred or `False`
            for one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> unbalanced = rj.System(rj.xor("left", "right"), 0.1)
        >>> print(f"{rj.system.exact(unbalanced).value:.2f}")
        0.18
    """
    return _Formula(Builder.xor, _parts("xor", events))


def series(*blocks: Any) -> Structure:
    """Join blocks that must all work. It is the same as `any_of` of their failures.

    Args:
        *blocks: Names of components, structures, `True` for a block that has failed or `False` for
            one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> line = rj.series("tank", rj.parallel("pump 1", "pump 2"))
        >>> [sorted(cut_set) for cut_set in line.cut_sets()]
        [['tank'], ['pump 1', 'pump 2']]
    """
    return _vote(1, _parts("series", blocks))


def parallel(*blocks: Any) -> Structure:
    """Join blocks of which one must work. It is the same as `all_of` of their failures.

    Args:
        *blocks: Names of components, structures, `True` for a block that has failed or `False` for
            one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> pumps = rj.parallel("pump 1", "pump 2")
        >>> [sorted(cut_set) for cut_set in pumps.cut_sets()]
        [['pump 1', 'pump 2']]
    """
    parts = _parts("parallel", blocks)
    return _vote(len(parts), parts)


def k_of_n(k: int, *blocks: Any) -> Structure:
    """Join blocks of which at least `k` must work.

    It counts the blocks that work. `at_least` counts failures.

    Args:
        k: How many blocks must work.
        *blocks: Names of components, structures, `True` for a block that has failed or `False` for
            one that cannot. One list of them will do too.

    Returns:
        A `Structure`. A name that is used twice in it is one component.

    Examples:
        >>> import rarejax as rj
        >>> engines = rj.k_of_n(3, "a", "b", "c", "d")  # Any two failures are too many.
        >>> engines.count_cut_sets()
        6
    """
    parts = _parts("k_of_n", blocks)
    return _vote(len(parts) + 1 - _threshold("k_of_n", k, parts), parts)
