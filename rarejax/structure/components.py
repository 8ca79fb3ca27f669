"""The data of a structure's components: by name to the user, and one array for each law to JAX."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, namespace
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Float, PyTree
from rarejax.core.validation import as_float
from rarejax.dist.base import Distribution, as_distribution, broadcast
from rarejax.structure.gates import FALSE, Gates
from rarejax.structure.names import DynamicPart, by_position
from rarejax.structure.structure import Structure, analysis_of


class WithoutLifetime(eqx.Module):
    """The base of the components that go down and up again by themselves, and so have no lifetime.

    Like a law, one may have array parameters.
    """


@dataclass(frozen=True)
class Layout:
    """Which component is where among the groups. It is the static part of `Components`."""

    structure: Structure
    order: tuple[int, ...]
    """The components' positions in the structure, in the order that the user gave them."""
    members: tuple[tuple[int, ...], ...]
    """The positions of the components in each group."""

    @cached_property
    def places(self) -> dict[int, tuple[int, int]]:
        """For each position, its group and its place within that group."""
        return {
            position: (group, place)
            for group, positions in enumerate(self.members)
            for place, position in enumerate(positions)
        }

    @cached_property
    def _hash(self) -> int:
        # JAX hashes a static field at every call, and there may be thousands of components.
        return hash((self.structure, self.order, self.members))

    def __hash__(self) -> int:
        return self._hash


class Components(Mapping[Any, Any]):
    """A mapping from each component's name to its probability or law.

    Components of one kind share a group: an array of probabilities, a law with array parameters, or
    another pytree with a `member` method. The last axis of a group runs over its members.
    """

    def __init__(self, layout: Layout, groups: Iterable[Any]) -> None:
        self._layout = layout
        self._groups = tuple(groups)

    def __getitem__(self, name: Hashable) -> Any:
        index, place = self._layout.places[analysis_of(self._layout.structure).position(name)]
        group = self._groups[index]
        if hasattr(group, "member"):
            return group.member(place)
        return jax.tree.map(lambda leaf: leaf[..., place], group)

    def __contains__(self, name: object) -> bool:
        return name in analysis_of(self._layout.structure).positions

    def __iter__(self) -> Iterator[Any]:
        return map(self._layout.structure.names.__getitem__, self._layout.order)

    def __len__(self) -> int:
        return len(self._layout.order)

    def __repr__(self) -> str:
        kinds = (
            f"{len(members)} {'probabilities' if hasattr(group, 'dtype') else type(group).__name__}"
            for members, group in zip(self._layout.members, self._groups, strict=True)
        )
        return f"Components({', '.join(kinds)})"


jax.tree_util.register_pytree_with_keys(
    Components,
    lambda c: (
        [(jax.tree_util.SequenceKey(g), group) for g, group in enumerate(c._groups)],
        c._layout,
    ),
    Components,
)


class Group(NamedTuple):
    """Components of one kind."""

    positions: tuple[int, ...]
    """In the structure."""
    data: Any
    """An array of probabilities, a law with array parameters, or formulas."""


def groups_of(components: Components) -> list[Group]:
    return list(map(Group, components._layout.members, components._groups))


def structure_of(components: Components) -> Structure:
    """That which gives the components their names."""
    return components._layout.structure


def names_of(components: Components) -> tuple[Hashable, ...]:
    """The names that the positions of its groups refer to."""
    return components._layout.structure.names


def regrouped(components: Components, groups: Sequence[Group]) -> Components:
    """The same components, with other data or in other groups."""
    layout = replace(components._layout, members=tuple(group.positions for group in groups))
    return Components(layout, [group.data for group in groups])


def map_groups(components: Components, function: Callable[[Any, np.ndarray], PyTree]) -> PyTree:
    """`function(data, positions)` of each group, on one last axis in the structure's order."""
    members = [np.array(positions, np.int32) for positions in components._layout.members]
    parts = list(map(function, components._groups, members))
    order = np.argsort(np.concatenate(members)).astype(np.int32)
    in_place = np.array_equal(order, np.arange(len(order)))

    def join(*arrays: Array) -> Array:
        joined = jnp.concatenate(arrays, axis=-1)
        return joined if in_place else joined[..., order]

    return jax.tree.map(join, *parts)


