"""The limit state as a function G(u) = g(x(u)) on standard normal space.

An estimator reaches `g` only through this module, and takes its array namespace `xp` from the model
or from its points. The same source is therefore a pure JAX function for a traced model, and runs in
NumPy for a `HostModel`.
"""

from __future__ import annotations

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier, namespace, stop_gradient
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.limit_state.copula import to_physical
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import BlackBoxModel, HostModel, Linearisation
from rarejax.limit_state.shapes import Margin, Mask, PerPoint, Points

AnyModel: TypeAlias = LimitState | HostModel

# Tuned: a smaller step drowns in a solver's own noise, and a larger one feels the curvature.
# Checked on FORM's value for a black box, to 1e-4, in tests/limit_state/test_black_box.py.
_DIFFERENCE_STEP = 1e-6


def is_black_box(model: AnyModel) -> bool:
    """Say whether each call of `g` may be costly and has no derivatives."""
    return isinstance(model, BlackBoxModel)


def namespace_of(model: AnyModel) -> Any:
    """Return `numpy` for a model on the host, and `jax.numpy` for a traced one."""
    return np if isinstance(model, HostModel) else jnp


def failed(g: Float[AnyArray, "*shape"]) -> Bool[AnyArray, "*shape"]:
    """Say where the margin is not safe. A margin of NaN is never safe."""
    return ~(g > 0)


def nan_as_lowest(g: PerPoint) -> PerPoint:
    """Replace NaN by minus infinity, so that it ranks as the deepest failure."""
    return namespace(g).fmax(g, -np.inf)


def physical(model: AnyModel, u: Points) -> Points:
    """Return the points in physical units, without a gradient."""
    if isinstance(model, HostModel):
        return model.to_physical(u)
    return to_physical(*stop_gradient((model.inputs, model.correlation, u)))


def evaluate(model: AnyModel, u: Points, mask: Mask | None = None) -> PerPoint:
    """Return G(u) without a gradient. Where `mask` is false it is infinite, and costs no call."""
    _, g = physical_and_margin(model, u, mask)
    return g


def physical_and_margin(
    model: AnyModel, u: Points, mask: Mask | None = None
) -> tuple[Points, PerPoint]:
    """Return both `physical` and `evaluate`, for the cost of the second."""
    x = physical(model, u)
    if isinstance(model, HostModel):
        return x, model.margins(x, mask)
    x = fusion_barrier(x)
    g = stop_gradient(model.traced()).margins(x)
    g = fusion_barrier(stop_gradient(g))
    if mask is not None:
        g = jnp.where(mask, g, np.inf)
    return x, g


def differentiable_margin(model: LimitState, u: Points) -> PerPoint:
    """Return G(u) with its derivatives, both in `u` and in every parameter of the model."""
    return model.traced().margins(to_physical(model.inputs, model.correlation, u))


def linearise(
    model: AnyModel, u: Points, mask: Mask, step: float = _DIFFERENCE_STEP
) -> Linearisation:
    """Return G(u) and its gradient in `u`. A black box is differenced forwards by `step`."""
    if isinstance(model, HostModel):
        return model.linearise(u, mask, step)
    margin = functools.partial(differentiable_margin, stop_gradient(model))
    g, gradient = stop_gradient(value_and_gradient(margin, u))
    return Linearisation(g, gradient, mask.sum())


def value_and_gradient(margin: Margin, u: Points) -> tuple[PerPoint, Points]:
    """Return a function of columns and its gradient at each, by automatic differentiation."""
    try:
        # Each value depends on its own column alone, so one reverse pass gives every gradient.
        g, pull_back = jax.vjp(margin, u)
        (gradient,) = pull_back(jnp.ones_like(g))
        return g, gradient
    except ValueError:
        # A loop of unknown length forbids reverse mode, so take one forward pass for each axis.
        def derivative_along(axis: Float[AnyArray, " inputs"]) -> PerPoint:
            _, derivative = jax.jvp(margin, (u,), (jnp.broadcast_to(axis[:, None], u.shape),))
            return derivative

        return margin(u), jax.vmap(derivative_along)(jnp.eye(len(u)))
