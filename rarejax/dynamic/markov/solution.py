"""The probability that the top has failed, from the modules' chains and the decision diagram.

Every term is a product of positive numbers, so a small probability keeps its digits.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Float, Int, StatusCode
from rarejax.dist import Distribution
from rarejax.dynamic.logic import Logic
from rarejax.dynamic.markov.chain import Part
from rarejax.dynamic.markov.modules import FIRST_FAILURE
from rarejax.dynamic.numbers import Laws, Numbers
from rarejax.repairable.markov.backend import added, ratio
from rarejax.repairable.markov.iteration import averages_by_iteration
from rarejax.repairable.markov.measures import Bounded
from rarejax.repairable.markov.reduction import averages_by_reduction
from rarejax.repairable.markov.squaring import course_by_squaring
from rarejax.repairable.markov.uniformisation import course_by_uniformisation
from rarejax.structure.diagram import CompiledDiagram

# The places of the rewards in a solver's result. Those of the patterns follow.
FAILURE = 2
OVERFLOW = 3
FIRST_PATTERN = 4


class ExactSetup(eqx.Module):
    """What `exact.prepare` returns.

    Attributes:
        parts: The chains of the dynamic modules.
        diagram: The decision diagram of the static logic. For the MTTF it is that of surviving.
        variables: Where each of its variables is among the events, the coins and the outcomes of
            the parts, in that order.
        grid: The times over which the MTTF is integrated, unless one chain gives it.
        logic: The logic for which this was made.
        measure: The measure for which it was.
        question: What that asks of the top, in the terms of `modules`.
        nodes: The size of the diagram.
        may_last: Whether the top may never fail. It is worked out for the MTTF alone.
    """

    parts: tuple[Part, ...]
    diagram: CompiledDiagram
    variables: Int[AnyArray, " variables"]
    grid: Float[AnyArray, " times"] | None
    logic: Logic = eqx.field(static=True)
    measure: str = eqx.field(static=True)
    question: str = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    may_last: bool = eqx.field(static=True, default=False)


class Chances(NamedTuple):
    """The probabilities that some variables are true and false, each with its own digits."""

    p: Float[AnyArray, "variables times"]
    q: Float[AnyArray, "variables times"]


class _Solved(NamedTuple):
    """The probability of each outcome of a module, and of all that its chain has left out."""

    outcomes: Float[AnyArray, "outcomes times"]
    missing: Float[AnyArray, " times"]
    status: StatusCode


def averages(part: Part, numbers: Numbers) -> tuple[Float[AnyArray, " rewards"], StatusCode]:
    """The long-run average of each reward, if to leave the chain is to start again."""
    rates = part.rates(numbers)
    if part.sweeps is None:
        return averages_by_reduction(part.chain, rates), np.int32(Status.OK)
    slowest = part.slowest_rate(numbers)
    found, has_converged = averages_by_iteration(part.chain, part.sweeps, rates, slowest)
    return found, when(~has_converged, Status.NOT_CONVERGED)


def _in_long_run(part: Part, numbers: Numbers) -> _Solved:
    xp = namespace(numbers)
    found, status = averages(part, numbers)
    never_fatal = xp.zeros(1, found.dtype)
    away = never_fatal
    if part.depth is not None:
        away = stop_gradient(found[OVERFLOW] * part.excursion_time(numbers))[None]
    return _Solved(xp.concatenate([never_fatal, found[FIRST_PATTERN:]])[:, None], away, status)


def _over_time(
    part: Part, numbers: Numbers, times: Float[AnyArray, " times"], *, absorbing: bool
) -> _Solved:
    rates, fatal_at_once = part.rates_from_start(numbers)
    if part.steps is None:
        course, is_imprecise = course_by_squaring(part.chain, rates, times, absorbing=absorbing)
        status = when(is_imprecise, Status.PRECISION)
    else:
        course, is_enough = course_by_uniformisation(
            part.chain, rates, times, part.steps, absorbing=absorbing
        )
        status = when(~is_enough, Status.NOT_CONVERGED)
    fatal = fatal_at_once + course.totals[:, FAILURE]
    outcomes = namespace(course).concatenate([fatal[None], course.rates.T[FIRST_PATTERN:]])
    return _Solved(outcomes, stop_gradient(course.totals[:, OVERFLOW]), status)


def of_outcomes(outcomes: Float[AnyArray, "outcomes times"]) -> Chances:
    """The chance of each outcome but the last, given that it is none of those before it."""
    xp = namespace(outcomes)
    from_here_on = xp.cumsum(outcomes[::-1], axis=0)[::-1]
    given = from_here_on[:-1]
    q = xp.where(given > 0, ratio(from_here_on[1:], given), 1.0)
    return Chances(ratio(outcomes[:-1], given), q)


@staged
def _tails(law: Distribution, times: Float[Array, " times"]) -> tuple[Array, Array]:
    return law.cdf(times[:, None]).T, law.sf(times[:, None]).T


@staged
def _mean(law: Distribution) -> Float[Array, " members"]:
    return jnp.asarray(law.mean)


def mean_times(laws: Laws) -> Float[AnyArray, " events"]:
    """It is 0 for an event that has no such law."""
    means = ratio(1.0, laws.rate)
    for events, law in laws.others:
        means = added(means, events, _mean(law))
    return means


def _events_by(life: Laws, times: Float[AnyArray, " times"]) -> Chances:
    """Whether each event has failed by itself, were it always active and never repaired."""
    xp = namespace(life, times)
    hazard = life.rate[:, None] * times
    p = -xp.expm1(-hazard)
    q = xp.exp(-hazard) * (life.rate > 0)[:, None]
    for events, law in life.others:
        cdf, sf = _tails(law, times)
        p = added(p, events, cdf)
        q = added(q, events, sf)
    return Chances(p, q)


def _events_in_long_run(logic: Logic, numbers: Numbers) -> Chances:
    """The shares of time for which each event is down and up, with a repairer of its own."""
    xp = namespace(numbers)
    is_renewed = np.isin(np.arange(len(logic.events)), list(logic.renewed))
    phases = np.array([each.phases for each in logic.events], np.int32)
    up = xp.where(is_renewed, phases * mean_times(numbers.life), 0.0)
    down = xp.where(is_renewed, mean_times(numbers.repair), 1.0)
    return Chances(ratio(down, up + down)[:, None], ratio(up, up + down)[:, None])


def of_diagram(setup: ExactSetup, chances: list[Chances]) -> Float[AnyArray, " times"]:
    """`chances` are those of the events, of the coins, and of each part."""
    xp = namespace(chances)
    p, q = (xp.concatenate(rows)[setup.variables] for rows in zip(*chances, strict=True))
    return setup.diagram.on_host(p, q) if xp is np else setup.diagram(p, q)


def probability(
    logic: Logic, numbers: Numbers, setup: ExactSetup, times: Float[AnyArray, " times"] | None
) -> Bounded:
    """That of the diagram's function at each time, or in the long run if there are none."""
    xp = namespace(numbers)
    if times is None:
        events = _events_in_long_run(logic, numbers)
        solved = [_in_long_run(part, numbers) for part in setup.parts]
    else:
        events = _events_by(numbers.life, times)
        absorbing = setup.question == FIRST_FAILURE
        solved = [_over_time(part, numbers, times, absorbing=absorbing) for part in setup.parts]

    coin = xp.broadcast_to(numbers.coin[:, None], (len(numbers.coin), events.p.shape[1]))
    of_parts = [of_outcomes(each.outcomes) for each in solved]
    value = of_diagram(setup, [events, Chances(coin, 1 - coin), *of_parts])

    # Anything may have become of the paths that have left a truncated chain.
    missing = sum((each.missing for each in solved), xp.zeros_like(value))
    status = worst(Status.OK, *(each.status for each in solved))
    return Bounded(value, stop_gradient(value) * xp.minimum(missing, 1.0), missing, status)
