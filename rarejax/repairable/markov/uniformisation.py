"""The course of a large chain over time, by uniformisation (Jensen, 1953).

With a rate Λ above that of every state, the chain is one of discrete steps P = I + Q / Λ, taken at
the events of a Poisson process. So the distribution at the time t is

    p(t) = Σ_k Poisson(k; Λ t) p(0) P^k,

in which every term is positive. The steps end once the chain has settled (see `course`), so their
number follows the slowest repair and not the length of the mission.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import gammaln

from rarejax.core import clock, loops
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.repairable.markov.backend import for_each, product, ratio, sum_by
from rarejax.repairable.markov.chain import Rates, Transitions
from rarejax.repairable.markov.course import Course, continued

Distribution = Float[AnyArray, " states"]

# Derived: this margin keeps the probability of staying clear of cancellation.
_RATE_MARGIN = 1.02
# Derived: a Poisson law has under 1e-15 of its mass this many standard deviations above its mean.
_DEVIATIONS = 8
# Tuned: the chain has settled if the second half of the steps changed no state's share by more
# than this fraction of itself, or by so many roundings.
_SETTLED_ROUNDINGS = 1e6
# Derived: with fewer, the last Poisson law that they can serve would reach into the first half.
_FEWEST_STEPS_TO_SETTLE = 1024
_FEWEST_STEPS = 64


def _uniform_rate(chain: Transitions, rates: Rates) -> Float[AnyArray, ""]:
    return _RATE_MARGIN * stop_gradient(sum_by(chain.source, rates.transitions, chain.states).max())


def _stepper(
    chain: Transitions, rates: Rates
) -> Callable[[Distribution, int], tuple[Distribution, Float[AnyArray, "steps 4"]]]:
    """The function that takes some steps, and gives the mean rewards before each."""
    xp = namespace(rates)
    states = chain.states
    jumps = rates.transitions / _uniform_rate(chain, rates)
    stay = 1 - sum_by(chain.source, jumps, states)
    rewards = rates.rewards

    if xp is np:
        from scipy.sparse import csr_array

        arrivals = csr_array((jumps, (chain.target, chain.source)), (states + 2, states))[:states]

        def on_host(p: Distribution, steps: int) -> tuple[Distribution, Float[AnyArray, "steps 4"]]:
            means = np.empty((steps, len(rewards)))
            for k in range(steps):
                clock.check()
                means[k] = rewards @ p
                p = stay * p + arrivals @ p
            return p, means

        return on_host

    def step(p: Distribution, _: None) -> tuple[Distribution, Float[AnyArray, " 4"]]:
        arrived = sum_by(chain.target, jumps * p[chain.source], states + 2)[:states]
        return stay * p + arrived, product(rewards, p)

    def traced(p: Distribution, steps: int) -> tuple[Distribution, Float[AnyArray, "steps 4"]]:
        # A gradient keeps the start of each stretch, and takes the steps within it again.
        length = 1 << steps.bit_length() // 2
        stretch = jax.checkpoint(lambda p, _: loops.scan(jax.checkpoint(step), p, length=length))
        p, means = loops.scan(stretch, p, length=steps // length)
        return p, means.reshape(steps, -1)

    return traced


def _has_settled(earlier: Distribution, later: Distribution, steps: int) -> Bool[AnyArray, ""]:
    floats = np.finfo(later.dtype)
    earlier, later = stop_gradient((ratio(earlier, earlier.sum()), ratio(later, later.sum())))
    tolerance = min(_SETTLED_ROUNDINGS * floats.eps, floats.eps**0.5)
    is_same = abs(later - earlier) <= tolerance * later + floats.tiny / floats.eps**2
    return is_same.all() & (steps >= _FEWEST_STEPS_TO_SETTLE)


def _most_events(chain: Transitions, steps: int) -> Float[AnyArray, ""]:
    """The largest Λ t that so many steps can serve."""
    # The deepest state is reached only by that many more steps than the rest.
    spare = namespace(chain).maximum(steps - chain.level.max() - 3 * _DEVIATIONS, 0)
    return ((spare + _DEVIATIONS**2 / 4) ** 0.5 - _DEVIATIONS / 2) ** 2


def steps_needed(chain: Transitions, rates: Rates, time: float, most: float) -> int | None:
    """The power of two that reaches this time or lets the chain settle, if it is at most `most`."""
    events = _uniform_rate(chain, rates) * time
    enough = _FEWEST_STEPS
    while _most_events(chain, enough) < events and enough <= most:
        enough *= 2
    if enough <= min(most, 4 * _FEWEST_STEPS_TO_SETTLE):
        return enough

    # No chain settles before its slowest repair has had time to end.
    slowest = rates.transitions[chain.is_repair].min(initial=np.inf)
    fewest = (
        -2
        * math.log(_SETTLED_ROUNDINGS * np.finfo(float).eps)
        * _uniform_rate(chain, rates)
        / slowest
    )
    if min(enough, fewest) > most:
        return None
    take_steps = _stepper(chain, rates)
    steps = _FEWEST_STEPS_TO_SETTLE // 2
    earlier, _ = take_steps(rates.starting_distribution, steps)
    while 2 * steps < enough and 2 * steps <= most:
        later, _ = take_steps(earlier, steps)
        steps *= 2
        if _has_settled(earlier, later, steps):
            return steps
        earlier = later
    return enough if enough <= most else None


def course_by_uniformisation(
    chain: Transitions,
    rates: Rates,
    times: Float[AnyArray, " times"],
    steps: int,
    *,
    absorbing: bool,
) -> tuple[Course, Bool[AnyArray, ""]]:
    """The course from the start, and whether these steps were enough for it."""
    xp = namespace(rates)
    take_steps = _stepper(chain, rates)
    halfway, first_half = take_steps(rates.starting_distribution, steps // 2)
    last, second_half = take_steps(halfway, steps // 2)
    means = xp.concatenate([first_half, second_half])
    rate = _uniform_rate(chain, rates)
    totals = xp.pad(xp.cumsum(means[:-1], axis=0), ((1, 0), (0, 0))) / rate

    k = np.arange(steps)

    def at(time: Float[AnyArray, ""]) -> Course:
        events = xp.maximum(rate * time, np.finfo(means.dtype).tiny)
        log_weights = k * xp.log(events) - gammaln(k + 1)
        weights = xp.exp(log_weights - stop_gradient(log_weights.max()))
        weights = xp.where(time > 0, weights / weights.sum(), k == 0)
        return Course(product(weights, means), product(weights, totals))

    reached = xp.minimum(times, _most_events(chain, steps) / rate)
    is_enough = (reached == times).all() | _has_settled(halfway, last, steps)
    return continued(for_each(xp, at, reached), times - reached, absorbing=absorbing), is_enough
