"""The options of the estimators that are functions of the state."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp

from rarejax.core.errors import ModelError
from rarejax.core.trees import member
from rarejax.core.types import Array, Float, PyTree
from rarejax.core.user.function import Tracer, UserFunction
from rarejax.process import noise
from rarejax.process.model import Noise, Process, as_noise
from rarejax.process.tracing import bind, one_number


def importance_tracer(model: Process) -> Tracer:
    """Traces `importance` as a function of a state's vector, the steps left and the operands."""
    return partial(_take, model, lambda result: one_number("importance", result), [])


def proposal_tracer(model: Process) -> Tracer:
    """Traces `proposal` likewise, with a uniform number for each component after the steps left.

    Its result is that of `drawn_from`.
    """

    def draw(laws: Any, u: Float[Array, " components"]) -> Float[Array, " numbers"]:
        return drawn_from(as_proposal(model, laws), u)

    components = len(noise.as_inputs(_one_member(model).noise))
    return partial(_take, model, draw, [(components,)])


def as_proposal(model: Process, given: Any) -> Noise:
    """Check that the laws of a proposal match those of the noise, and put them in its order."""
    wanted = _one_member(model).noise
    names = noise.as_inputs(wanted).names
    laws = as_noise("proposal", given)
    found = noise.as_inputs(laws)
    if names is not None and set(found.names or ()) == set(names):
        return as_noise("proposal", {name: found[name] for name in names})
    if names is not None or found.names is not None or len(found) != len(noise.as_inputs(wanted)):
        raise ModelError("proposal must have one law for each of the noise's, named alike.")
    return laws


def drawn_from(laws: Noise, u: Float[Array, " components"]) -> Float[Array, " numbers"]:
    """A draw from `laws`, its log density and the ends of their supports, as one vector."""
    z = noise.quantiles(laws, u[:, None], 1 - u[:, None])
    return jnp.concatenate([z[:, 0], noise.log_density(laws, z), noise.supports(laws).T.ravel()])


def _one_member(model: Process) -> Process:
    """The members of a stack are alike but for their numbers, so the first stands for them all."""
    return member(model, (0,) * len(model.stack_shape)) if model.stack_shape else model


def _take(
    model: Process,
    finish: Callable[..., Array],
    shapes: list[tuple[int, ...]],
    name: str,
    function: Callable[..., Any],
) -> UserFunction:
    """Trace `finish(function(state), *arrays)`, for further float arrays of the given `shapes`."""
    one = _one_member(model)
    wants_steps_left = "steps_left" in inspect.signature(function).parameters
    if wants_steps_left and one.steps is None:
        raise ModelError(f"{name} takes steps_left, but the process has no steps.")

    def body(call: Callable[..., Any], state: PyTree, steps_left: Array, *rest: Array) -> Array:
        result = call(state, steps_left=steps_left) if wants_steps_left else call(state)
        return finish(result, *rest)

    binding, _ = bind(one)
    return binding.take(name, body, (), *shapes, function=function)


def check_function(name: str, value: Any) -> UserFunction:
    """An option that must be a function, which by now has been traced."""
    if not isinstance(value, UserFunction):
        raise ModelError(f"{name} must be a function of the state, not {value!r}.")
    return value
