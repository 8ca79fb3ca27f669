"""The engine for replications that each begin with a draw of their own and end with a weight.

Where that draw and that weight cost more than a step does, it would be wasteful to make them in
every step so as to refill a lane. So a *cohort* of replications starts together, and the lanes that
finish early wait for the last.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from rarejax.core import loops
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, PyTree
from rarejax.simulation.lanes import uniform_stream


class Cohort(NamedTuple):
    """The state after the last step, the number of steps, and the events of all the lanes."""

    state: PyTree
    steps: Int[Array, ""]
    events: Float[Array, ""]


def run_cohort(
    key: Key,
    start: PyTree,
    step: Callable[[PyTree, Float[Array, "uniforms lanes"]], PyTree],
    is_running: Callable[[PyTree], Bool[Array, " lanes"]],
    *,
    n_uniforms: int,
    max_steps: Int[AnyArray, ""],
) -> Cohort:
    """Take steps until no lane is running. `step` must leave alone the lanes that have ended."""
    uniforms = uniform_stream(key, n_uniforms, len(is_running(start)))

    def advance(now: Cohort) -> Cohort:
        events = now.events + is_running(now.state).sum(dtype=jnp.int32)
        return Cohort(step(now.state, uniforms(now.steps)), now.steps + 1, events)

    def has_work(now: Cohort) -> Bool[Array, ""]:
        return is_running(now.state).any() & (now.steps < max_steps)

    return loops.while_loop(has_work, advance, Cohort(start, jnp.int32(0), jnp.zeros(())))
