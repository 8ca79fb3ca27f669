"""From an estimator's observations to an estimate of any measure.

The leaves of one splitting tree are dependent, so each tree's mean is one observation. An estimator
that does not split has trees of one leaf.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import float_type, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Ratio
from rarejax.core.types import AnyArray, Array, Bool, Float, Key
from rarejax.core.validation import one_of
from rarejax.degradation.cycle import MEASURES, NEXT_MEAN, Cycle, Durations
from rarejax.degradation.model import Degradation, failure_event, stage_groups
from rarejax.degradation.preparation import Preparation
from rarejax.degradation.stages import SumVersusShock
from rarejax.degradation.time_at_risk import draw_time_at_risk
from rarejax.degradation.weighted_mean import WeightedMean

# With more stages than this, a block outgrows a core's cache, since rows that are too short would
# be slower still.
_MOST_ROWS_COUNTED = 32

# Derived: a cycle's weights are not logarithms. Float32 ends at 1e-38, and weights that matter
# reach some digits below their mean.
_LEAST_FLOAT32_PROBABILITY = 1e-30


class Observations(NamedTuple):
    """What an estimator observes at each leaf. Leaf j of tree i is at `j * trees + i`."""

    failure: Float[Array, " samples"]
    """Observations of p. They are logarithms, unless they are indicators."""
    shock: Float[Array, " samples"]
    """A shock time which, times the observation of p, is one of E[V; S >= V]."""
    time_at_risk: Float[Array, " samples"] | None = None
    """min(S, V), from a method that samples the model's own laws."""


Draw: TypeAlias = Callable[[Key, int], Observations]
"""`draw(key, trees)` gives the observations at the leaves of so many independent trees."""


def check_measure(model: Degradation, measure: str) -> None:
    one_of("measure", measure, MEASURES)
    if measure != "probability" and model.repair is None:
        raise ModelError(
            f"The measure {measure!r} needs the repair times."
            " Build the model with Degradation.from_process."
        )


def estimate_measure(
    method: str,
    draw: Draw,
    key: Key,
    model: Degradation,
    n: int,
    measure: str,
    *,
    leaves: int = 1,
    preparation: Preparation | None = None,
    out_of_range: Bool[AnyArray, ""] = False,
) -> Estimate:
    """The estimate from `n` trees of `leaves` leaves each.

    A method with a `preparation` draws log weights, and one without draws indicators.
    """
    check_measure(model, measure)
    event = failure_event(model)
    is_impossible = stop_gradient(event).is_impossible
    status = when(out_of_range & ~is_impossible, Status.OUT_OF_RANGE)
    block = _trees_at_once(event.size + 1, leaves)
    n_evals = float(n * leaves)

    def probability_block(key: Key, mask: Bool[Array, " trees"]) -> Moments:
        failure = draw(key, len(mask)).failure
        if preparation is None:
            return Moments.of(_tree_means(failure, leaves), mask, weighted=True)
        return _moments_of_log_weights(failure, leaves, mask)

    def cycle_block(key: Key, mask: Bool[Array, " trees"]) -> Ratio:
        draw_key, risk_key = jax.random.split(key)
        observations = draw(draw_key, len(mask))
        means = _tree_means(_cycle_terms(risk_key, event, preparation, observations), leaves)
        # Pairing each mean with the next gives all three covariances.
        return Ratio.of(means, means[NEXT_MEAN], mask)

    if measure == "probability":
        moments = stream(probability_block, key, n, block)
        # A factor of 0 makes the answer exactly 0, where a run without hits would be only a bound.
        log_factor = jnp.where(is_impossible, -np.inf, 0.0)
        if preparation is None:
            mean = Mean(moments, log_factor, low=0.0, high=1.0)
        else:
            mean = WeightedMean(moments, log_factor)
        return from_summary(method, mean, n_evals, status=status)

    # A `Cycle` makes estimates of its own, so it has to hold every status itself.
    if preparation is not None and preparation.time_proposal is not None:
        status = worst(status, when(~preparation.time_proposal.is_finite, Status.INFINITE))
    status = worst(status, when(~model.valid(), Status.INVALID_PARAMETER))
    pairs = stream(cycle_block, key, n, block)
    if preparation is not None and float_type() == np.float32:
        underflows = stop_gradient(pairs.top.value[0]) < _LEAST_FLOAT32_PROBABILITY
        status = worst(status, when(underflows & ~is_impossible, Status.PRECISION))
    cycle = Cycle(
        _pairs=pairs,
        _durations=_durations(model),
        _code=status,
        _impossible=is_impossible,
        _measure_name=measure,
        _method=method,
        _evals_per_n=leaves,
    )
    return from_summary(method, cycle, n_evals, details=cycle)


def _trees_at_once(rows: int, leaves: int) -> int:
    """For leaves that each hold `rows` times."""
    for_cache = profile.CPU.widths.trees.samples(leaves * min(rows, _MOST_ROWS_COUNTED))
    return max(profile.current().widths.trees.samples(leaves * rows), for_cache)


def _tree_means(
    values: Float[Array, "*rows leaves*trees"], leaves: int
) -> Float[Array, "*rows trees"]:
    return values.reshape(*values.shape[:-1], leaves, -1).mean(-2)


def _moments_of_log_weights(
    log_weights: Float[Array, " leaves*trees"], leaves: int, mask: Bool[Array, " trees"]
) -> Moments:
    if leaves == 1:
        return Moments.of_logs(log_weights, mask)
    # The weights are averaged in units of the largest, so that they do not underflow.
    log_unit = stop_gradient(jnp.max(log_weights))
    log_unit = jnp.where(log_unit > -np.inf, log_unit, 0.0)
    means = _tree_means(jnp.exp(log_weights - log_unit), leaves)
    return Moments.of(means, mask, weighted=True).scaled(log_unit)


def _cycle_terms(
    key: Key, event: SumVersusShock, preparation: Preparation | None, observations: Observations
) -> Float[Array, "3 samples"]:
    """Observations of p = P(S >= V), a = E[V; S >= V] and w = E[min(S, V)]."""
    p, shock, w = observations
    if preparation is not None:
        p = jnp.exp(p)
        twist = preparation.twist
        proposal = preparation.time_proposal
        if twist is not None and proposal is not None:
            w = draw_time_at_risk(
                key, event, twist, proposal, failure_weight=p, failure_shock=shock
            )
    if w is None:
        # There is no twist only if every stage is constant, and then S is the offset.
        w = jnp.minimum(event.offset, event.shock.sample(key, p.shape))
    a = stop_gradient(jnp.where(p > 0, p * shock, 0.0))
    return jnp.stack([p, a, w])


def _durations(model: Degradation) -> Durations:
    def mean_time_to_exposure(first_stage: int) -> Float[Array, ""]:
        groups = stage_groups(model, range(first_stage, model.exposed))
        return sum((group.total(group.law.mean) for group in groups), jnp.zeros(()))

    assert model.repair is not None and model.renewal is not None
    return Durations(
        repair=jnp.asarray(model.repair.mean, float),
        renewal=jnp.asarray(model.renewal.mean, float),
        new=mean_time_to_exposure(0),
        restored=mean_time_to_exposure(model.restored),
    )
