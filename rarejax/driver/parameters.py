"""A model's numbers by the user's own names, and stacks of models that vary them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import PyTree, namespace, to_host
from rarejax.core.errors import ModelError, unknown
from rarejax.core.model import Model, with_array_leaves
from rarejax.core.validation import as_float
from rarejax.dist.base import Distribution
from rarejax.system.formulas import Formula


def _named_leaves(tree: PyTree, name: str) -> Iterator[tuple[str, Any]]:
    def joined(part: Any) -> str:
        return f"{name}.{part}" if name else str(part)

    if isinstance(tree, np.ndarray | np.generic):
        yield name, tree
    elif hasattr(tree, "keys") and not isinstance(tree, tuple):
        for key in tree.keys():  # noqa: SIM118  (not every container here iterates over its keys)
            yield from _named_leaves(
                tree[key], f"{name}[{key}]" if isinstance(key, int) else joined(key)
            )
    elif isinstance(tree, Formula):
        for role in dict.fromkeys(tree.roles):
            yield joined(role), tree.numbers[[each == role for each in tree.roles]]
    else:
        for (step,), child in (
            jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
            if _is_node(tree)
            else ()
        ):
            field = getattr(step, "name", None)
            if field is None:
                yield from _named_leaves(
                    child, f"{name}[{getattr(step, 'idx', getattr(step, 'key', ''))}]"
                )
            else:
                plain = field in ("components", "parameters", "inputs") and isinstance(tree, Model)
                inner = (
                    field == "law" and isinstance(tree, Distribution) and not hasattr(child, "low")
                )
                yield from _named_leaves(
                    child, name if inner else f"{field}:" if plain else joined(field.lstrip("_"))
                )


def _is_node(tree: PyTree) -> bool:
    return not jax.tree_util.treedef_is_leaf(jax.tree.structure(tree))


class Parameters:
    """The float leaves of one model as a flat vector, with names for its elements and for whole
    arrays.

    A component, input or named parameter goes by its own name (`pump.rate`), unless two would
    clash, when the container is named too (`components.pump`). Anything else goes by its attributes
    (`repair.rate[0]`).
    """

    def __init__(self, model: Any) -> None:
        floats, self._rest = eqx.partition(to_host(with_array_leaves(model)), eqx.is_inexact_array)
        leaves, self._tree = jax.tree.flatten(floats)
        self._shapes = [leaf.shape for leaf in leaves]
        self.values = np.concatenate([leaf.ravel() for leaf in leaves])
        found = list(_named_leaves(self.shaped(np.arange(len(self.values))), ""))
        short = [
            name.partition(":.")[2] or name.replace(":", "", 1) if ":" in name[:11] else name
            for name, _ in found
        ]
        counts = dict(zip(*np.unique(short, return_counts=True), strict=True))
        self.positions: dict[str, np.ndarray] = {}
        self.labels = [""] * len(self.values)
        for (full, where), name in zip(found, short, strict=True):
            name = name if counts[name] == 1 else full.replace(":", "", 1)
            self.positions[name] = where = np.asarray(where)
            for index in np.ndindex(where.shape):
                label = f"{name}[{', '.join(map(str, index))}]" if where.size > 1 else name
                self.positions[label], self.labels[where[index]] = where[index], label

    def shaped(self, flat: np.ndarray) -> Any:
        """The model with these numbers. Any leading axes of `flat` lead each leaf too."""
        parts = np.split(
            flat, np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1], axis=-1
        )
        leaves = [
            part.reshape(flat.shape[:-1] + shape)
            for part, shape in zip(parts, self._shapes, strict=True)
        ]

        def repeated(leaf: Any) -> Any:
            """An array that is no parameter, such as a key, is the same in every member."""
            return (
                namespace(leaf).broadcast_to(leaf, flat.shape[:-1] + leaf.shape)
                if eqx.is_array(leaf)
                else leaf
            )

        return eqx.combine(
            jax.tree.unflatten(self._tree, leaves), jax.tree.map(repeated, self._rest)
        )

    def find(self, name: str) -> np.ndarray:
        if name not in self.positions:
            raise unknown("parameter", name, self.positions)
        return self.positions[name]


def one_model(name: str, model: Any) -> Any:
    if not isinstance(model, Model) or model.stack_shape:
        raise ModelError(
            f"{name} takes one model, not"
            f" {'a stack' if isinstance(model, Model) else type(model).__name__}."
        )
    return model


def stack(models: Iterable[Any]) -> Any:
    """Models that differ only in their numbers, as one model with a leading axis."""
    models = with_array_leaves(list(models))
    if not models or not all(isinstance(model, Model) for model in models):
        raise ModelError("stack takes a list of one or more models.")
    first_leaves, first = cast(Any, jax.tree.flatten(models[0]))
    for i, model in enumerate(models):
        leaves, tree = jax.tree.flatten(model)
        if tree != first or any(
            np.shape(a) != np.shape(b) or (not eqx.is_array(a) and a != b)
            for a, b in zip(leaves, first_leaves, strict=True)
        ):
            raise ModelError(
                f"Model {i} differs from model 0 in more than its numbers."
                " A stack shares one structure, the same "
                "kinds of law, the same counts and one function object g (vary its numbers"
                " through args)."
            )
    return jax.tree.map(
        lambda *xs: namespace(xs).stack(xs) if eqx.is_array(xs[0]) else xs[0], *models
    )


def sweep(model: Any | Callable[..., Any], values: Mapping[str, Any], *, grid: bool = False) -> Any:
    """A stack of models that vary some numbers.

    Args:
        model: A model, or a function that builds one from keyword arguments.
        values: For each parameter (by the name that `sensitivity` prints) or argument, a list of
            values. The name of a whole array sets all its elements.
        grid: Whether to take every combination, with an axis for each entry, instead of pairing the
            lists.
    """
    if not isinstance(values, Mapping) or not values:
        raise ModelError(
            "sweep takes a model and a mapping from names to lists, such as {'time': [1, 10, 100]}."
        )
    columns = [
        np.asarray(as_float(f"The values of {name}", column)) for name, column in values.items()
    ]
    if any(c.ndim != 1 or not len(c) for c in columns) or not (
        grid or len({len(c) for c in columns}) == 1
    ):
        raise ModelError(
            "Each entry of a sweep must be a list, and without grid=True all must have one length."
        )
    columns = list(np.meshgrid(*columns, indexing="ij")) if grid else columns
    shape = columns[0].shape
    if not isinstance(model, Model) and callable(model):
        flat = stack(
            model(**{name: c[i] for name, c in zip(values, columns, strict=True)})
            for i in np.ndindex(shape)
        )
        return jax.tree.map(
            lambda x: x.reshape(shape + x.shape[1:]) if eqx.is_array(x) else x, flat
        )
    parameters = Parameters(one_model("sweep", model))
    numbers = np.tile(parameters.values, (*shape, 1))
    for name, column in zip(values, columns, strict=True):
        numbers[..., parameters.find(name).ravel()] = column[..., None]
    return parameters.shaped(numbers)
