"""Sequential destruction (Easton and Wong, 1980; section 7.3 of Kumamoto's review).

Each component gets an artificial failure time: uniform on (0, 1] with probability P_i, and uniform
on (1, 2] with probability A_i = 1 - P_i. Only their order S_1 = (i_1, ..., i_n) is kept. If failure
number u is the one that fails the system,

    P(T <= 1 | S_1) = Σ_{j >= u} Ψ_j / Σ_{j >= 0} Ψ_j,                            (equation 52)

    Ψ_j = P_{i_1} ... P_{i_j} A_{i_(j+1)} ... A_{i_n} / (j! (n - j)!),             (equation 53)

and the estimate is the mean of this over the orders. We take the sums in logarithms, and widen the
interval for the orders that a sample may have missed (`failure_orders`).
"""

import jax.numpy as jnp
import numpy as np

from rarejax.core import profile, random
from rarejax.core.arrays import running_sum, stop_gradient
from rarejax.core.elementary import log_sum_exp
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.summary import Mean
from rarejax.core.types import Array, Float, Key, StatusCode, Times
from rarejax.dist.special import log_gamma
from rarejax.structure import ranks
from rarejax.structure.structure import analysis_of
from rarejax.system.failure_orders import LikelyCutSets, likely_cut_sets, mean_over_orders
from rarejax.system.model import System
from rarejax.system.planning import block_plan
from rarejax.system.times import at_times, underflow_status


def prepare(model: System, *, times: Times | None = None) -> LikelyCutSets:
    """Find the likeliest cut sets, for `prepared=`. Only the interval uses them.

    Args:
        model: The system. If its numbers are traced, the smallest cut sets are taken.
        times: The times of the curve. The sets are those of the middle one.
    """
    return likely_cut_sets(model, "sequential_destruction", times)


@estimator(System, prepare)
def sequential_destruction(
    key: Key,
    model: System,
    n: int,
    *,
    times: Times | None = None,
    prepared: LikelyCutSets | None = None,
) -> Estimate:
    """Estimate the probability of failure of a coherent structure by sequential destruction.

    It samples only the order in which the components fail. Given the order, the probability that
    the system has failed has a closed form, and the estimate is the mean of that. It needs no cut
    sets and suits small networks. In a large, reliable system the orders that matter are rare, so
    its interval is wide and `splitting` does better.

    Args:
        key: A JAX random key.
        model: The system, which must have no negations.
        n: The number of orders.
        times: Times at which to give the probability, instead of the model's `time`.
        prepared: The result of `sequential_destruction.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate`, whose interval allows for an order that starts with a likely cut set and
        that the sample missed.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> voter = rj.System(rj.at_least(2, "a", "b", "c"), 1e-6)
        >>> result = rj.system.sequential_destruction(jax.random.key(0), voter, 100)
        >>> print(f"{result.value:.1e}")
        3.0e-12

    References:
        M. C. Easton and C. K. Wong (1980), Sequential destruction method for Monte Carlo evaluation
        of system reliability, IEEE Transactions on Reliability R-29(1), 27-32.

        T. Tanaka, H. Kumamoto and K. Inoue (1989), Evaluation of a dynamic reliability problem
        based on order of component failure, IEEE Transactions on Reliability R-38(5), 573-576.
    """
    kernel = analysis_of(model.structure).kernel
    components = len(model.structure.names)
    j = np.arange(components + 1, dtype=np.int32)[:, None]
    # The factor n! cancels in the ratio, and keeps the logarithms small.
    log_binomial = (
        log_gamma(components + 1.0) - log_gamma(j + 1.0) - log_gamma(components - j + 1.0)
    )

    def at_probabilities(
        p: Float[Array, " components"], q: Float[Array, " components"]
    ) -> tuple[Mean, StatusCode]:
        def draw_times(key: Key, size: int) -> Float[Array, "components samples"]:
            uniform = random.uniform(key, (components, size))
            fixed_p, fixed_q = stop_gradient((p[:, None], q[:, None]))
            return jnp.where(
                uniform < fixed_p, uniform / fixed_p, 1 + (uniform - fixed_p) / fixed_q
            )

        def log_conditional(times: Float[Array, "components samples"]) -> Float[Array, " samples"]:
            rank = ranks.ranks(times)
            order = ranks.order(rank)
            zero = jnp.zeros((1, rank.shape[1]))
            log_first_failed = jnp.concatenate([zero, running_sum(jnp.log(p)[order])])
            log_rest_work = jnp.concatenate([running_sum(jnp.log(q)[order], reverse=True), zero])
            log_psi = log_first_failed + log_rest_work + log_binomial

            u = kernel.lifetime(rank).astype(jnp.int32)
            log_numerator = log_sum_exp(jnp.where(j >= u, log_psi, -np.inf), axis=0)
            return log_numerator - stop_gradient(log_sum_exp(log_psi, axis=0))

        block = profile.current().widths.orders.samples(components)
        mean = mean_over_orders(key, n, block, draw_times, log_conditional, prepared)
        # Logarithms do not underflow, but in float32 a probability of 0 may be one that did.
        value = stop_gradient(mean.moments.value * jnp.exp(mean.log_factor))
        return mean, underflow_status(value, p, q) * jnp.any(p == 0)

    mean, statuses = at_times(model, times, at_probabilities)
    return from_summary("sequential_destruction", mean, n, status=jnp.max(statuses))


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    components = len(model.structure.names)
    # Ranking compares every pair of components, until they are so many that it sorts them.
    nanoseconds = components * (30 + min(components, 600) / 4)
    options = with_prepared(sequential_destruction, model, options)
    return block_plan(sequential_destruction, options, nanoseconds)


METHOD = Method(sequential_destruction, plan)
