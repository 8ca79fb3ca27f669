"""Importance functions, and the thresholds and retrials that a pilot run sets on them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, Key, add_at, fusion_barrier, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.repairable import logic
from rarejax.repairable.course import Course
from rarejax.repairable.dynamics import State
from rarejax.repairable.guide import Guide
from rarejax.repairable.lanes import least, share, total
from rarejax.repairable.markov import turns
from rarejax.repairable.model import Repairable
from rarejax.repairable.probes import Lanes, probe

FUNCTIONS = ("auto", "remaining", "fraction")
Importance = str | Callable[[Array], Array]
USER_FUNCTIONS = {"importance": lambda model: jax.ShapeDtypeStruct((len(model.counts),), np.int32)}
"""A user's own importance function takes the number of failed units of each type."""
_CELLS = 512
_TRUSTED = 200  # Natural events above a threshold, below which the probes are believed instead.


def importance_of(
    function: Importance,
    model: Repairable,
    guide: Guide,
    failed: Array,
    clock: Array,
    order: Array = None,
) -> Array:
    """The importance of each state. `clock` is given in a mission without repair, where early
    failures matter.
    """
    if callable(function):
        values = jax.vmap(stop_gradient(function), 1)(failed)
        if jnp.shape(values) != failed.shape[1:]:
            raise ModelError(
                "importance must take the vector of failed counts and return one number."
            )
        return values.astype(float)
    if function == "auto":
        # A longer formula than the library's logarithm would make XLA hand this small job to other
        # threads.
        value = guide.value(model, failed) if order is None else guide.refined(model, failed, order)
        value = jnp.log(jnp.maximum(value, jnp.finfo(guide.fail.dtype).tiny))
        if clock is None:
            return value
        return value + guide.gains(model, failed)[2] * jnp.log(
            jnp.maximum(1 - clock / model.time, 1e-9)
        )
    matrix, sizes = logic.cut_matrix(model)
    inside = failed.astype(float) if model.structure is None else matrix @ failed.astype(float)
    if function == "remaining":
        return sizes.min() - least(sizes[:, None] - inside)
    return -least(-inside / sizes[:, None])


class Levels(eqx.Module):
    """The range of the importance function, cut into cells."""

    edges: Array
    """Between each cell and the next."""
    copies: Array
    """For each cell, the product of the retrials of the thresholds at or below it."""
    function: str = eqx.field(static=True)
    """The name of the importance function, or `"custom"`."""
    even: bool = eqx.field(static=True)
    custom: Any = None
    """The user's own, as a `UserFunction`."""

    def locate(self, model: Repairable, guide: Guide, course: Course, state: State) -> Array:
        mission = course.measure == "unreliability" and model.repair is None
        order = None if course.measure == "unreliability" else turns(model, state)
        value = importance_of(
            self.custom or self.function,
            model,
            guide,
            state.failed,
            state.clock if mission else None,
            order,
        )
        value = fusion_barrier(value)
        if not self.even:
            return total(value >= self.edges[:, None])
        position = 1 + (value - self.edges[0]) * (
            (len(self.edges) - 1) / (self.edges[-1] - self.edges[0])
        )
        return jnp.clip(fusion_barrier(position).astype(jnp.int32), 0, len(self.edges))

    @classmethod
    def over(cls, function: Importance, model: Repairable, guide: Guide, thresholds: Array) -> Self:
        """With no splitting yet. Without `thresholds`, the cells are even, from all working to all
        failed.
        """
        name, custom = (function, None) if isinstance(function, str) else ("custom", function)
        if thresholds is not None:
            return cls(thresholds, jnp.ones(len(thresholds) + 1), name, False, custom)
        ends = np.array(
            [[0, n] for n in (model.counts if callable(function) else model._fatal)], np.int32
        )
        low, high = importance_of(function, model, guide, jnp.asarray(ends), None)
        high = jnp.maximum(0.0 if function == "auto" else high, low + 1e-3)
        # The offset keeps whole numbers and simple fractions off the edges.
        edges = low + (high - low) * (np.arange(_CELLS - 1) + 0.618) / (_CELLS - 1)
        return cls(edges, jnp.ones(_CELLS), name, True, custom)


def survey(
    key: Key,
    model: Repairable,
    guide: Guide,
    course: Course,
    levels: Levels,
    caution: float,
    size: int,
) -> Array:
    """The mean number of events of a cycle in each cell or above it, the last cell being system
    failure.

    Natural cycles measure the low cells, and probes the high ones.
    """
    cells = len(levels.copies) + 1

    def watch(notes: Array, lanes: Lanes) -> Array:
        cell = fusion_barrier(levels.locate(model, guide, course, lanes.state))
        return add_at(notes, cell + cells * lanes.probing, jnp.where(lanes.live, lanes.weight, 0.0))

    # Whatever the measure, a cycle of the pilot ends when the system fails, and so counts one
    # failure at most.
    cycle = replace(
        course,
        measure="unreliability" if course.measure == "unreliability" else "mttf",
        cycles=course.cycles or (model._markov and course.windows),
        warm_up=0 * course.warm_up,
        window=np.inf + course.window,
        renewed=jnp.zeros((), bool),
    )
    steps = 20 * logic.depth(model) + 200
    dynamics = cycle.dynamics(model, False, biased=True)
    sums, _, notes = probe(
        key, dynamics, cycle, guide, caution, size, size, steps, (watch, jnp.zeros(2 * cells))
    )
    natural, steered = jax.lax.cumsum(
        notes.reshape(2, cells).at[1, -1].set(sums.harm.sum()), 1, reverse=True
    )
    last = jnp.maximum((natural >= _TRUSTED).sum() - 1, 0)
    spliced = steered * share(natural[last], steered[last])
    tails = jnp.where(np.arange(cells) <= last, natural, jnp.where(spliced > 0, spliced, natural))
    return jax.lax.cummin(tails) / (size / 2)


def with_retrials(levels: Levels, tails: Array, depth: int) -> Levels:
    """Whole numbers of retrials whose products follow the optimum.

    That is `1 / sqrt(P_i P_{i+1})`, for the chances P_i of the thresholds. The automatic function
    is already the log of an importance, so there the product follows its exponential, and the pilot
    corrects the trend.
    """
    lowest = jnp.min(jnp.where(tails > 0, tails, np.inf))
    logs = jnp.log(jnp.maximum(tails, lowest) / tails[0])
    if levels.function == "auto" and levels.even:
        value = jnp.concatenate([levels.edges[:1], levels.edges])
        reach = np.abs(np.subtract.outer(*[np.arange(len(value))] * 2)) <= len(value) // max(
            depth, 2
        )
        wanted = value - jnp.max(jnp.where(reach, logs[:-1] + value, -np.inf), axis=1)
        wanted = jnp.minimum(wanted, -logs[:-1])
    else:
        wanted = -(logs[:-1] + logs[1:]) / 2
    common = jnp.maximum((logs[:-1] > np.log(0.3)).sum() - 1, 0)
    wanted = jnp.where(np.arange(len(wanted)) > common, wanted - wanted[common], 0.0)

    def rise(copies: Array, cell: Any) -> tuple[Array, Array]:
        target, visited = cell
        copies *= jnp.where(
            visited, jnp.maximum(jnp.round(jnp.exp(target - jnp.log(copies))), 1.0), 1.0
        )
        return copies, copies

    return replace(
        levels,
        copies=loops.scan(rise, jnp.ones(()), (wanted, tails[:-1] > tails[1:] * (1 + 1e-5)))[1],
    )
