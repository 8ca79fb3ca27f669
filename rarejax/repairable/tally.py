"""From the sums of a simulation to an `Estimate`, with its gradient.

Every measure is a ratio of two means over independent replications: harm (time down, or failures)
and time. A simulation runs in `while_loop`, so the derivatives of both sums are accumulated as it
goes, from the scores that the trajectories carry, and are attached to the means afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, add_at, ceil_div, float_type, namespace, stop_gradient
from rarejax.core.blocks import stream_counted
from rarejax.core.gradients import nan_gradient, with_custom_jacobian, with_gradient_of
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Ratio, Summary
from rarejax.dist.base import support_leaves
from rarejax.repairable.course import Course, Outcome
from rarejax.repairable.dynamics import Dynamics
from rarejax.repairable.guide import mean_rates
from rarejax.repairable.lanes import share
from rarejax.repairable.model import Repairable

GROUPS = 256
"""Replications are dealt into this many groups, whose sums are the independent observations."""


class Sums(NamedTuple):
    harm: Array
    time: Array
    slopes: Array
    """The derivatives of the two totals."""
    events: Array
    seen: Array
    """How many failures of each type were simulated."""

    @classmethod
    def empty(cls, dynamics: Dynamics, groups: int) -> "Sums":
        slopes = jnp.zeros((2, len(dynamics.new(1).score))) if dynamics.scored else None
        return cls(
            jnp.zeros(groups),
            jnp.zeros(groups),
            slopes,
            jnp.zeros(()),
            jnp.zeros(len(dynamics.counts)),
        )

    def add(
        self,
        group: Array,
        outcome: Outcome,
        origin: Array,
        live: Array,
        weights: tuple[Array, Array],
    ) -> "Sums":
        """With one more step of the `live` trajectories, whose harm and time count with these
        `weights`.
        """
        harm, time = (
            jnp.where(live & (w != 0), x * w, 0.0)
            for x, w in zip(outcome[1:3], weights, strict=True)
        )
        slopes = self.slopes
        if slopes is not None:
            parts = zip((harm, time), (outcome.harm_score, outcome.time_score), strict=True)
            slopes += jnp.stack([jnp.where(x != 0, score * x, 0.0).sum(1) for x, score in parts])
        return Sums(
            add_at(self.harm, group, harm),
            add_at(self.time, group, time),
            slopes,
            self.events + live.sum(dtype=jnp.int32),
            self.seen + (origin & live).sum(1, dtype=jnp.int32),
        )


class Guarded(Summary):
    """A summary whose error allows for types that should matter and have hardly been seen to fail.

    Splitting cannot make a single rare failure more frequent, and a sample without it looks
    complete. `shares` is each type's expected part in the answer.
    """

    sample: Summary
    seen: Array
    shares: Array

    def merge(self, other: Self) -> Self:
        shares = namespace(self, other).maximum(self.shares, other.shares)
        return type(self)(self.sample.merge(other.sample), self.seen + other.seen, shares)

    def read(self) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        spread, status = self.sample.read()
        size = stop_gradient(xp.where(xp.isfinite(spread.centre), spread.centre, 0.0))
        unseen = xp.sum(self.shares / (1 + self.seen), axis=-1)
        # A sample can be nearly constant, so allow also for one replication that is unlike the
        # rest.
        step = size * xp.maximum(
            unseen / xp.maximum(1 - unseen, 0.1), 1 / (1 + xp.sum(self.seen, axis=-1))
        )
        spread = replace(
            spread,
            error=xp.maximum(spread.error, 256 * np.finfo(size.dtype).eps * size),
            step_down=xp.maximum(spread.step_down, step),
            step_up=xp.maximum(spread.step_up, step),
        )
        return spread, worst(status, when(unseen > 1 / 3, Status.COLLAPSED))


Simulation = Callable[..., tuple[Sums, Any]]
"""`simulate(model, scored, key, size, *rest)` gives the sums of `size` replications, and a tally to
keep.

