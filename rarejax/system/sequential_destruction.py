"""Sequential destruction (Easton and Wong, 1980, in the form of Tanaka, Kumamoto and Inoue, 1989).

Each component gets an artificial failure time: uniform before time 1 with probability p, and
uniform between 1 and 2 otherwise. Only the order of those times is kept, and given the order, the
probability that the system has failed by time 1 has a closed form.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key, running_sum, stop_gradient
from rarejax.core.elementary import log_sum_exp
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.summary import Mean
from rarejax.dist.special import log_gamma
from rarejax.structure import ranks
from rarejax.system import orders
from rarejax.system.curve import at_times, underflow
from rarejax.system.model import System


def prepare(model: System, *, times: Any = None) -> Array:
    """The likeliest cut sets, which only the interval uses."""
    return orders.likely_starts(model, "sequential_destruction", times)


@estimator(System, prepare)
def sequential_destruction(
    key: Key, model: System, n: int, *, times: Any = None, prepared: Any = None
) -> Estimate:
    """The probability of failure of a coherent structure, from `n` orders of failure.

    Args:
        times: Times at which to give the probability, instead of the model's.
    """
    kernel = model.structure._kernel
    count = len(model.structure.names)
    failures = np.arange(count + 1, dtype=np.int32)[:, None]
    log_orders = (
        log_gamma(count + 1.0) - log_gamma(failures + 1.0) - log_gamma(count - failures + 1.0)
    )

    def sample(p: Array, q: Array) -> tuple[Mean, Array]:
        def draw(key: Key, size: int) -> Array:
            u = random.uniform(key, (count, size))
            before, after = stop_gradient((p[:, None], q[:, None]))
            return jnp.where(u < before, u / before, 1 + (u - before) / after)

        def observe(failure_times: Array) -> Array:
            rank = ranks.ranks(failure_times)
            order = ranks.order(rank)
            zero = jnp.zeros((1, rank.shape[1]))
            early = jnp.concatenate([zero, running_sum(jnp.log(p)[order])])
            late = jnp.concatenate([running_sum(jnp.log(q)[order], reverse=True), zero])
            logs = (
                early + late + log_orders
            )  # The order, with exactly this many failures by time 1.
            failed = jnp.where(failures >= kernel.lifetime(rank).astype(jnp.int32), logs, -np.inf)
            return log_sum_exp(failed, axis=0) - stop_gradient(log_sum_exp(logs, axis=0))

        mean = orders.average(key, n, max(2**15 // count, 32), draw, observe, prepared)
        # Logarithms do not underflow, but in float32 a probability of 0 may be one that did.
        return mean, underflow(
            stop_gradient(mean.moments.value * jnp.exp(mean.log_factor)), p, q
        ) * jnp.any(p == 0)

    mean, status = at_times(model, times, sample)
    return from_summary("sequential_destruction", mean, n, status=jnp.max(status))
