"""Direct Monte Carlo, on the bit-sliced kernel."""

from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core.arrays import Array, Key, stop_gradient
from rarejax.core.blocks import stream_counted
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from rarejax.system import birnbaum, words
from rarejax.system.curve import at_times
from rarejax.system.model import System


@estimator(System)
def crude(key: Key, model: System, n: int, *, times: Any = None) -> Estimate:
    """The share of `n` independent states in which the system has failed.

    Args:
        times: Times at which to give the probability, instead of the model's.
    """
    kernel = model.structure._kernel
    value_key, slope_key = jax.random.split(key)
    width = words.width()

    def sample(p: Array, q: Array) -> Mean:
        def tally(key: Key, size: int, count: Array) -> Moments:
            fails = kernel.fails(
                words.bernoulli(key, stop_gradient(p), stop_gradient(q), size // width)
            )
            live = words.lowest(count - width * jnp.arange(size // width))
            return Moments.of_hits(words.count(fails & live), count)

        moments = stream_counted(tally, value_key, n, width * words.batch_words(kernel), width)
        return birnbaum.with_slope(
            Mean(moments, low=0.0, high=1.0), p, birnbaum.pivotal, q, slope_key, kernel, n
        )

    return from_summary("crude", at_times(model, times, sample), n)
