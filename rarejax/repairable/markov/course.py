"""What the solvers over time give, and how it goes on once the chain has settled.

After a long time the distribution keeps its shape, and only leaks away through the transitions that
leave the chain. It does so at a constant rate h, so every later value follows from exp(-h t).
"""

from typing import NamedTuple

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float
from rarejax.repairable.markov.backend import ratio

# Derived: below this x, two terms of the series for (1 - exp(-x)) / x leave an error of 2e-17.
_SMALL_EXPONENT = 1e-8


class Course(NamedTuple):
    """The expected rate of each of `Rates.rewards` at some times, and its total up to each."""

    rates: Float[AnyArray, "times rewards"]
    totals: Float[AnyArray, "times rewards"]


def continued(course: Course, further: Float[AnyArray, " times"], *, absorbing: bool) -> Course:
    """The course at times that are `further` on, for a chain that has settled."""
    xp = namespace(course)
    mass, _, failure, overflow = course.rates.T[:4]
    x = further * ratio(overflow + failure * absorbing, mass)
    is_small = x < _SMALL_EXPONENT
    mean_decay = xp.where(is_small, 1 - x / 2, -xp.expm1(-x) / xp.where(is_small, 1.0, x))
    return Course(
        rates=course.rates * xp.exp(-x)[:, None],
        totals=course.totals + course.rates * (further * mean_decay)[:, None],
    )
