"""A model's numbers by the user's own names."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import namespace, to_host
from rarejax.core.errors import ModelError, unknown
from rarejax.core.model import Model, with_array_leaves
from rarejax.core.trees import map_arrays
from rarejax.core.types import Float, Int, PyTree, Shaped
from rarejax.dist.base import Distribution
from rarejax.system.open_psa_formulas.formulas import Formula

_CONTAINERS = ("components", "parameters", "inputs")
"""The attributes of a model whose items the user has named."""


class _Name(NamedTuple):
    """Where a number is in a model, such as `pump.rate` in `components`."""

    container: str = ""
    path: str = ""

    def attribute(self, part: object) -> "_Name":
        return self._replace(path=f"{self.path}.{part}" if self.full else str(part))

    def item(self, index: object) -> "_Name":
        return self._replace(path=f"{self.path}[{index}]")

    @property
    def full(self) -> str:
        return self.container + self.path

    @property
    def short(self) -> str:
        """Without the container, unless it is indexed by number."""
        return self.path[1:] if self.container and self.path.startswith(".") else self.full


def _named_leaves(tree: PyTree, name: _Name) -> Iterator[tuple[_Name, np.ndarray]]:
    if isinstance(tree, np.ndarray | np.generic):
        yield name, np.asarray(tree)
    elif hasattr(tree, "keys") and not isinstance(tree, tuple):
        for key in tree.keys():  # noqa: SIM118  (not every container here iterates over its keys)
            own_name = name.item(key) if isinstance(key, int) else name.attribute(key)
            yield from _named_leaves(tree[key], own_name)
    elif isinstance(tree, Formula):
        for role in dict.fromkeys(tree.roles):
            yield name.attribute(role), tree.numbers[[each == role for each in tree.roles]]
    elif not jax.tree_util.treedef_is_leaf(jax.tree.structure(tree)):
        children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
        for (step,), child in children:
            yield from _named_leaves(child, _name_of_child(tree, name, step, child))


def _name_of_child(parent: PyTree, name: _Name, step: Any, child: PyTree) -> _Name:
    field = getattr(step, "name", None)
    if field is None:
        return name.item(getattr(step, "idx", getattr(step, "key", "")))
    if isinstance(parent, Model) and field in _CONTAINERS:
        return _Name(container=field)
    # A shifted or truncated law takes the names of the law within, unless `low` would then clash.
    if isinstance(parent, Distribution) and field == "law" and not hasattr(child, "low"):
        return name
    return name.attribute(field.lstrip("_"))


class Parameters:
    """The float leaves of one model as a flat vector, with names.

    A component, input or named parameter goes by its own name (`pump.rate`). If two would clash,
    the container is named too (`components.pump`). Anything else goes by its attributes
    (`repair.rate[0]`).

    Attributes:
        values: The numbers.
        labels: The name of each. It is empty for one that is not the user's to change.
        positions: Where each name's numbers are. Whole arrays have names, as their elements do.
    """

    def __init__(self, model: Model) -> None:
        floats, self._rest = eqx.partition(to_host(with_array_leaves(model)), eqx.is_inexact_array)
        leaves, self._tree = jax.tree.flatten(floats)
        self._shapes = [leaf.shape for leaf in leaves]
        self.values = np.concatenate([leaf.ravel() for leaf in leaves])
        self.labels = [""] * len(self.values)
        self.positions: dict[str, np.ndarray] = {}

        # In a model whose numbers are their own positions, every container shows where its items
        # are.
        found = list(_named_leaves(self.shaped(np.arange(len(self.values))), _Name()))
        uses = Counter(name.short for name, _ in found)
        for name, positions in found:
            self._add(name.short if uses[name.short] == 1 else name.full, positions)

    def _add(self, name: str, positions: Int[np.ndarray, "..."]) -> None:
        self.positions[name] = positions
        for index in np.ndindex(positions.shape):
            label = f"{name}[{', '.join(map(str, index))}]" if positions.size > 1 else name
            self.positions[label] = positions[index]
            self.labels[positions[index]] = label

    def shaped(self, flat: Shaped[np.ndarray, "*stack numbers"]) -> Any:
        """The model with these numbers. Any leading axes of `flat` lead each leaf too."""
        leading = flat.shape[:-1]
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        parts = np.split(flat, ends[:-1], axis=-1)
        leaves = [
            part.reshape(leading + shape) for part, shape in zip(parts, self._shapes, strict=True)
        ]
        # An array that is no parameter, such as a key, is the same in every member.
        rest = map_arrays(
            lambda leaf: namespace(leaf).broadcast_to(leaf, leading + leaf.shape), self._rest
        )
        return eqx.combine(jax.tree.unflatten(self._tree, leaves), rest)

    @staticmethod
    def of_members(stack: Model) -> Float[np.ndarray, "members numbers"]:
        """The `values` of each member of a stack along one axis."""
        (count,) = stack.stack_shape
        leaves = filter(eqx.is_inexact_array, jax.tree.leaves(stack))
        return np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1)

    def copies(self, shape: tuple[int, ...]) -> Float[np.ndarray, "*stack numbers"]:
        """The numbers, once for each member of a stack."""
        return np.tile(self.values, (*shape, 1))

    def find(self, name: str) -> Int[np.ndarray, " found"]:
        """The positions of the numbers that go by `name`."""
        if name not in self.positions:
            raise unknown("parameter", name, self.positions)
        return self.positions[name].ravel()


def one_model(function_name: str, model: Any) -> Any:
    """`model`, if it is a model and not a stack of them."""
    if isinstance(model, Model) and not model.stack_shape:
        return model
    given = "a stack" if isinstance(model, Model) else type(model).__name__
    raise ModelError(f"{function_name} takes one model, not {given}.")
