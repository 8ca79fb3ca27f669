"""A process with a short fixed horizon, as a limit state.

With T steps and no `stop`, the process fails when

    G(z_1, ..., z_T) = min over t of g(x_t)

is at most zero, which is a limit state of T draws of the noise (Au and Beck, 2001). Its methods
move whole paths at once, and find the failures that one rare draw causes, however large the state
is. Their cost and their memory grow with T.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, revise
from rarejax.core.estimator import accepted, estimator
from rarejax.core.gradients import nan_gradient
from rarejax.core.keys import from_words
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when
from rarejax.core.types import Array, Float, Key
from rarejax.limit_state.methods import FAMILY as LIMIT_STATES
from rarejax.limit_state.model import LimitState
from rarejax.process.dependence import dependence
from rarejax.process.model import Process
from rarejax.process.noise import as_inputs
from rarejax.process.pilot.survey import Survey
from rarejax.process.planning import needs_numbers, planner, prepared_on_host
from rarejax.process.roles import graph_and_arguments, numbered, uses_of
from rarejax.process.tracing import TracedProcess

_NAME = "limit_state"

# Tuned: the most inputs of the limit state. A search for its failure modes takes some seconds at
# the first number, beyond which `"auto"` does not turn to it, and minutes at the second.
_SHORT = 64
_MOST_INPUTS = 4096
# Tuned: a size that suits any of the limit state's methods, for a run that comes with no plan.
_POINTS_IN_BLOCK = 4096


class Unrolling(eqx.Module):
    """The `prepared` of `limit_state`: the steps, and a limit state's method with its options."""

    steps: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    options: dict[str, Any]


def is_short(survey: Survey) -> bool:
    """Whether the process is worth treating as a limit state."""
    horizon = survey.host.horizon
    is_fixed = horizon is not None and "stop" not in survey.model.functions
    return is_fixed and (horizon or 0) * survey.host.components <= _SHORT


def unrolled(model: TracedProcess, steps: int) -> LimitState:
    """The limit state whose inputs are the noise of each step in turn."""

    def advance(x: Float[Array, " state"], z: Float[Array, " components"]) -> tuple[Array, Array]:
        after = model.call("step", x, z)
        return after, model.call("g", after)

    def least_margin(inputs: Float[Array, " inputs"]) -> Float[Array, ""]:
        start = jnp.asarray(model.start_vector, float)
        _, margins = jax.lax.scan(advance, start, inputs.reshape(steps, -1))
        # What follows a failure does not count, so the model need not be defined there.
        has_failed = jnp.cumsum(margins <= 0) > 0
        least = jnp.where(has_failed & jnp.isnan(margins), 0.0, margins).min()
        # The margin at the start is left out unless it fails, since it would make a plateau.
        at_start = model.call("g", start)
        return jnp.where(at_start <= 0, at_start, least)

    return LimitState(least_margin, as_inputs(model.noise).values() * steps)


def prepare(model: Process) -> Any:
    """Survey the failure modes of the limit state, and choose its method as `"auto"` would.

    Args:
        model: The process, with concrete numbers.

    Returns:
        The value to pass as `prepared`.
    """
    found = prepared_on_host(_prepared, model.traced(), "probability", None)
    if found is None:
        raise needs_numbers(_NAME)
    return found


def _prepared(survey: Survey) -> Unrolling:
    return plan(survey, Goal("probability"), {}).options["prepared"]


