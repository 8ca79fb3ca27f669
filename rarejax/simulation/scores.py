"""The layout of the score, from which gradients come (Glynn, 1990).

For a quantity Y of a path whose likelihood is L,

    d E[Y] / d theta = E[Y * d log L / d theta].

A trajectory carries the score `d log L / d theta` as one matrix, with a row for each number in the
model's parameters. The parameters are a pytree with named fields, such as a module or a dictionary.
A process gives its scores by the names of those fields, and only this module knows their rows.
"""

from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import Array, Float, PyTree


def _field_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path[:1], simple=True)


def count_parameters(parameters: PyTree) -> int:
    """The number of rows of the score."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(parameters))


def score_rows(parameters: PyTree) -> dict[str, slice]:
    """The rows of each field that holds any numbers, in the order of the rows."""
    rows: dict[str, slice] = {}
    stop = 0
    for path, leaf in jax.tree.leaves_with_path(parameters):
        name = _field_name(path)
        start = rows[name].start if name in rows else stop
        stop += np.size(leaf)
        rows[name] = slice(start, stop)
    return rows


def stack_scores(
    parameters: PyTree, scores: Mapping[str, Sequence[Float[Array, "_ lanes"]]]
) -> Float[Array, "parameters lanes"]:
    """The matrix of scores, from blocks of rows for each field in the order of that field's leaves.

    Scores for a field that holds no numbers are left out.

    Raises:
        ValueError: If a field has no scores or the wrong number of them, either of which would
            credit a gradient to the wrong parameter.
    """
    blocks: list[Float[Array, "_ lanes"]] = []
    for name, rows in score_rows(parameters).items():
        given = scores.get(name, ())
        found = sum(len(block) for block in given)
        needed = rows.stop - rows.start
        if found != needed:
            raise ValueError(f"The field {name!r} has {needed} numbers, but {found} scores.")
        blocks.extend(given)
    return jnp.concatenate(blocks)


def unstack_gradients(
    parameters: PyTree, gradients: Float[Array, "outputs parameters"], unused: Collection[str] = ()
) -> PyTree:
    """A pytree like `parameters` with a leading axis of outputs, and 0 in `unused` fields."""
    leaves, structure = jax.tree.flatten_with_path(parameters)
    boundaries = np.cumsum([np.size(leaf) for _, leaf in leaves])[:-1]
    columns = jnp.split(gradients, boundaries, axis=1)
    by_leaf = []
    for (path, leaf), column in zip(leaves, columns, strict=True):
        shape = (len(gradients), *np.shape(leaf))
        by_leaf.append(jnp.zeros(shape) if _field_name(path) in unused else column.reshape(shape))
    return jax.tree.unflatten(structure, by_leaf)
