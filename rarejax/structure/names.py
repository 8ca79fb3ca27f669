"""Components' names, as users give them."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rarejax.core.errors import ModelError, listing
from rarejax.core.types import Float
from rarejax.core.validation import as_float, require
from rarejax.structure.set_list import SetList

if TYPE_CHECKING:
    from rarejax.structure.structure import Structure


class DynamicPart:
    """A gate or a rule of a dynamic fault tree, which a static gate takes as it would a name."""


def as_name(name: Any) -> Hashable:
    name = name.item() if isinstance(name, np.generic) else name
    if name is None or not isinstance(name, Hashable):
        raise ModelError(f"A component's name must be a string, a number or a tuple, not {name!r}.")
    return name


def ordered(names: Iterable[Hashable]) -> list[Any]:
    """The distinct names as they first appear. Integers are sorted, so that they index arrays."""
    distinct: list[Any] = [as_name(name) for name in dict.fromkeys(names)]
    return sorted(distinct) if all(isinstance(name, int) for name in distinct) else distinct


def members(group: Iterable[Any]) -> Iterable[Any]:
    """The items of `group`. Those of a set are sorted, since its order differs between runs."""
    if isinstance(group, set | frozenset):
        try:
            return sorted(group)
        except TypeError:
            return sorted(group, key=repr)
    return group.tolist() if isinstance(group, np.ndarray) else group


def set_list(sets: Iterable[Any], paths: bool) -> tuple[list[Hashable], SetList]:
    """The names in `sets`, and the sets by position. A string is the set of that one name."""
    try:
        rows = [(row,) if isinstance(row, str) else dict.fromkeys(members(row)) for row in sets]
    except TypeError:
        raise ModelError(
            "The sets must be a list of lists of names, such as [['A', 'B'], ['C']]."
        ) from None
    if isinstance(sets, set | frozenset):
        rows.sort(key=lambda row: repr(list(row)))
    names = ordered(itertools.chain.from_iterable(rows))
    index = {name: i for i, name in enumerate(names)}
    flat = np.fromiter(map(index.__getitem__, itertools.chain.from_iterable(rows)), np.int32)
    starts = np.concatenate([[0], np.cumsum([len(row) for row in rows], dtype=np.int64)])
    return names, SetList(len(names), flat, starts, paths)


def by_position(structure: "Structure", given: Mapping[Any, Any], what: str) -> dict[int, Any]:
    """`given` by position, in its own order. It must name each component once, and no more."""
    values = {structure._analysis.position(name): value for name, value in given.items()}
    if len(values) < len(given):
        raise ModelError(f"An edge is given twice in {what}, once with its ends in each order.")
    if len(values) < len(structure.names):
        missing = [name for i, name in enumerate(structure.names) if i not in values]
        raise ModelError(
            f"{what} has nothing for {listing(missing)}. Give every component of the structure."
        )
    return values


def in_order(structure: "Structure", probabilities: Any) -> Float[np.ndarray, " components"]:
    """Concrete probabilities in the order of the names, from a mapping, an array or one number."""
    if isinstance(probabilities, Mapping):
        values = by_position(structure, probabilities, "probabilities")
        probabilities = [values[i] for i in range(len(values))]
    p = np.asarray(as_float("probabilities", probabilities), np.float64)
    if p.shape not in ((), (len(structure.names),)):
        raise ModelError(
            f"There are {len(structure.names)} components, but probabilities has the shape"
            f" {p.shape}."
        )
    require("Each probability", p, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    return np.broadcast_to(p, (len(structure.names),))
