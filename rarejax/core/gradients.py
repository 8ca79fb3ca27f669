"""Gradient rules, so that no estimator returns a silent zero.

Differentiating an indicator gives zero. An estimator therefore computes its value under
`stop_gradient`, and then gives it a derivative with one of these, or NaN with `nan_gradient`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from rarejax.core import loops
from rarejax.core.arrays import stop_gradient
from rarejax.core.types import AnyArray, Array, Float, PyTree
from rarejax.core.user.function import UserFunction


@jax.custom_jvp
def with_gradient_of(
    value: Float[AnyArray, "*shape"], surrogate: Float[AnyArray, "*shape"]
) -> Float[AnyArray, "*shape"]:
    """`value`, with the gradient of `surrogate`."""
    return value


with_gradient_of.defjvp(lambda primals, tangents: (with_gradient_of(*primals), tangents[1]))


def with_custom_jacobian(
    value: Callable[..., PyTree],
    value_and_jacobian: Callable[..., tuple[PyTree, PyTree]],
    x: PyTree,
    *rest: PyTree,
) -> PyTree:
    """`value(x, *rest)`, whose derivative in `x` is worked out only if it is asked for.

    Nothing else is differentiated, so the functions may use `while_loop`. Pass every traced number
    through `x` or `rest`, and close over none. Second derivatives are NaN.

    Args:
        value: Gives a pair `(y, extras)`.
        value_and_jacobian: Gives that same pair and the Jacobian of `y`. This is a pytree like `x`,
            in which each leaf has the shape `y.shape + leaf.shape`.
        x: What to differentiate in.
        rest: Further arguments of both functions.
    """
    arrays, static = eqx.partition(rest, eqx.is_array)

    @jax.custom_jvp
    def run(x: PyTree, arrays: PyTree) -> PyTree:
        return loops.varying(value(x, *eqx.combine(arrays, static)))

    @run.defjvp
    def run_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        x, arrays = primals
        x_tangent, _ = tangents
        with loops.varying_like(primals):
            fixed_x = stop_gradient(x)
            fixed_rest = eqx.combine(stop_gradient(arrays), static)
            (y, extras), jacobian = loops.varying(value_and_jacobian(fixed_x, *fixed_rest))

        def times(jacobian: PyTree, direction: PyTree) -> Array:
            terms = jax.tree.map(lambda j, d: jnp.tensordot(j, d, jnp.ndim(d)), jacobian, direction)
            return sum(jax.tree.leaves(terms), jnp.zeros_like(y))

        # An outer derivative sees the right first derivative of y, and NaN for that of its
        # Jacobian.
        y_tangent = times(jax.tree.map(lambda leaf: nan_gradient(leaf, x), jacobian), x_tangent)
        y = with_gradient_of(y, times(jacobian, x))
        return (y, extras), (y_tangent, jax.custom_derivatives.zero_from_primal(extras))

    y, extras = run(x, stop_gradient(arrays))
    return y, stop_gradient(extras)


def model_jacobian(
    value: Callable[[Any], Float[Array, "*value"]], model: Any, forward: bool = False
) -> Float[Array, "*value numbers"]:
    """The derivatives in all of a model's float leaves, but for those within a user's function."""

    def is_function(node: Any) -> bool:
        return isinstance(node, UserFunction)

    is_parameter = jax.tree.map(eqx.is_inexact_array, model, is_leaf=is_function)
    parameters, rest = eqx.partition(model, is_parameter)
    numbers, unravel = ravel_pytree(parameters)

    def of_numbers(numbers: Float[Array, " numbers"]) -> Float[Array, "*value"]:
        return value(eqx.combine(unravel(numbers), rest))

    if forward:
        return jax.jacfwd(of_numbers)(numbers)
    result, pull_back = jax.vjp(of_numbers, numbers)
    if not result.ndim:
        return pull_back(jnp.ones_like(result))[0]
    # One row at a time, since vmap would multiply the memory by the length of a curve.
    rows = jax.lax.map(lambda row: pull_back(row.reshape(result.shape))[0], jnp.eye(result.size))
    return rows.reshape(*result.shape, -1)


def nan_gradient(value: Float[AnyArray, "*shape"], leaves: PyTree) -> Float[AnyArray, "*shape"]:
    """`value`, whose reverse-mode gradient in each float leaf of `leaves` is NaN."""
    floats = [leaf for leaf in jax.tree.leaves(leaves) if eqx.is_inexact_array(leaf)]
    if not floats:
        return value
    return _with_nan_derivative_in(value, sum(jnp.sum(leaf) for leaf in floats))


def first_order_only(tree: PyTree) -> PyTree:
    """`tree`, such that whatever is computed from it has NaN for every second derivative.

    A surrogate gradient is right only at the point where it was made, so differentiating it again
    gives a plausible wrong number.
    """
    traced, rest = eqx.partition(tree, _may_be_differentiated)
    leaves, structure = jax.tree.flatten(traced)
    if not leaves:
        return tree
    return eqx.combine(jax.tree.unflatten(structure, _once_differentiable(*leaves)), rest)


def _may_be_differentiated(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)


@jax.custom_jvp
def _once_differentiable(*leaves: Array) -> tuple[Array, ...]:
    return leaves


def _once_differentiable_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The derivative is 1, and that 1 has the derivative NaN in every leaf.
    one = nan_gradient(jnp.ones(()), primals)

    def times_one(tangent: Any) -> Any:
        is_zero = isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        return tangent if is_zero else tangent * one.astype(tangent.dtype)

    return _once_differentiable(*primals), tuple(map(times_one, tangents))


_once_differentiable.defjvp(_once_differentiable_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _with_nan_derivative_in(value: Float[Array, "*shape"], x: Any) -> Float[Array, "*shape"]:
    return value


def _nan_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, x = primals
    tangent, x_tangent = tangents
    if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
        tangent = jnp.zeros_like(value)
    # A symbolic zero says that x is not being differentiated, so the other derivatives stay good.
    if not isinstance(x_tangent, jax.custom_derivatives.SymbolicZero):
        tangent = tangent + jnp.nan * x_tangent
    return _with_nan_derivative_in(value, x), tangent


_with_nan_derivative_in.defjvp(_nan_jvp, symbolic_zeros=True)