def gather(structure: Structure, given: Any, what: str = "components") -> Components:
    """From a mapping by name, a list or array in the order of the names, or one value for all."""
    n = len(structure.names)
    if any(isinstance(name, DynamicPart) for name in structure.names):
        raise ModelError("This structure has dynamic gates, so it needs a rarejax.DynamicTree.")
    if isinstance(given, Components) and given._layout.structure == structure:
        return given
    if isinstance(given, list | tuple) and any(not _is_number(item) for item in given):
        _check_shape(what, (len(given),), n)
        given = dict(zip(structure.names, given, strict=True))
    if not isinstance(given, Mapping):
        value = _number_or_law(what, given)
        _check_shape(what, np.shape(jax.tree.leaves(value)[0]), n)
        return Components(
            Layout(structure, tuple(range(n)), (tuple(range(n)),)), [broadcast(value, (n,))]
        )

    values = by_position(structure, given, what)
    members, groups = by_kind(structure, values, what) if values else ([()], [np.zeros(0)])
    return Components(Layout(structure, tuple(values), tuple(members)), groups)


def in_groups(data: Mapping[Hashable, PyTree]) -> Components:
    """Data of any kind, in this order, for components whose logic is kept elsewhere."""
    kinds: dict[Any, dict[int, PyTree]] = {}
    for position, value in enumerate(data.values()):
        kinds.setdefault(jax.tree.structure(value), {})[position] = value
    no_logic = Structure(data, Gates(len(data), gates=(), outputs=(FALSE,)))
    layout = Layout(no_logic, tuple(range(len(data))), tuple(map(tuple, kinds.values())))
    return Components(layout, [jax.tree.map(_stack, *alike.values()) for alike in kinds.values()])


def by_kind(
    structure: Structure, values: Mapping[int, Any], what: str = "components"
) -> tuple[list[tuple[int, ...]], list[Any]]:
    """The positions of each kind of value, and those values as one group."""
    kinds: dict[Any, dict[int, Any]] = {}
    for i in sorted(values):
        value = _number_or_law(f"{what}[{structure.names[i]!r}]", values[i])
        leaves, kind = jax.tree.flatten(value)
        if np.ndim(leaves[0]):
            raise ModelError(
                f"{what}[{structure.names[i]!r}] must be one number or law, not an array of them."
            )
        kinds.setdefault(kind, {})[i] = value
    positions = [tuple(members) for members in kinds.values()]
    return positions, [jax.tree.map(_stack, *members.values()) for members in kinds.values()]


def _stack(*leaves: Float[AnyArray, ""]) -> Float[AnyArray, " members"]:
    """A few traced numbers among many concrete ones must not make each an operation to compile."""
    if namespace(leaves) is np or is_concrete(leaves):
        return np.array(leaves, np.float64)
    traced = [place for place, leaf in enumerate(leaves) if not is_concrete(leaf)]
    concrete = np.array([leaf if is_concrete(leaf) else 0.0 for leaf in leaves], np.float64)
    values = jnp.stack([leaves[place] for place in traced])
    return jnp.asarray(concrete).at[np.array(traced)].set(values)


def _is_number(value: Any) -> bool:
    return not isinstance(value, Distribution | WithoutLifetime) and not hasattr(value, "kwds")


def _number_or_law(what: str, value: Any) -> Any:
    if isinstance(value, WithoutLifetime):
        if not what.startswith("components"):
            raise ModelError(f"{what} must be a law. A {type(value).__name__} is for a System.")
        return value
    return as_float(what, value) if _is_number(value) else as_distribution(what, value)


def _check_shape(what: str, shape: tuple[int, ...], n: int) -> None:
    if shape not in ((), (n,)):
        raise ModelError(
            f"The structure has {n} components, but {what} has the shape {shape}."
            " Give one value for all, one for each in the order of structure.names, or a mapping by"
            " name. For many models, use rarejax.stack."
        )
