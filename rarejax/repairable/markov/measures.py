"""The measures of a system, from the solutions of its chains.

Every long-run measure is a ratio of averages. For the MTTF, a failure sends the chain back to its
start, so that the mean time between those is the mean time to the first.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Float, StatusCode
from rarejax.repairable.markov import truncation
from rarejax.repairable.markov.chain import MarkovChain
from rarejax.repairable.markov.course import Course
from rarejax.repairable.markov.iteration import Sweeps, averages_by_iteration
from rarejax.repairable.markov.listed_reduction import ListedReduction
from rarejax.repairable.markov.reduction import averages_by_reduction
from rarejax.repairable.markov.squaring import course_by_squaring
from rarejax.repairable.markov.uniformisation import course_by_uniformisation
from rarejax.repairable.model import Repairable

ABSORBING_MEASURES = ("mttf", "unreliability")

# Derived: the MTTF of several parts is the integral of their survival, by the trapezoidal rule in
# log time. These are the logs of its times over a rough MTTF. What comes before them is 2e-16 of
# that, and the spacing resolves a life of a hundred equal stages to the same accuracy.
_LOG_TIME_STEP = 1 / 16
_LOG_TIMES = np.arange(-36, 8, _LOG_TIME_STEP)
LATEST_TIME_OVER_MTTF = float(np.exp(_LOG_TIMES[-1]))


class Part(eqx.Module):
    """A chain, with what its solvers need.

    Attributes:
        chain: The chain.
        averaging: How to find long-run averages. With `None` it is by dense reduction.
        steps: The steps of uniformisation. With `None`, a course is found by squaring.
        is_lumped: Whether some class has several types.
        is_truncated: Whether the chain leaves some states out.
        can_last: Whether it has states from which the system can never fail.
    """

    chain: MarkovChain
    averaging: Sweeps | ListedReduction | None = None
    steps: int | None = eqx.field(static=True, default=None)
    is_lumped: bool = eqx.field(static=True, default=False)
    is_truncated: bool = eqx.field(static=True, default=False)
    can_last: bool = eqx.field(static=True, default=False)


class Bounded(NamedTuple):
    """A value, how far below and above it the truth may be, and the status of its solvers."""

    value: Float[AnyArray, "*times"]
    below: Float[AnyArray, "*times"]
    above: Float[AnyArray, "*times"]
    status: StatusCode

    @property
    def looseness(self) -> Float[AnyArray, ""]:
        """The largest relative error that the bounds allow. It is NaN or infinite if they are."""
        xp = namespace(self)
        width = xp.maximum(self.below, self.above)
        return xp.max(xp.where(width == 0, 0.0, width / self.value))


def averages(model: Repairable, part: Part) -> tuple[Float[AnyArray, " 4"], StatusCode]:
    rates = part.chain.rates(model)
    if isinstance(part.averaging, Sweeps):
        failure_rate, repair_rate = part.chain.class_rates(model)
        slowest = namespace(rates).where(repair_rate > 0, repair_rate, failure_rate).min()
        found, has_converged = averages_by_iteration(part.chain, part.averaging, rates, slowest)
        return found, when(~has_converged, Status.NOT_CONVERGED)
    if part.averaging is None:
        return averages_by_reduction(part.chain, rates), np.int32(Status.OK)
    return part.averaging(rates), np.int32(Status.OK)


def _course(
    model: Repairable, part: Part, times: Float[AnyArray, " times"], *, absorbing: bool
) -> tuple[Course, StatusCode]:
    rates = part.chain.rates(model)
    if part.steps is None:
        course, is_imprecise = course_by_squaring(part.chain, rates, times, absorbing=absorbing)
        return course, when(is_imprecise, Status.PRECISION)
    course, is_enough = course_by_uniformisation(
        part.chain, rates, times, part.steps, absorbing=absorbing
    )
    return course, when(~is_enough, Status.NOT_CONVERGED)


def long_run(model: Repairable, parts: tuple[Part, ...], measure: str) -> Bounded:
    """The unavailability or a mean time. Only the MTTF may be of several parts."""
    xp = namespace(model)
    if len(parts) > 1:
        return _mttf_of_parts(model, parts)
    (part,) = parts
    (_, down, failure, overflow), status = averages(model, part)
    starts_down, starts_up = part.chain.start(model)

    def measure_of(down: AnyArray, failure: AnyArray) -> AnyArray:
        if measure == "mttf":
            return xp.where(part.can_last, np.inf, starts_up / failure)
        unavailability = starts_down + starts_up * down
        if measure == "unavailability":
            return unavailability
        return (unavailability if measure == "mdt" else 1.0) / (starts_up * failure)

    value = measure_of(down, failure)
    if not part.is_truncated:
        return Bounded(value, xp.zeros_like(value), xp.zeros_like(value), status)

    # The averages leave out the time of the excursions, which is at most this many times theirs.
    down, failure, overflow = stop_gradient((down, failure, overflow))
    excursion = truncation.excursion(model, part.chain)
    away = overflow * excursion.time
    more_failures = overflow + (0.0 if measure == "mttf" else away * excursion.failure_rate)
    least = measure_of(down / (1 + away), failure + more_failures)
    most = measure_of(down + away, failure / (1 + away))
    return Bounded(value, stop_gradient(value - least), stop_gradient(most - value), status)


def _in_series(down: AnyArray, up: AnyArray) -> AnyArray:
    """The probability that some part is down, as a sum over which of the rows is the first."""
    xp = namespace(down)
    return (down * xp.cumprod(xp.concatenate([xp.ones_like(up[:1]), up[:-1]]), axis=0)).sum(0)


def over_time(
    model: Repairable, parts: tuple[Part, ...], measure: str, times: Float[AnyArray, " times"]
) -> Bounded:
    """A measure at each time, from new. The expected failures must be of one part."""
    xp = namespace(model)
    absorbing = measure in ABSORBING_MEASURES
    courses, statuses = zip(
        *(_course(model, part, times, absorbing=absorbing) for part in parts), strict=True
    )
    course = jax.tree.map(lambda *leaves: xp.stack(leaves), *courses)
    mass, down, _, _ = xp.moveaxis(course.rates, -1, 0)
    _, _, failures, overflowed = xp.moveaxis(course.totals, -1, 0)
    starts_down, starts_up = parts[0].chain.start(model)

    # Anything may have become of the paths that have left a truncated chain.
    above = stop_gradient(starts_up * overflowed.sum(0))
    if measure == "expected_failures":
        value = starts_up * failures[0]
        if parts[0].is_truncated:
            above *= 1 + truncation.excursion(model, parts[0].chain).failure_rate * stop_gradient(
                times
            )
    elif absorbing:
        value = starts_down + starts_up * _in_series(failures, mass)
    else:
        value = starts_down + starts_up * _in_series(down, mass - down)
    return Bounded(value, xp.zeros_like(value), above, worst(*statuses))


def rough_mttf(model: Repairable, parts: tuple[Part, ...]) -> Float[AnyArray, ""]:
    """That of parts in series, were each one's time to failure exponential."""
    model = stop_gradient(model)
    return 1 / sum(averages(model, part)[0][2] for part in parts if not part.can_last)


def _mttf_of_parts(model: Repairable, parts: tuple[Part, ...]) -> Bounded:
    xp = namespace(model)
    times = rough_mttf(model, parts) * np.exp(_LOG_TIMES)
    courses, statuses = zip(
        *(_course(model, part, times, absorbing=True) for part in parts), strict=True
    )
    integrand = times * xp.stack([course.rates[:, 0] for course in courses]).prod(0)
    value = _LOG_TIME_STEP * integrand.sum()
    is_cut_short = integrand[-1] > np.finfo(value.dtype).eps * value
    status = worst(*statuses, when(is_cut_short, Status.NOT_CONVERGED))
    return Bounded(value, xp.zeros_like(value), xp.zeros_like(value), status)


def solve(
    model: Repairable,
    parts: tuple[Part, ...],
    measure: str,
    times: Float[AnyArray, " times"] | None,
) -> Bounded:
    """The measure at these times, or in the long run if there are none."""
    with np.errstate(all="ignore"):
        if times is None:
            return long_run(model, parts, measure)
        return over_time(model, parts, measure, times)
