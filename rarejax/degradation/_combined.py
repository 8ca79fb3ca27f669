"""Splitting and conditional Monte Carlo together (Borodina and Lukashenko, end of section 3).

The paths split as in equation 7, but each leaf gives a term Z of equation 6 in place of its
indicator of failure. With R_{M-1} groups of D leaves,

    p_F ≈ Σ_i Σ_j Z_ij / (R_{M-1} D).

The paper proposes this in one sentence. Our Z is that of `_conditional`, with all its departures,
and our factors are chosen for the variance of Z.
"""

import math

import jax

from rarejax.core.arrays import is_concrete
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import Array, Float, Key
from rarejax.degradation import _conditional, pilot
from rarejax.degradation.model import Degradation
from rarejax.degradation.planning import block_plan, prepared_options
from rarejax.degradation.preparation import SplittingPreparation, as_preparation
from rarejax.degradation.splitting_factors import given_or_chosen_factors
from rarejax.degradation.splitting_tree import GivenFactors
from rarejax.degradation.stages import SumVersusShock


def prepare(
    model: Degradation, *, factors: GivenFactors | None = None, integrate: str = "auto"
) -> SplittingPreparation:
    """Prepare the integrand of `combined` as for `conditional`, and check or choose its factors.

    If the model is traced, or a pilot sees too few failures, the factors that are chosen are 2 at
    the last two stages and 1 elsewhere.

    Args:
        model: The stages and the shock.
        factors: The copies to make on entering each exposed stage, one number for all of them, or
            `None` to choose them.
        integrate: The integrand to choose them for: `"stage"`, `"shock"` or `"auto"`.

    Returns:
        The value for `prepared=`, whose `factors` attribute has one number for each exposed stage.

    Examples:
        >>> import rarejax as rj
        >>> claims = rj.Degradation(rj.dist.Lomax(2.0), rj.dist.Constant(1e4), count=3)
        >>> rj.degradation.combined.prepare(claims, factors=(1, 4, 1)).factors
        (1, 4, 1)
    """
    preparation = _conditional.prepare(model)
    with jax.core.eval_context():  # The choice must be concrete, even within a caller's `jit`.
        integrates_stage = (
            is_concrete(preparation.ratios)
            and pilot.choose_integrand(model, preparation, integrate) == pilot.STAGE
        )
        at_leaf = _conditional.log_given_other_stages if integrates_stage else _log_ignoring_shock
    return SplittingPreparation(given_or_chosen_factors(model, factors, at_leaf), preparation)


def _log_ignoring_shock(
    event: SumVersusShock, T: Float[Array, "stages samples"], V: Float[Array, " samples"]
) -> Float[Array, " samples"]:
    return _conditional.log_given_stages(event, T)


@estimator(Degradation, prepare=prepare)
def combined(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    factors: GivenFactors | None = None,
    integrate: str = "auto",
    prepared: SplittingPreparation | None = None,
) -> Estimate:
    """Estimate p = P(S >= V), or a measure of the cycle, by splitting and conditioning together.

    The paths are copied as in `splitting`, and each leaf gives the conditional probability of
    failure that `conditional` would. It suits the same models as `conditional`, and on the
    benchmarks it is seldom the more efficient of the two.

    Args:
        key: A JAX random key.
        model: The stages and the shock.
        n: The number of independent groups of paths.
        measure: `"probability"`, or for a model from `Degradation.from_process` also
            `"cycle_length"`, `"mttf"` or `"unavailability"`.
        factors: The copies to make on entering each exposed stage, or one number for all of them.
            Their product may be at most 65,536. By default a pilot chooses them.
        integrate: What to integrate out: `"stage"` for the longest stage, `"shock"`, or `"auto"`
            for whichever has the lower variance in a pilot.
        prepared: The result of `combined.prepare(model)`, which is called if this is left out.

    Returns:
        An `Estimate`, whose `n_evals` counts the leaves. For a measure of the cycle, its `details`
        is a `Cycle`. Its status is `OUT_OF_RANGE` if the pilot shows that `n` groups would miss
        failures that matter, `NO_HITS` if every leaf gives 0, and `INFINITE` if a mean in the cycle
        is.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> claims = rj.Degradation(rj.dist.Lomax(2.0), rj.dist.Constant(1e4), count=3)
        >>> result = rj.degradation.combined(jax.random.key(0), claims, 5000, factors=(1, 4, 1))
        >>> print(f"{result.value:.0e}")  # About 3 times the tail of one stage.
        3e-08

    References:
        A. Borodina and O. Lukashenko, A variance reduction technique for the failure probability
        estimation, section 3.

        S. Asmussen and D. P. Kroese (2006), Improved algorithms for rare event simulation with
        heavy tails, Advances in Applied Probability 38, 545-558.
    """
    assert prepared is not None
    return _conditional.estimate_at_leaves(
        "combined",
        key,
        model,
        n,
        measure=measure,
        integrate=integrate,
        preparation=as_preparation(getattr(prepared, "conditional", None), "combined"),
        factors=prepared.factors_to_use(model, factors),
    )


def plan(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    options = prepared_options(combined, model, goal, options)
    prepared = options["prepared"]
    preparation = as_preparation(getattr(prepared, "conditional", None), "combined")
    factors = prepared.factors_to_use(model, options.get("factors"))
    options = {**options, "factors": factors}
    options, reason = _conditional.with_integrand(model, preparation, options)
    return block_plan(combined, model, options, leaves=math.prod(factors), reason=reason)


METHOD = Method(combined, plan)
