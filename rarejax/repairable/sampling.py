"""What the four samplers share: running replications, and the limits of what they can give."""

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type, stop_gradient
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Bool, Float, Key, PyTree, StatusCode
from rarejax.dist.base import support_leaves
from rarejax.repairable.demands import probabilities_by_type
from rarejax.repairable.mean_rates import mean_rates
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import SamplerSetup
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.ratio_estimator import Run, Simulate, run_replications
from rarejax.simulation.replication import OF_MISSIONS

# Derived: a probability of 1000 eps is resolved by a uniform draw to 0.1%.
_RESOLVED_ROUNDINGS = 1000
# Derived: an answer must stay within this part of the range of exponents, and in float32 a weight
# above this size. Both leave a factor of about 1e8 for the terms that are smaller than the mean.
_USABLE_EXPONENT_RANGE = 0.8
_SMALLEST_FLOAT32_WEIGHT = 1e-30


def run_sampler(
    simulate: Simulate,
    key: Key,
    model: Repairable,
    setup: SamplerSetup,
    *,
    n: int,
    block_size: int,
    expected_shares: Float[AnyArray, "*types"] = 0.0,
    unweighted: bool = False,
    forces_failures: bool = False,
) -> tuple[Run, StatusCode]:
    """`run_replications` for a repairable system, and the status that its numbers imply.

    Each block is run by `simulate(model, key, size, setup, scored=...)`. `forces_failures` says
    that it makes each rare failure of a unit frequent, as importance sampling does.
    """
    model = model._with_full_leaves()
    measure = setup.scheme.measure
    run = run_replications(
        simulate,
        key,
        model,
        setup,
        measure=measure,
        n=n,
        block_size=block_size,
        expected_shares=expected_shares,
        unweighted=unweighted,
        # Failures may come in a run, as many as there are outages within the slowest repair.
        failures_together=1 + setup.repair_events / 2 if measure == "mtbf" else 1.0,
        unused_fields=() if setup.scheme.is_mission else ("time",),
        without_gradient=_leaves_missed_by_score(model, measure),
    )
    model = stop_gradient(model)
    imprecise = _exceeds_precision(model, setup, run, forces_failures=forces_failures)
    return run, worst(_moment_status(model, measure), when(imprecise, Status.PRECISION))


def _leaves_missed_by_score(model: Repairable, measure: str) -> list[PyTree]:
    """The parameters that change which paths are possible, and not only how likely each is."""
    leaves = [leaf for law in model._all_laws for leaf in support_leaves(law)]
    # The score of the mission time rescales every law, and so moves any such support too.
    if leaves and measure in OF_MISSIONS:
        leaves.append(model.time)
    # The dormancy sets the ages of the spares, which only exponential lives forget.
    if not model._has_exponential_lives:
        leaves.append(model.dormancy)
    # At a probability of 0 or 1, one outcome of propagation or of a demand is never drawn.
    leaves += [jnp.where((p > 0) & (p < 1), 0.0, p) for p in model.propagation.values()]
    if model._fails_on_demand.any():
        p = model._demand_probabilities
        leaves.append(jnp.where((p > 0) & (p < 1), 0.0, p))
    return leaves


def _moment_status(model: Repairable, measure: str) -> StatusCode:
    """`INFINITE` if a law lacks a moment that the estimate or its variance needs."""
    if measure in OF_MISSIONS:
        return np.int32(Status.OK)
    lives = model._law_groups(model.life)
    # The length of a replication has the tail of a repair time, or with no repair that of a life.
    lengths = model._law_groups(model.repair)
    lengths += [group for group in lives if model._is_lost_for_good[list(group.types)].any()]
    infinite_means = [jnp.isinf(law.mean).any() for _, law in lives]
    infinite_variances = [jnp.isinf(law.std).any() for _, law in lengths]
    return when(jnp.stack(infinite_means + infinite_variances), Status.INFINITE)


def _exceeds_precision(
    model: Repairable, setup: SamplerSetup, run: Run, *, forces_failures: bool
) -> Bool[Array, ""]:
    """Whether the floating-point type is too narrow or too coarse for this run."""
    limits = np.finfo(float_type())
    error_model, _ = run.summary.read()
    log_size = jnp.abs(jnp.log(stop_gradient(error_model.centre)) + error_model.log_scale)
    imprecise = jnp.isfinite(log_size) & (log_size > -_USABLE_EXPONENT_RANGE * np.log(limits.tiny))
    if limits.bits == 64:
        return imprecise

    if setup.committor is not None:
        imprecise |= setup.rarity < _SMALLEST_FLOAT32_WEIGHT
    # A uniform draw must resolve the rarest event, and an age the shortest step. Neither applies
    # when failures are forced and the lives need no ages.
    if not (forces_failures and model._has_exponential_lives):
        rates = mean_rates(model, setup.scheme.measure)
        fastest = jnp.maximum(rates.repair.max(), rates.failure.max())
        rarest = safe_divide(rates.failure, fastest)
        rarest = jnp.where(model._fails_on_demand, probabilities_by_type(model), rarest)
        imprecise |= ~(rarest.min() > _RESOLVED_ROUNDINGS * limits.eps)
    return imprecise