Replication `i` belongs to the group `i % len(sums.harm)`.
"""


class Run(NamedTuple):
    summary: Guarded
    events: Array
    status: Array
    kept: Any


def run(
    simulate: Simulation,
    key: Key,
    model: Repairable,
    course: Course,
    n: int,
    most: int,
    *rest: Any,
    shares: Array = 0.0,
    counted: bool = False,
    forced: bool = False,
) -> Run:
    """`n` replications, rounded up to equal blocks of at most `most`.

    `counted` says that each has a harm of 0 or 1, and `forced` that rare failures are made
    frequent.
    """
    model = model._in_full()
    blocks = ceil_div(n, most)
    size = ceil_div(n, blocks)

    def draw(key: Key, *_: Any) -> tuple[Any, ...]:
        totals, (sums, kept) = with_custom_jacobian(
            partial(_totals, simulate, course.measure, False),
            partial(_totals, simulate, course.measure, True),
            model,
            key,
            size,
            *rest,
        )
        totals = _refused(totals, model, course.measure)
        return _sample(sums, totals, size, course.measure, counted), sums.events, sums.seen, kept

    sample, events, seen, kept = stream_counted(draw, key, blocks * size, size, 1)
    if isinstance(sample, Moments):
        sample = Mean(sample, low=0.0, high=1.0) if counted else Mean(sample)
    summary = Guarded(sample, seen, shares + 0 * seen)
    return Run(summary, events, _limits(model, course.measure, summary.read()[0], forced), kept)


def _totals(simulate: Simulation, measure: str, scored: bool, model: Repairable, *rest: Any) -> Any:
    sums, kept = simulate(model, scored, *rest)
    value = jnp.stack([sums.harm.sum(), sums.time.sum()]), (sums._replace(slopes=None), kept)
    if sums.slopes is None:
        return value
    leaves, tree = jax.tree.flatten(model)
    parts = jnp.split(sums.slopes, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    slopes = [part.reshape(2, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    if model.time is not None and measure != "unreliability":
        slopes[-1] = jnp.zeros(2)
    return value, jax.tree.unflatten(tree, slopes)


def _sample(sums: Sums, totals: Array, size: int, measure: str, counted: bool) -> Moments | Ratio:
    groups = len(sums.harm)

    def moving(moments: Moments, mean: Array) -> Moments:
        return replace(
            moments, mean=with_gradient_of(moments.mean, mean * jnp.exp(-moments.log_scale))
        )

    if measure == "unreliability":
        sizes = (size - np.arange(groups) + groups - 1) // groups
        if counted:
            return Moments.of_hits(totals[0], size)
        return moving(Moments.of(sums.harm / sizes), totals[0] / size)
    harm = sums.harm * (groups / size)
    time = sums.time * (groups / size)
    if measure == "unavailability":
        ratio = Ratio.of(harm, time, ceiling=1.0)
        top, bottom = totals / size
    else:
        ratio = Ratio.of(time, harm)
        bottom, top = totals / size
    return replace(ratio, top=moving(ratio.top, top), bottom=moving(ratio.bottom, bottom))


def _refused(totals: Array, model: Repairable, measure: str) -> Array:
    """Scores miss a parameter that moves a support or a spare's age, and a chance of exactly 0 or
    1.
    """
    leaves = [leaf for _, law in model._all_kinds for leaf in support_leaves(law)]
    if leaves and measure == "unreliability":
        leaves.append(model.time)
    if not model._memoryless_lives:
        leaves.append(model.dormancy)
    leaves += [jnp.where((p > 0) & (p < 1), 0.0, p) for p in model.propagation.values()]
    return nan_gradient(totals, leaves)


def _limits(model: Repairable, measure: str, spread: ErrorModel, forced: bool) -> Array:
    """The status that the laws and the floating-point type imply."""
    model = stop_gradient(model)
    info = np.finfo(float_type())
    codes = []
    if measure != "unreliability":
        means = [jnp.isinf(law.mean).any() for _, law in model._kinds(model.life)]
        spreads = [
            jnp.isinf(law.std).any()
            for _, law in model._kinds(model.life if model.repair is None else model.repair)
        ]
        codes.append(when(jnp.stack(means + spreads), Status.INFINITE))
    fail, mend = mean_rates(model, measure)
    # A uniform draw must resolve the rarest event, and an age the shortest step.
    resolved = share(fail.min(), jnp.maximum(mend.max(), fail.max())) > 1000 * info.eps
    exempt = forced and model._memoryless_lives
    size = jnp.abs(jnp.log(stop_gradient(spread.centre)) + spread.log_scale)
    beyond = jnp.isfinite(size) & (size > -0.8 * np.log(info.tiny))
    return worst(*codes, when(beyond | ~(resolved | exempt | (info.bits == 64)), Status.PRECISION))
