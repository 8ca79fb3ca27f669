"""`rarejax.stack` and `rarejax.sweep`: many models that differ only in their numbers, as one."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.model import Model, with_array_leaves
from rarejax.core.trees import reshaped, stacked
from rarejax.core.types import Float
from rarejax.core.validation import as_float
from rarejax.driver.parameters import Parameters, one_model


def stack(models: Iterable[Model]) -> Any:
    """Join models that differ only in their numbers into one model with a leading axis.

    `rarejax.estimate` brings each member of a stack to its own goal, and compiles once for them
    all. `jax.vmap` applies a pure estimator to one.

    Args:
        models: Models with one structure, the same kinds of law and the same counts. Limit states
            must share one function `g`, and vary its numbers through `args`.

    Returns:
        A model of the same class, whose `stack_shape` is `(len(models),)`.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> logic = rj.parallel("a", "b")
        >>> designs = rj.stack([rj.System(logic, 1e-3), rj.System(logic, 2e-4)])
        >>> [f"{value:.0e}" for value in rj.estimate(jax.random.key(0), designs).value]
        ['1e-06', '4e-08']
    """
    members = with_array_leaves(list(models))
    if not members or not all(isinstance(model, Model) for model in members):
        raise ModelError("stack takes a list of one or more models.")
    first = jax.tree.flatten(members[0])
    for index, model in enumerate(members):
        if not _differ_only_in_numbers(jax.tree.flatten(model), first):
            raise ModelError(
                f"Model {index} differs from model 0 in more than its numbers. A stack shares one"
                " structure, the same kinds of law, the same counts and one function object g"
                " (vary its numbers through args)."
            )
    return stacked(members)


def _differ_only_in_numbers(one: tuple[list[Any], Any], other: tuple[list[Any], Any]) -> bool:
    """Each argument is a flattened model."""
    leaves, tree = one
    other_leaves, other_tree = other
    if tree != other_tree:
        return False
    return all(
        np.shape(a) == np.shape(b) and (eqx.is_array(a) or a == b)
        for a, b in zip(leaves, other_leaves, strict=True)
    )


def sweep(
    model: Model | Callable[..., Model], values: Mapping[str, Any], *, grid: bool = False
) -> Any:
    """Make a stack of models that vary some of a model's numbers.

    Args:
        model: A model, or a function that builds one from keyword arguments.
        values: A list of values for each parameter, by the name that `sensitivity` prints, or for
            each argument of the function. The name of a whole array sets all its elements.
        grid: Whether to take every combination, with an axis for each entry of `values`, instead of
            pairing the lists.

    Returns:
        A stack of models for `rarejax.estimate`, whose result has the same leading axes.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("a", "b"), rj.dist.Exponential(1e-6), time=1.0)
        >>> ages = rj.sweep(pumps, {"time": [10, 100, 1000]})
        >>> [f"{value:.0e}" for value in rj.estimate(jax.random.key(0), ages).value]
        ['1e-10', '1e-08', '1e-06']
    """
    columns = _columns(values, grid)
    shape = next(iter(columns.values())).shape

    if not isinstance(model, Model) and callable(model):
        members = []
        for index in np.ndindex(shape):
            members.append(model(**{name: column[index] for name, column in columns.items()}))
        return reshaped(stack(members), 1, shape)

    parameters = Parameters(one_model("sweep", model))
    numbers = parameters.copies(shape)
    for name, column in columns.items():
        numbers[..., parameters.find(name)] = column[..., None]
    return parameters.shaped(numbers)


def _columns(values: Mapping[str, Any], grid: bool) -> dict[str, Float[np.ndarray, "*stack"]]:
    """The value of each name in every member of the stack."""
    if not isinstance(values, Mapping) or not values:
        raise ModelError(
            "sweep takes a model and a mapping from names to lists, such as {'time': [1, 10, 100]}."
        )
    columns = [np.asarray(as_float(f"The values of {name}", values[name])) for name in values]
    are_lists = all(column.ndim == 1 and len(column) for column in columns)
    if not are_lists or not (grid or len({len(column) for column in columns}) == 1):
        raise ModelError(
            "Each entry of a sweep must be a list, and without grid=True all must have one length."
        )
    if grid:
        columns = list(np.meshgrid(*columns, indexing="ij"))
    return dict(zip(values, columns, strict=True))
