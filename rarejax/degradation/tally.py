"""From one estimator's draws to an estimate of any measure."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, namespace, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Ratio
from rarejax.core.validation import one_of
from rarejax.degradation.cycle import MEASURES, SECOND, Cycle, Durations
from rarejax.degradation.exposure import draw_exposures
from rarejax.degradation.model import Degradation
from rarejax.degradation.survey import Survey, race_of

_BLOCK = 1 << 15  # Stage times held at once, which then stay in a core's cache.


class Draws(NamedTuple):
    """Races. Those of one independent group lie a whole number of groups apart."""

    weight: Array
    """Observations of the failure probability: their logarithms, unless they are hits and misses.
    """
    shock: Array
    """A shock time that the weight turns into an observation of `E[V; failure]`."""
    exposure: Array = None
    """`min(S, V)`, from a method that has no survey to sample it with."""


class WeightedMean(Mean):
    """A mean of weights. However alike they are, one more might have been 0, or three times as
    large.
    """

    def read(self) -> tuple[ErrorModel, Array]:
        spread, status = super().read()
        xp = namespace(self)
        step = stop_gradient(spread.centre) / xp.maximum(self.moments.count, 1.0)
        down = xp.maximum(spread.step_down, step)
        up = xp.maximum(spread.step_up, 2 * step)
        return replace(spread, step_down=down, step_up=up), status


def check_measure(model: Degradation, measure: str) -> None:
    if one_of("measure", measure, MEASURES) != "probability" and model.repair is None:
        raise ModelError(
            f"The measure {measure!r} needs the repair times."
            " Build the model with Degradation.from_process."
        )


def tally(
    method: str,
    draw: Callable[[Key, int], Draws],
    key: Key,
    model: Degradation,
    n: int,
    measure: str,
    *,
    leaves: int = 1,
    survey: Survey | None = None,
    misled: Array = False,
) -> Estimate:
    """The estimate from `n` groups of `leaves` races, drawn by `draw(key, groups)`.

    A method with a `survey` gives log weights, and one without gives hits.
    """
    check_measure(model, measure)
    race = race_of(model)
    impossible = stop_gradient(race).impossible
    block = max(_BLOCK // (leaves * min(race.size + 1, 32)), 16)
    status = when(misled & ~impossible, Status.OUT_OF_RANGE)

    def of_groups(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], leaves, -1).mean(-2)

    def probability(key: Key, live: Array) -> Moments:
        weight = draw(key, len(live)).weight
        if survey is None:
            return Moments.of(of_groups(weight), live)
        if leaves == 1:
            return Moments.of_logs(weight, live)
        top = stop_gradient(jnp.max(weight))
        top = jnp.where(top > -np.inf, top, 0.0)
        moments = Moments.of(of_groups(jnp.exp(weight - top)), live)
        return moments.scaled(top)

    def cycle(key: Key, live: Array) -> Ratio:
        race_key, exposure_key = jax.random.split(key)
        weight, shock, exposure = draw(race_key, len(live))
        weight = weight if survey is None else jnp.exp(weight)
        if survey is not None and survey.twist is not None and survey.horizons is not None:
            exposure = draw_exposures(
                exposure_key, race, survey.twist, survey.horizons, weight, shock
            )
        elif exposure is None:
            exposure = jnp.minimum(race.offset, race.shock.sample(exposure_key, weight.shape))
        values = of_groups(
            jnp.stack([weight, stop_gradient(jnp.where(weight > 0, weight * shock, 0.0)), exposure])
        )
        return Ratio.of(values, values[SECOND], live)

    if measure == "probability":
        moments = stream(probability, key, n, block)
        log_factor = jnp.where(impossible, -np.inf, 0.0)
        mean = (
            Mean(moments, log_factor, low=0.0, high=1.0)
            if survey is None
            else WeightedMean(moments, log_factor)
        )
        return from_summary(method, mean, float(n * leaves), status=status)

    if survey is not None and survey.horizons is not None:
        status = worst(status, when(~survey.horizons.finite, Status.INFINITE))
    status = worst(status, when(~model.valid(), Status.INVALID_PARAMETER))
    pairs = stream(cycle, key, n, block)
    summary = Cycle(pairs, _durations(model), status, impossible, measure, method, leaves)
    return from_summary(method, summary, float(n * leaves), details=summary)


def _durations(model: Degradation) -> Durations:
    def until_exposed(start: int) -> Array:
        return sum(
            (g.total(g.law.mean) for g in model._groups(range(start, model.exposed))), jnp.zeros(())
        )

    assert model.repair is not None and model.renewal is not None
    repair, renewal = (jnp.asarray(law.mean, float) for law in (model.repair, model.renewal))
    return Durations(until_exposed(0), until_exposed(model.restored), repair, renewal)
