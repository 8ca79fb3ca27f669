"""Direct Monte Carlo (Kumamoto's review, section 3).

With ψ(x) = 1 when the component states x fail the system, and N independent states c_ν,

    Q_0 = (1 / N) Σ ψ(c_ν),    Var Q_0 = Q (1 - Q) / N.                      (equations 9 and 10)

The states are bit-sliced, so that each gate is evaluated for a machine word of them at once.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.blocks import stream_counted
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.summary import Mean
from rarejax.core.types import Array, ArrayLike, Float, Int, Key, Times
from rarejax.structure.structure import analysis_of
from rarejax.system import birnbaum, bitsliced
from rarejax.system.bernoulli import bernoulli
from rarejax.system.model import System
from rarejax.system.planning import block_plan
from rarejax.system.times import at_times, representative_probabilities

# Tuned: rough nanoseconds for one sample, which size the blocks and say when direct sampling is
# quick. Beyond the last figure, a component's draws are made a word at a time and cost no more.
# Checked on the "sampling" cells of the calibration matrix.
_NANOSECONDS_PER_GATE = 0.02
_NANOSECONDS_PER_FAILURE = 10
_COSTLIEST_PROBABILITY = 0.012


@estimator(System)
def crude(key: Key, model: System, n: int, *, times: Times | None = None) -> Estimate:
    """Estimate the probability of failure Q by direct Monte Carlo.

    It draws `n` independent states of the components and counts those in which the system has
    failed. It takes any structure and is very quick for each sample, but a relative error r needs
    `1 / (Q r**2)` of them. Below about 1e-7, use `coverage` or `splitting`.

    Args:
        key: A JAX random key.
        model: The system.
        n: The number of states.
        times: Times at which to give the probability, instead of the model's `time`.

    Returns:
        An `Estimate`, with one element for each of `times` if they are given. If no state fails,
        its status is `NO_HITS` and its interval is an upper bound. Its gradient comes from
        reversing each component in sampled states.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), [0.1, 0.2])
        >>> result = rj.system.crude(jax.random.key(0), pumps, 10**7)
        >>> print(f"{result.value:.3f}")
        0.020

    References:
        H. Kumamoto, Monte Carlo methods with variance reductions for system reliability
        evaluation, Kyoto University, section 3. It reviews the methods of Kumamoto, Tanaka and
        Inoue (1977 to 1989).
    """
    kernel = analysis_of(model.structure).kernel
    value_key, gradient_key = jax.random.split(key)
    width = bitsliced.width()

    def at_probabilities(p: Float[Array, " components"], q: Float[Array, " components"]) -> Mean:
        def draw_block(key: Key, size: int, counted: Int[ArrayLike, ""]) -> Moments:
            words = size // width
            psi = kernel.fails(bernoulli(key, stop_gradient(p), stop_gradient(q), words))
            mask = bitsliced.lowest(counted - width * jnp.arange(words))
            return Moments.of_hits(bitsliced.count(psi & mask), counted)

        block = width * bitsliced.batch_words(kernel)
        moments = stream_counted(draw_block, value_key, n, block, multiple=width)
        mean = Mean(moments, low=0.0, high=1.0)
        return birnbaum.with_gradient(
            mean, p, birnbaum.by_direct_sampling, q, gradient_key, kernel, n
        )

    return from_summary("crude", at_times(model, times, at_probabilities), n)


def sample_nanoseconds(model: System, options: Options) -> float:
    """The cost of one sample: evaluating the gates, and placing the components' failures."""
    p, q = representative_probabilities(model, options.get("times"))
    failures = float(np.minimum(np.minimum(p, q), _COSTLIEST_PROBABILITY).sum())
    gates = analysis_of(model.structure).kernel.size_for_bits
    return 1 + _NANOSECONDS_PER_GATE * gates + _NANOSECONDS_PER_FAILURE * failures


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    return block_plan(crude, options, sample_nanoseconds(model, options))


METHOD = Method(crude, plan)
