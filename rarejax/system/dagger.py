"""Dagger sampling (Kumamoto, Tanaka, Inoue and Henley, 1980).

Each component fails at most once in a run of about 1 / p trials, which makes the trials of a
coherent system negatively correlated. They are therefore not independent, and the error comes from
the scatter between independent groups of trials.
"""

from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core.arrays import Array, Key, ceil_div, stop_gradient
from rarejax.core.blocks import equal_parts, stream
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from rarejax.system import birnbaum, words
from rarejax.system.curve import at_times
from rarejax.system.model import System

_LONGEST_GROUP = 4096
_FEWEST_GROUPS = 50


@estimator(System)
def dagger(key: Key, model: System, n: int, *, times: Any = None) -> Estimate:
    """The share of `n` dagger-sampled states in which the system has failed.

    `n` is rounded down to a whole number of equal groups.

    Args:
        times: Times at which to give the probability, instead of the model's.
    """
    kernel = model.structure._kernel
    value_key, slope_key = jax.random.split(key)
    groups, length = equal_parts(n, _LONGEST_GROUP, _FEWEST_GROUPS)
    span = ceil_div(length, words.width())
    used = words.lowest(length - words.width() * jnp.arange(span))

    def sample(p: Array, q: Array) -> Mean:
        def tally(key: Key, live: Array) -> Moments:
            fails = kernel.fails(
                words.dagger(key, stop_gradient(p), stop_gradient(q), len(live), span, length)
            )
            return Moments.of(words.count(fails.reshape(-1, span) & used) / length, live)

        moments = stream(tally, value_key, groups, max(words.batch_words(kernel) // span, 1))
        mean = Mean(moments, low=0.0, high=1.0, trials=float(length))
        return birnbaum.with_slope(mean, p, birnbaum.pivotal, q, slope_key, kernel, n)

    return from_summary("dagger", at_times(model, times, sample), groups * length)
