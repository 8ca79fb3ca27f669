"""The mean time to failure, exactly.

If the tree is one chain, a failure sends it back to its start, and the MTTF is the time over the
number of failures in the long run. Otherwise it is the integral of the probability of surviving, by
the trapezoidal rule in log time, which converges exponentially for a smooth integrand.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.status import Status, when, worst
from rarejax.core.types import Bool, Float
from rarejax.dist.base import typical_value
from rarejax.dynamic.logic import Logic
from rarejax.dynamic.markov import solution
from rarejax.dynamic.markov.chain import Chain
from rarejax.dynamic.markov.solution import FAILURE, FIRST_PATTERN, OVERFLOW, Chances, ExactSetup
from rarejax.dynamic.numbers import Numbers
from rarejax.repairable.markov.measures import Bounded

# Derived: this spacing resolves a life of a hundred equal stages to the last digit.
_LOG_TIME_STEP = 1 / 16
# Derived: the grid begins at exp(-24), or 4e-11, of the MTTF. Survival is taken as constant before.
_LOG_TIMES_BEFORE = 24
# Tuned: the grid ends where the integrand has fallen to this part of its peak. The search for that
# time takes steps of this factor, and gives up where a float64 would overflow.
_NEGLIGIBLE_TAIL = 1e-12
_SEARCH_FACTOR = 4.0
_LATEST_TIME = 1e300
# Tuned: the relative error beyond which the integral has not converged. It is judged by the rule on
# every second point, and so is far smaller unless a law has a corner.
_MOST_ERROR = 1e-6


def mttf(logic: Logic, numbers: Numbers, setup: ExactSetup) -> Bounded:
    xp = namespace(numbers)
    nothing = xp.zeros((), numbers.dormancy.dtype)
    if setup.may_last:
        return Bounded(nothing + np.inf, nothing, nothing, Status.INFINITE)
    if setup.grid is None:
        return _of_one_chain(numbers, setup)

    survival, _, _, status = solution.probability(logic, numbers, setup, setup.grid)
    integrand = setup.grid * survival

    def integral(stride: int) -> Float[np.ndarray, ""]:
        step = stride * _LOG_TIME_STEP
        before_grid = integrand[0] / np.expm1(step)
        return step * (before_grid + integrand[::stride].sum())

    value = integral(1)
    lost_at_start = setup.grid[0] * (survival[0] - survival[1]) / _LOG_TIME_STEP
    error = stop_gradient(abs(value - integral(2)) + lost_at_start + integrand[-1])
    has_converged = error <= _MOST_ERROR * value
    return Bounded(
        value, nothing, nothing, worst(status, when(~has_converged, Status.NOT_CONVERGED))
    )


def _of_one_chain(numbers: Numbers, setup: ExactSetup) -> Bounded:
    (part,) = setup.parts
    found, status = solution.averages(part, numbers)
    time = found[FIRST_PATTERN:].sum()
    value = time / found[FAILURE]
    if part.depth is None:
        nothing = namespace(value).zeros_like(value)
        return Bounded(value, nothing, nothing, status)
    # Each path that leaves a truncated chain may fail at once, or come back after an excursion.
    least = time / (found[FAILURE] + found[OVERFLOW])
    most = (time + found[OVERFLOW] * part.excursion_time(numbers)) / found[FAILURE]
    return Bounded(value, stop_gradient(value - least), stop_gradient(most - value), status)


def grid(numbers: Numbers, survival_at: Callable[[float], float]) -> Float[np.ndarray, " times"]:
    """The times for the integral, from a search for where survival has died away."""
    lives = [1 / numbers.life.rate[numbers.life.rate > 0]]
    lives += [np.asarray(typical_value(law)) for _, law in numbers.life.others]
    typical = np.concatenate(lives)
    time = float(typical[typical > 0].min(initial=_LATEST_TIME)) / len(numbers.dormancy)
    peak = 0.0
    while time < _LATEST_TIME:
        integrand = time * survival_at(time)
        peak = max(peak, integrand)
        if integrand <= _NEGLIGIBLE_TAIL * peak:
            earliest = np.log(peak or time) - _LOG_TIMES_BEFORE
            return np.exp(np.arange(earliest, np.log(time) + _LOG_TIME_STEP, _LOG_TIME_STEP))
        time *= _SEARCH_FACTOR
    raise ModelError("The MTTF is infinite or too large to find, since a life has so heavy a tail.")


def may_last(logic: Logic, setup: ExactSetup) -> bool:
    """Whether the top can survive for ever. The diagram of `setup` is that of surviving."""
    has_failed = np.ones((len(logic.events), 1))
    either_way = np.full((len(logic.dependencies), 1), 0.5)
    chances = [Chances(has_failed, 1 - has_failed), Chances(either_way, either_way)]
    for part in setup.parts:
        can_end_fatally = (part.chain.target >= part.chain.states).any()
        final_patterns = part.chain.pattern[is_final(part.chain)]
        is_possible = [can_end_fatally, *np.isin(range(len(part.chain.patterns)), final_patterns)]
        chances.append(solution.of_outcomes(np.array(is_possible, float)[:, None]))
    return bool(solution.of_diagram(setup, chances)[0] > 0)


def is_final(chain: Chain) -> Bool[np.ndarray, " states"]:
    """Whether each state is in a class that the chain never leaves."""
    size = chain.states + 2
    graph = coo_array(
        (np.ones(len(chain.source), bool), (chain.source, chain.target)), (size, size)
    )
    _, classes = connected_components(graph, connection="strong")
    leaving = classes[chain.source] != classes[chain.target]
    return ~np.isin(classes[: chain.states], classes[chain.source[leaving]])
