"""Dagger sampling (Kumamoto, Tanaka, Inoue and Henley, 1980; section 5 of Kumamoto's review).

One uniform number decides a run of floor(1 / P_i) trials of component i, of which at most one is a
failure. Each trial z_ν still has the right law, so

    Q_2 = (1 / N) Σ ψ(z_ν)                                                         (equation 29)

is unbiased. The trials of a run are negatively correlated, and in a coherent system so are the
ψ(z_ν), which makes the variance less than that of direct sampling (equations 30 to 32).

The paper gives no estimate of that variance. Here the trials are in independent groups, and the
error is their scatter. A run that passes the end of its group is cut off there, which leaves the
probability of each trial unchanged.
"""

import jax
import jax.numpy as jnp

from rarejax.core.arrays import ceil_div, stop_gradient
from rarejax.core.blocks import equal_parts, stream
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.summary import Mean
from rarejax.core.types import Array, Bool, Float, Key, Times, UInt
from rarejax.structure.structure import analysis_of
from rarejax.system import birnbaum, bitsliced
from rarejax.system._crude import sample_nanoseconds
from rarejax.system.bernoulli import Placement, fine_uniform, place_bits, rarer_outcome, share_lanes
from rarejax.system.model import System
from rarejax.system.planning import block_plan
from rarejax.system.times import at_times

# Tuned: longer groups keep more of the negative correlation, and more groups give a steadier error.
# Checked on the `dagger` cells of the calibration matrix.
_LONGEST_GROUP = 4096
_FEWEST_GROUPS = 50
_LEAST_BLOCK = 2**16


def dagger_states(
    key: Key,
    p: Float[Array, " components"],
    q: Float[Array, " components"],
    groups: int,
    group_words: int,
    group_trials: int,
) -> UInt[Array, "components groups*group_words"]:
    """Independent groups of trials, each in the first `group_trials` bits of its words."""
    rare = rarer_outcome(p, q)
    inverse = 1 / jnp.maximum(rare, 1e-30)
    run_length = jnp.minimum(jnp.floor(inverse), group_trials)
    runs_per_group = jnp.where(rare > 0, jnp.ceil(group_trials / run_length), 0.0)

    # A component's runs are numbered through all the groups, and dealt to its lanes in turn.
    lanes = share_lanes(runs_per_group, groups * group_words)
    inverse = inverse[lanes.component]
    run_length = run_length[lanes.component]
    runs_per_group = runs_per_group[lanes.component]
    runs = jnp.where(lanes.rank < lanes.siblings, groups * runs_per_group, 0.0)

    def pierce(key: Key, run: Float[Array, " lanes"]) -> Placement:
        group = jnp.floor((run + 0.5) / jnp.maximum(runs_per_group, 1.0))
        # The uniform number falls in subinterval `offset` of length P_i, or beyond the last.
        offset = jnp.floor(fine_uniform(key, run.shape) * inverse)
        trial = (run - group * runs_per_group) * run_length + offset
        occurs = (run < runs) & (offset < run_length) & (trial < group_trials)
        return Placement(
            position=run + lanes.siblings,
            trial=group * (group_words * bitsliced.width()) + trial,
            occurs=occurs,
            unfinished=run + lanes.siblings < runs,
        )

    states = place_bits(key, pierce, lanes.rank, lanes, len(p), groups * group_words)
    return states ^ bitsliced.fill(p > q)[:, None]


@estimator(System)
def dagger(key: Key, model: System, n: int, *, times: Times | None = None) -> Estimate:
    """Estimate the probability of failure Q by dagger sampling.

    It counts failed states as `crude` does, but a component of probability p fails at most once in
    each run of about `1 / p` states. For a coherent structure that lowers the variance, most of all
    when the components fail often. It does not make failure more frequent, so below about 1e-7 use
    `coverage` or `splitting`.

    Args:
        key: A JAX random key.
        model: The system.
        n: The number of states. It is rounded down to a whole number of equal groups.
        times: Times at which to give the probability, instead of the model's `time`.

    Returns:
        An `Estimate`, whose error is the scatter between independent groups of states. If no state
        fails, its status is `NO_HITS` and its interval is an upper bound.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), [0.1, 0.2])
        >>> result = rj.system.dagger(jax.random.key(0), pumps, 10**7)
        >>> print(f"{result.value:.3f}")
        0.020

    References:
        H. Kumamoto, K. Tanaka, K. Inoue and E. J. Henley (1980), Dagger-sampling Monte Carlo for
        system unavailability evaluation, IEEE Transactions on Reliability R-29(2), 122-125.
    """
    kernel = analysis_of(model.structure).kernel
    value_key, gradient_key = jax.random.split(key)
    groups, group_trials = equal_parts(n, _LONGEST_GROUP, _FEWEST_GROUPS)
    group_words = ceil_div(group_trials, bitsliced.width())
    used_bits = bitsliced.lowest(group_trials - bitsliced.width() * jnp.arange(group_words))

    def at_probabilities(p: Float[Array, " components"], q: Float[Array, " components"]) -> Mean:
        def draw_block(key: Key, mask: Bool[Array, " groups"]) -> Moments:
            z = dagger_states(
                key, stop_gradient(p), stop_gradient(q), len(mask), group_words, group_trials
            )
            psi = kernel.fails(z).reshape(-1, group_words) & used_bits
            return Moments.of(bitsliced.count(psi) / group_trials, mask)

        block = max(bitsliced.batch_words(kernel) // group_words, 1)
        moments = stream(draw_block, value_key, groups, block)
        mean = Mean(moments, low=0.0, high=1.0, trials=float(group_trials))
        return birnbaum.with_gradient(
            mean, p, birnbaum.by_direct_sampling, q, gradient_key, kernel, n
        )

    return from_summary("dagger", at_times(model, times, at_probabilities), groups * group_trials)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    return block_plan(dagger, options, sample_nanoseconds(model, options), _LEAST_BLOCK)


METHOD = Method(dagger, plan)
