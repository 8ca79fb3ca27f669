"""The limit state as a function on standard normal space, whether it is traced or on the host.

Points are the columns of an array. An estimator reaches `g` only through this module, and takes its
namespace from its points. It is then a pure JAX function for a traced model, and runs in NumPy for
a `HostModel`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, fusion_barrier, namespace, stop_gradient
from rarejax.limit_state.model import to_physical
from rarejax.limit_state.on_host import BlackBoxModel, HostModel

AnyModel: TypeAlias = Any
"""A `TracedLimitState` or a `HostModel`."""


def on_host(model: AnyModel) -> bool:
    return isinstance(model, HostModel)


def is_black_box(model: AnyModel) -> bool:
    """Whether each call may be costly, and `g` has no derivatives."""
    return isinstance(model, BlackBoxModel)


def namespace_of(model: AnyModel) -> Any:
    return np if on_host(model) else jnp


def failed(g: Array) -> Array:
    """Where `g` is not safe. NaN is never safe."""
    return ~(g > 0)


def ordered(g: Array) -> Array:
    """`g`, with NaN as the deepest failure."""
    return namespace(g).fmax(g, -np.inf)


def physical(model: AnyModel, u: Array) -> Array:
    """The points in physical units, without a gradient."""
    return (
        model.to_physical(u)
        if on_host(model)
        else to_physical(*stop_gradient((model.inputs, model.correlation, u)))
    )


def evaluate(model: AnyModel, u: Array, live: Array | None = None) -> Array:
    """The margin at each column, without a gradient. Where `live` is false it is infinite, and
    costs no call.
    """
    return observe(model, u, live)[1]


def observe(model: AnyModel, u: Array, live: Array | None = None) -> tuple[Array, Array]:
    """The points in physical units, and `evaluate`."""
    x = physical(model, u)
    if on_host(model):
        return x, model.margins(x, live)
    x = fusion_barrier(x)
    g = fusion_barrier(stop_gradient(stop_gradient(model.traced()).margins(x)))
    return x, g if live is None else jnp.where(live, g, np.inf)


def differentiable(model: AnyModel, u: Array) -> Array:
    """The margin of a traced model, with its derivatives in `u` and in every parameter."""
    return model.traced().margins(to_physical(model.inputs, model.correlation, u))


def with_slope(
    model: AnyModel, u: Array, live: Array, step: float = 1e-6
) -> tuple[Array, Array, Array]:
    """The margin, its gradient in `u` and the calls spent. A black box is differenced forwards."""
    if on_host(model):
        return model.with_slope(u, live, step)
    return *stop_gradient(
        value_and_slope(functools.partial(differentiable, stop_gradient(model)), u)
    ), live.sum()


def value_and_slope(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """A function of columns and its gradient at each, in forward mode if it has a loop that forbids
    reverse.
    """
    try:
        g, pull = jax.vjp(function, u)
        return g, pull(jnp.ones_like(g))[0]
    except ValueError:
        along = jax.vmap(
            lambda e: jax.jvp(function, (u,), (jnp.broadcast_to(e[:, None], u.shape),))[1]
        )
        return function(u), along(jnp.eye(len(u)))
