"""Importance sampling by twisting the shock and the stages (Asmussen and Glynn, 2007, chapter VI).

V and T_M, ..., T_{K-2} are drawn in turn from twisted laws, and the last stage is integrated out.
With the likelihood ratio L of each draw, and the survival function sf of the last stage,

    p_F = E[L_V L_M ... L_{K-2} sf(V - S_{M,K-1})].

Borodina and Lukashenko have no such method. It covers the light tails on which theirs fails. The
textbook's twist, by exp(θ t), needs a moment generating function. Ours acts on bins of each law, so
it is defined for any, and by default it adapts to the gap that is left (`twisting`).
"""

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model, estimator
from rarejax.core.gradients import with_gradient_of
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import Key
from rarejax.core.validation import one_of
from rarejax.degradation.estimation import Observations, estimate_measure
from rarejax.degradation.gradient import log_weight_surrogate
from rarejax.degradation.model import Degradation, failure_event
from rarejax.degradation.planning import block_plan, prepared_options
from rarejax.degradation.preparation import Preparation, as_preparation, prepare_twists
from rarejax.degradation.stages import SumVersusShock
from rarejax.degradation.twisting import Twist, draw_failures, draw_shocks_given_failure

TWISTS = ("adaptive", "exponential")

# Tuned: a twisted time costs several plain ones and few are needed, so the blocks are smaller than
# the other methods'. Checked on the timings of `bench.degradation`.
_TIMES_IN_BLOCK = 1 << 18
_UNCOMPILED_SAMPLES = 4096


def prepare(model: Degradation, *, twist: str = "adaptive") -> Preparation:
    """Tabulate the tails of the stages' partial sums, and the twist of `importance_sampling`.

    The result is memoized. A traced model is prepared within every call, so pass `prepared=` in a
    loop under `jit` or `grad`. The tables of a model with other numbers leave the estimate
    unbiased, and its variance grows with the difference.

    Args:
        model: The stages and the shock.
        twist: `"adaptive"` or `"exponential"`, as the estimator will be given it.

    Returns:
        The value for `prepared=`.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> def model(limit):
        ...     return rj.Degradation(rj.dist.Exponential(1.0), rj.dist.Constant(limit), count=5)
        >>> tables = rj.degradation.importance_sampling.prepare(model(30.0))
        >>> result = rj.degradation.importance_sampling(
        ...     jax.random.key(0), model(30.7), 20_000, prepared=tables
        ... )
        >>> print(f"{result.value:.0e}")
        2e-09
    """
    is_exponential = one_of("twist", twist, TWISTS) == "exponential"
    return prepare_twists(check_model("prepare", model, Degradation), exponential=is_exponential)


def _twisted_failures(event: SumVersusShock, twist: Twist, key: Key, size: int) -> Observations:
    failures = draw_failures(key, stop_gradient(event), stop_gradient(twist), size)
    # A weight is 0 where a bounded last stage cannot close the gap.
    failed = failures.log_weight > -np.inf
    surrogate = log_weight_surrogate(event, failures.times, failures.shock, failed)
    return Observations(with_gradient_of(failures.log_weight, surrogate), failures.shock)


def _with_constant_stages(event: SumVersusShock, key: Key, size: int) -> Observations:
    """S is known, so every observation is exactly F_V(S)."""
    log_probability = jnp.broadcast_to(event.shock.logcdf(event.offset), (size,))
    shock = draw_shocks_given_failure(key, event.shock, log_probability)
    return Observations(log_probability, shock)


@estimator(Degradation, prepare=prepare)
def importance_sampling(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    twist: str = "adaptive",
    prepared: Preparation | None = None,
) -> Estimate:
    """Estimate p = P(S >= V), or a measure of the cycle, by twisting every time towards failure.

    It draws an early shock, and then stages that tend to outlast it, of which the last is
    integrated out. The estimate is the mean of the samples' weights. With the adaptive twist it
    suits light tails, heavy tails and any mixture of them, down to a p of about 1e-300. Where one
    heavy stage explains a failure, `conditional` can be far quicker.

    Args:
        key: A JAX random key.
        model: The stages and the shock.
        n: The number of independent samples.
        measure: `"probability"`, or for a model from `Degradation.from_process` also
            `"cycle_length"`, `"mttf"` or `"unavailability"`.
        twist: `"adaptive"` corrects the twist at each stage for the gap that is left.
            `"exponential"` multiplies every density by `exp(theta * t)`, with one `theta`, and
            suits only light tails.
        prepared: The result of `importance_sampling.prepare(model, twist=twist)`, which is called
            if this is left out.

    Returns:
        An `Estimate`. For a measure of the cycle, its `details` is a `Cycle`. Its status is
        `OUT_OF_RANGE` for the exponential twist on heavy tails and for a p beyond the tables,
        `NO_HITS` if every weight is 0, and `INFINITE` if a mean in the cycle is.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.Degradation(rj.dist.Exponential(1.0), rj.dist.Constant(30.7), count=5)
        >>> result = rj.degradation.importance_sampling(jax.random.key(0), model, 10_000)
        >>> print(f"{result.value:.0e}")  # The tail of a gamma law.
        2e-09

    References:
        S. Asmussen and P. W. Glynn (2007), Stochastic Simulation: Algorithms and Analysis,
        Springer, chapter VI.
    """
    preparation = as_preparation(prepared, "importance_sampling")
    event = failure_event(model)
    is_adaptive = one_of("twist", twist, TWISTS) == "adaptive"
    chosen = preparation.twist if is_adaptive else preparation.exponential
    if event.groups and (chosen is None or len(chosen.gaps) != event.size - 1):
        raise ModelError(
            f"prepared is for another twist or other stages. Use prepare(model, twist={twist!r})."
        )

    def draw(key: Key, size: int) -> Observations:
        if chosen is None:
            return _with_constant_stages(event, key, size)
        return _twisted_failures(event, chosen, key, size)

    return estimate_measure(
        "importance_sampling",
        draw,
        key,
        model,
        n,
        measure,
        preparation=preparation,
        out_of_range=False if chosen is None else ~chosen.trusted,
    )


def plan(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    return block_plan(
        importance_sampling,
        model,
        prepared_options(importance_sampling, model, goal, options),
        times_in_block=_TIMES_IN_BLOCK,
        uncompiled_samples=_UNCOMPILED_SAMPLES,
    )


METHOD = Method(importance_sampling, plan)
