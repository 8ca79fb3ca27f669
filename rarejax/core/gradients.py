"""Gradient rules, so that no estimator returns a silent zero.

Differentiating an indicator gives zero. An estimator therefore computes its value from
`stop_gradient` numbers and attaches the derivative with one of these, or refuses it with
`nan_gradient`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from rarejax.core import loops
from rarejax.core.arrays import Array, PyTree, stop_gradient
from rarejax.core.user.function import UserFunction


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """`value`, with the gradient of `surrogate`, which has the same shape."""
    return value


with_gradient_of.defjvp(lambda primals, tangents: (with_gradient_of(*primals), tangents[1]))


def with_custom_jacobian(
    value: Callable[..., PyTree],
    value_and_slope: Callable[..., tuple[PyTree, PyTree]],
    x: PyTree,
    *rest: PyTree,
) -> PyTree:
    """`value(x, *rest)`, whose derivative in `x` is worked out by `value_and_slope`, only if asked
    for.

    Both functions return the same pair `(y, extras)` as their value. The slope is a pytree like
    `x`, each leaf having the shape `y.shape + leaf.shape`. Nothing else is differentiated, so the
    functions may use `while_loop`. Pass every traced number through `x` or `rest`: do not close
    over one. Second derivatives are NaN.
    """
    arrays, static = eqx.partition(rest, eqx.is_array)

    @jax.custom_jvp
    def run(x: PyTree, arrays: PyTree) -> PyTree:
        return loops.varying(value(x, *eqx.combine(arrays, static)))

    @run.defjvp
    def _(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        x, arrays = primals
        with loops.varying_like(primals):
            (y, extras), slope = loops.varying(
                value_and_slope(stop_gradient(x), *eqx.combine(stop_gradient(arrays), static))
            )

        def along(slope: PyTree, direction: PyTree) -> Array:
            terms = jax.tree.map(lambda s, t: jnp.tensordot(s, t, jnp.ndim(t)), slope, direction)
            return sum(jax.tree.leaves(terms), jnp.zeros_like(y))

        change = along(jax.tree.map(lambda s: nan_gradient(s, x), slope), tangents[0])
        return (with_gradient_of(y, along(slope, x)), extras), (
            change,
            jax.custom_derivatives.zero_from_primal(extras),
        )

    y, extras = run(x, stop_gradient(arrays))
    return y, stop_gradient(extras)


def model_jacobian(value: Callable[[Any], Array], model: Any, forward: bool = False) -> Array:
    """The derivatives `(*value's shape, numbers)` in a model's float leaves, but for those of a
    user's function.
    """

    def is_function(node: Any) -> bool:
        return isinstance(node, UserFunction)

    chosen = jax.tree.map(eqx.is_inexact_array, model, is_leaf=is_function)
    floats, rest = eqx.partition(model, chosen)
    numbers, shaped = ravel_pytree(floats)

    def of_numbers(numbers: Array) -> Array:
        return value(eqx.combine(shaped(numbers), rest))

    if forward:
        return jax.jacfwd(of_numbers)(numbers)
    result, pull_back = jax.vjp(of_numbers, numbers)
    if not result.ndim:
        return pull_back(jnp.ones_like(result))[0]
    rows = jax.lax.map(lambda row: pull_back(row.reshape(result.shape))[0], jnp.eye(result.size))
    return rows.reshape(*result.shape, -1)


def nan_gradient(value: Array, leaves: PyTree) -> Array:
    """`value`, whose reverse-mode gradient in each float leaf of `leaves` is NaN."""
    floats = [leaf for leaf in jax.tree.leaves(leaves) if eqx.is_inexact_array(leaf)]
    if not floats:
        return value
    return _poisoned(value, sum(jnp.sum(leaf) for leaf in floats))


@jax.custom_jvp
def _poisoned(value: Array, by: Array) -> Array:
    return value


def _poisoned_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    change, by = tangents
    zero = jax.custom_derivatives.SymbolicZero
    change = jnp.zeros_like(primals[0]) if isinstance(change, zero) else change
    return _poisoned(*primals), change if isinstance(by, zero) else change + jnp.nan * by


_poisoned.defjvp(_poisoned_jvp, symbolic_zeros=True)
