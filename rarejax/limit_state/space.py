"""The limit state as a function on standard normal space, whether it is traced or a black box.

Points are the columns of an array. An estimator that reaches `g` only through this module, and loops
only with `loop`, is compiled for a traced model and runs step by step on the host for a black box.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, PyTree, float_type, frozen, stored
from rarejax.core.errors import ModelError
from rarejax.core.foreign import isolated
from rarejax.limit_state.blackbox import BlackBox, Session, check_output
from rarejax.limit_state.model import LimitState, margin, to_physical

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


class Untraceable(ModelError):
    """A pure estimator was given a black box."""


def on_host(model: LimitState) -> bool:
    return isinstance(model.g, Session)


def staged(function: Function) -> Function:
    """`function(key, model, ...)`, compiled unless the model is a black box."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(key: Any, model: LimitState, *arguments: Any, **options: Any) -> Any:
        return (function if on_host(model) else compiled)(key, model, *arguments, **options)

    return run  # type: ignore[return-value]


def loop(
    model: LimitState, going: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, or Python's own for a black box. Nothing is differentiated through it."""
    state = frozen(state)
    if not on_host(model):
        return jax.lax.while_loop(going, lambda s: frozen(step(s)), state)
    while going(state):
        state = step(state)
    return state


def sweep(
    model: LimitState, step: Callable[[State, Any], tuple[State, Any]], state: State, xs: PyTree
) -> Any:
    """`lax.scan`, or a Python loop for a black box."""
    if not on_host(model):
        return jax.lax.scan(step, state, xs)
    xs, outputs = jax.tree.map(np.asarray, xs), []
    for index in range(len(jax.tree.leaves(xs)[0])):
        state, output = step(state, jax.tree.map(lambda x, index=index: x[index], xs))
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *outputs)


def failed(g: Array) -> Array:
    """Where `g` is not safe. NaN is never safe."""
    return ~(g > 0)


def ordered(g: Array) -> Array:
    """`g`, with NaN as the deepest failure."""
    return jnp.where(jnp.isnan(g), -np.inf, g)


def evaluate(model: LimitState, u: Array, live: Array | None = None) -> Array:
    """The margin at each column, without a gradient. Where `live` is false it is infinite, and costs no call."""
    return observe(model, u, live)[1]


def observe(model: LimitState, u: Array, live: Array | None = None) -> tuple[Array, Array]:
    """The points in physical units, and `evaluate`."""
    x = to_physical(*frozen((model.inputs, model.correlation, u)))
    if on_host(model):
        called = np.ones(u.shape[1], bool) if live is None else np.asarray(live)
        extra = () if model.args is None else (jax.tree.map(_plain_number, model.args),)
        g = np.full(u.shape[1], np.inf)
        values = model.g(np.asarray(x)[:, called], model.inputs.names, extra)
        g[called] = margin(values, _plain_number(model.threshold))
        return x, jnp.asarray(g)
    x = stored(x)
    g = stored(frozen(_margins(frozen(model), x)))
    return x, g if live is None else jnp.where(live, g, np.inf)


def differentiable(model: LimitState, u: Array) -> Array:
    """The margin of a traced model, with its derivatives in `u` and in every parameter."""
    return _margins(model, to_physical(model.inputs, model.correlation, u))


def with_slope(model: LimitState, u: Array, live: Array, step: float = 1e-6) -> tuple[Array, Array, Array]:
    """The margin, its gradient in `u` and the calls spent. A black box is differenced forwards."""
    d, count = u.shape
    if not on_host(model):
        return *frozen(value_and_slope(functools.partial(differentiable, frozen(model)), u)), live.sum()
    shifted = u[:, None, :] + step * jnp.eye(d, d + 1, 1)[:, :, None]
    g = evaluate(model, shifted.reshape(d, -1), jnp.tile(live, d + 1)).reshape(d + 1, count)
    return g[0], (g[1:] - g[0]) / step, live.sum() * (d + 1)


def value_and_slope(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """A function of columns and its gradient at each, in forward mode if it has a loop that forbids reverse."""
    try:
        g, pull = jax.vjp(function, u)
        return g, pull(jnp.ones_like(g))[0]
    except ValueError:
        along = jax.vmap(lambda e: jax.jvp(function, (u,), (jnp.broadcast_to(e[:, None], u.shape),))[1])
        return function(u), along(jnp.eye(len(u)))


def _plain_number(leaf: Any) -> Any:
    return np.asarray(leaf)[()] if eqx.is_array(leaf) else leaf


def _margins(model: LimitState, x: Array) -> Array:
    numbers, rest = eqx.partition(model.args, eqx.is_array)
    g = model.g
    if isinstance(g, jax.stages.Wrapped):  # Its own trace would keep its constants in one precision.
        g = getattr(g, "__wrapped__", g)

    def at(x: Array, numbers: PyTree) -> Any:
        extra = () if model.args is None else (eqx.combine(numbers, rest),)
        return jnp.asarray(g(model.inputs._point(x), *extra))

    if isinstance(model.g, BlackBox):
        raise Untraceable(
            "A black box cannot be compiled. Run it with rarejax.estimate(key, model, method=...)."
        )
    try:
        function = isolated(at, jax.ShapeDtypeStruct((len(x),), x.dtype), numbers)
    except ModelError:
        raise
    except Exception as error:
        raise Untraceable(
            f"JAX cannot trace g ({type(error).__name__}: {str(error).splitlines()[:1]}). Write it with"
            " jax.numpy, or run it as a black box with rarejax.estimate."
        ) from error
    values = jax.vmap(function, (1, None))(x, numbers)
    check_output(values.shape[1:], values.dtype)
    if model.inputs.names is None:
        _check_indices(at, len(x), numbers)
    return margin(values.reshape(-1).astype(float_type()), model.threshold)


class _Indexed(np.ndarray):
    """A point that refuses an index beyond its end, which JAX would silently take as the last."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise ModelError(f"g reads x[{index}], but there are {len(self)} inputs, numbered from 0.")
        return np.asarray(self)[index]


def _check_indices(at: Callable[..., Any], size: int, numbers: PyTree) -> None:
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda numbers: at(np.ones(size).view(_Indexed), numbers), numbers)
    except ModelError:
        raise
    except Exception:  # A function written for JAX need not work on NumPy.
        pass
