"""The course of a small chain over time, from exp(Q T) = (I + Q T / 2^m)^(2^m) by m squarings.

The squares are the transition matrices for T / 2^m, twice that, and so on. Any earlier time is a
sum of those, by its binary digits, so a whole curve costs little more than its last point.
"""

from typing import NamedTuple

import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.repairable.markov.backend import fold, product
from rarejax.repairable.markov.chain import Rates, Transitions
from rarejax.repairable.markov.course import Course, continued
from rarejax.repairable.markov.reduction import rate_matrix

SQUARINGS = 72
"""Derived: the first step has the probabilities q T / 2^m, and the relative error is of their
order. This keeps them below the limit for any q T up to 1e-9 * 2^72, which is 4.7e12.
"""
_LARGEST_FIRST_STEP = 1e-9
# Derived: by this many of its slowest event's mean times, a chain has forgotten its start to 1e-17.
_MEAN_TIMES_TO_SETTLE = 40


class _Squares(NamedTuple):
    """One step's transitions and rewards, and where the steps so far have taken each time."""

    off_diagonal: Float[AnyArray, "states+1 states+1"]
    rewards: Float[AnyArray, "states+1 rewards"]
    distribution: Float[AnyArray, "times states+1"]
    totals: Float[AnyArray, "times rewards"]


def course_by_squaring(
    chain: Transitions, rates: Rates, times: Float[AnyArray, " times"], *, absorbing: bool
) -> tuple[Course, Bool[AnyArray, ""]]:
    """The course from the start, and whether the floating-point type is too coarse for it."""
    xp = namespace(rates)
    q = xp.pad(rate_matrix(chain, rates), ((0, 1), (0, 0)))
    rewards = xp.pad(rates.rewards.T, ((0, 1), (0, 0)))
    is_diagonal = np.eye(len(q), dtype=bool)

    fixed = stop_gradient(rates.transitions)
    longest = _LARGEST_FIRST_STEP * 2.0**SQUARINGS / fixed.max()
    reached = xp.minimum(times, longest)
    T = reached.max()
    first_step = T * 2.0**-SQUARINGS

    def square(now: _Squares, digits: Bool[AnyArray, " times"]) -> _Squares:
        # The diagonal is remade from its row each time. Otherwise its rounding error would double.
        stay = xp.maximum(1 - now.off_diagonal.sum(1, keepdims=True), 0.0)
        P = xp.where(is_diagonal, stay, now.off_diagonal)
        takes_step = digits[:, None]
        return _Squares(
            off_diagonal=xp.where(is_diagonal, 0.0, product(P, P)),
            rewards=now.rewards + product(P, now.rewards),
            distribution=xp.where(takes_step, product(now.distribution, P), now.distribution),
            totals=now.totals + takes_step * product(now.distribution, now.rewards),
        )

    # A single time is T itself, and has its derivatives through T.
    steps = stop_gradient(reached / xp.where(T > 0, T, 1.0)) * 2.0**SQUARINGS
    digits = xp.floor(steps * 2.0 ** -np.arange(SQUARINGS + 1)[:, None]) % 2 == 1
    at_start = xp.broadcast_to(xp.pad(rates.starting_distribution, (0, 1)), (len(times), len(q)))
    no_totals = xp.zeros((len(times), rewards.shape[1]), q.dtype)
    start = _Squares(q * first_step, rewards * first_step, at_start, no_totals)
    last = fold(square, start, digits)
    course = Course(product(last.distribution, rewards), last.totals)

    slowest = xp.where(fixed > 0, fixed, np.inf).min()
    underflows = (T > 0) & (slowest * stop_gradient(first_step) < np.finfo(q.dtype).tiny)
    is_unsettled = (times.max() > longest) & (slowest * longest < _MEAN_TIMES_TO_SETTLE)
    return continued(course, times - reached, absorbing=absorbing), underflows | is_unsettled