@estimator(Process, prepare)
def limit_state(key: Key, model: Process, n: int, *, prepared: Any = None) -> Estimate:
    """Estimate the probability of failing within a few steps, as that of a limit state.

    The inputs of the limit state are the draws of all the steps, and its method is the one that
    `"auto"` chooses for limit states. It suits a process with some tens of draws in all and no
    `stop`, whose steps are too few and too large for splitting.

    Args:
        key: A JAX random key.
        model: The process.
        n: That of the limit state's estimator: the number of points, or of those in a level.
        prepared: The result of `limit_state.prepare`. A model that is traced by `jit` or `vmap`
            needs it.

    Returns:
        An `Estimate`, with the `details` of the limit state's estimator.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0, 1)
        >>> walk = rj.Process(lambda x, z: x + z, 0.0, noise, lambda x: 12 - x, steps=4)
        >>> print(f"{rj.process.limit_state(jax.random.key(0), walk, 10**4).log_value:.0f}")
        -21

    References:
        S.-K. Au and J. L. Beck (2001), First excursion probabilities for linear systems by very
        efficient importance sampling, Probabilistic Engineering Mechanics.
    """
    traced = model.traced()
    if not isinstance(prepared, Unrolling):
        raise ModelError(f"prepared must come from rarejax.process.{_NAME}.prepare.")
    _check_horizon(traced, "probability")
    inner = LIMIT_STATES[prepared.method].estimator
    result = inner(key, unrolled(traced, prepared.steps), n, **prepared.options)
    leaves = jax.tree.leaves(traced)
    refused = [leaves[place] for place in _without_derivatives(traced)]
    return revise(
        result,
        status=when(traced.horizon != prepared.steps, Status.INVALID_PARAMETER),
        method=_NAME,
        value=nan_gradient(result.value, refused),
        log_value=nan_gradient(result.log_value, refused),
    )


def _without_derivatives(model: TracedProcess) -> list[int]:
    """The leaves across whose changes the margin may jump, which its gradient would not show."""
    places = numbered(model)
    graphs = {}
    is_continuous = True
    for name in ("step", "g"):
        graphs[name], arguments = graph_and_arguments(model, name)
        for value in arguments[: len(arguments) - len(model.operands)]:
            is_continuous &= dependence(graphs[name], value).is_continuous
    smooth = set(jax.tree.leaves((places.start, places.noise)))
    for place, use in uses_of(model).items():
        if all(dependence(graphs[name], value).is_continuous for name, value in use.items()):
            smooth.add(place)
    return [place for place in jax.tree.leaves(places) if not (is_continuous and place in smooth)]


def _check_horizon(model: TracedProcess, measure: str) -> None:
    if measure != "probability" or model.steps is None or "stop" in model.functions:
        raise ModelError(f"{_NAME} gives the probability of a Process that has steps and no stop.")


def _steps_of(survey: Survey) -> int:
    _check_horizon(survey.model, survey.measure)
    steps = survey.host.horizon or 0
    if not 0 < steps * survey.host.components <= _MOST_INPUTS:
        raise ModelError(
            f"{_NAME} takes from 1 to {_MOST_INPUTS} draws of the noise in all, and this"
            f" process has {steps * survey.host.components}. Use method='auto'."
        )
    return steps


def plan(survey: Survey, goal: Goal, options: Options) -> Plan:
    steps = _steps_of(survey)
    if options.get("prepared") is not None:
        return Plan(_NAME, {"prepared": options["prepared"]}, _POINTS_IN_BLOCK, grows=False)
    key = from_words(survey.generator.integers(2**32, size=2, dtype=np.uint32))
    inner = unrolled(survey.model, steps)
    return _as_own(steps, lambda goal: LIMIT_STATES.choose(key, inner, goal, {}), goal)


def _as_own(steps: int, plan_inner: Callable[[Goal], Plan], goal: Goal) -> Plan:
    """A plan for the limit state, as one for the process."""
    inner = plan_inner(goal)

    def renamed(block: Any) -> Any:
        return block and (lambda *arguments: revise(block(*arguments), method=_NAME))

    options = accepted(LIMIT_STATES[inner.method].estimator, inner.options)
    return replace(
        inner,
        method=_NAME,
        options={"prepared": Unrolling(steps, inner.method, options)},
        reason=f"As a limit state, it takes {inner.method!r}. {inner.reason}",
        block=renamed(inner.block),
        result=inner.result and revise(inner.result, method=_NAME),
        uncompiled=inner.uncompiled
        and replace(inner.uncompiled, block=renamed(inner.uncompiled.block)),
        # That would be the gradient in the limit state's numbers, and not in those of the process.
        gradient=None,
        fallback=inner.fallback and partial(_as_own, steps, inner.fallback),
    )


METHOD = Method(limit_state, planner(_NAME, plan))
