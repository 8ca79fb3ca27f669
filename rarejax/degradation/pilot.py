"""Judging the integrands of conditional Monte Carlo on a pilot of twisted failures.

A sample cannot show what it never meets, but failures that are drawn under the twist can. Suppose
that an integrand is r times p on a share s of them. A run much shorter than r then loses that share
of p, and leaves no trace of the loss in its standard error. Chatterjee and Diaconis (2018) reason
in this way about the size of importance samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.core.validation import one_of
from rarejax.degradation.model import Degradation
from rarejax.degradation.preparation import Preparation
from rarejax.degradation.stages import SumVersusShock, is_constant
from rarejax.degradation.twisting import Failures

INTEGRANDS = ("stage", "shock")
"""What may be integrated out: the longest stage, or the shock."""
STAGE = INTEGRANDS.index("stage")
SHOCK = INTEGRANDS.index("shock")

# The tuned constants below are checked on the problems of tests/problems/degradation.py.

# Tuned: a larger pilot sees smaller shares of p, and delays every first answer.
PILOT_FAILURES = 4096

# Derived: exp(69) is 1e30, so the ratios and their sums stay finite in float32.
_LARGEST_LOG_RATIO = 69.0

# Tuned: the integrand of the longest stage counts as a step if, in over 1% of failures, S - V is
# over 1,000 times that stage's own slack. Its gradient is then a rare spike, so 100 is added to its
# relative variance. This trades the variance of the value against that of the gradient.
_STEP_SHARPNESS = 1000
_MOST_SHARE_OF_STEPS = 0.01
_STEP_PENALTY = 100.0

# Tuned: a run of n samples is taken to meet the ratios up to n / 10, and is refused if the rest of
# p exceeds half its standard error. Stricter values refuse sound runs; laxer ones lose coverage.
_SAMPLES_PER_RATIO = 10
_MOST_LOSS_IN_ERRORS = 0.5

# Tuned: a shorter run is judged as one of this length, and a steadier integrand as having this
# relative variance. Otherwise tiny blocks and nearly constant integrands would always be refused.
_LEAST_JUDGED_SAMPLES = 2000
_LEAST_JUDGED_VARIANCE = 0.01


class LongestStageTerms(NamedTuple):
    """For each stage, the event that it is the longest and that the unit fails, given the rest."""

    log_probability: Float[Array, "stages samples"]
    needed: Float[Array, "stages samples"]
    """The time beyond which the stage brings that event about."""
    is_longest: Bool[Array, "stages samples"]
    """Marks the stage that is the longest in each sample as it was drawn."""


class PilotResult(NamedTuple):
    """The fields of a `Preparation` that come from the pilot."""

    log_p: Float[Array, ""]
    weights: Float[Array, " failures"]
    ratios: Float[Array, "integrands failures"]
    near_step: Bool[Array, ""]


def summarise(
    event: SumVersusShock,
    failures: Failures,
    terms: LongestStageTerms,
    log_given_stages: Float[Array, " failures"],
) -> PilotResult:
    """Compare both integrands with p, at the pilot's failures."""
    failed = failures.log_weight > -np.inf
    weights = jnp.where(failed, jax.nn.softmax(failures.log_weight), 0.0)
    log_p = jax.nn.logsumexp(failures.log_weight) - np.log(len(weights))

    # The terms of the stages that matter rise and fall together. So their sum is taken to be the
    # longest stage's term, times the effective number of stages that are ever the longest.
    share_as_longest = jnp.where(terms.is_longest, weights, 0.0).sum(1)
    log_effective_stages = -jnp.log(jnp.sum(share_as_longest**2))
    log_longest_term = jnp.where(terms.is_longest, terms.log_probability, 0.0).sum(0)
    log_given_others = log_longest_term + log_effective_stages + failures.log_shock_ratio

    log_ratios = jnp.stack([log_given_others, log_given_stages]) - log_p
    ratios = jnp.where(failed, jnp.exp(jnp.minimum(log_ratios, _LARGEST_LOG_RATIO)), 0.0)

    slack = jnp.where(terms.is_longest, failures.times - terms.needed, 0.0).sum(0)
    excess = failures.times.sum(0) + event.offset - failures.shock
    share_of_steps = jnp.where(excess > _STEP_SHARPNESS * slack, weights, 0.0).sum()
    return PilotResult(log_p, weights, ratios, near_step=share_of_steps > _MOST_SHARE_OF_STEPS)


def penalised_variances(preparation: Preparation) -> Float[AnyArray, " integrands"]:
    """The relative variances, with a penalty on an integrand that would give a poor gradient."""
    on_stage_only = np.array([1, 0])
    return preparation.variances + _STEP_PENALTY * preparation.near_step * on_stage_only


def is_undersampled(preparation: Preparation, n: int) -> Bool[AnyArray, " integrands"]:
    """Whether `n` samples of each integrand would miss a part of p that matters."""
    xp = namespace(preparation)
    samples = float(max(n, _LEAST_JUDGED_SAMPLES))
    is_met = preparation.ratios <= samples / _SAMPLES_PER_RATIO
    seen_variance = xp.where(is_met, preparation.weights * preparation.ratios, 0.0).sum(-1) - 1
    lost_share = xp.where(is_met, 0.0, preparation.weights).sum(-1)
    relative_error = xp.sqrt(xp.maximum(seen_variance, _LEAST_JUDGED_VARIANCE) / samples)
    return lost_share > _MOST_LOSS_IN_ERRORS * relative_error


def choose_integrand(
    model: Degradation, preparation: Preparation, integrate: str = "auto"
) -> int | Int[AnyArray, ""]:
    """`STAGE` or `SHOCK`. It is an array, which may be traced, only if the pilot decides."""
    one_of("integrate", integrate, ("auto", *INTEGRANDS))
    if preparation.twist is None:
        if integrate == "stage":
            raise ModelError(
                "Every exposed stage is constant, so none can be integrated. Use integrate='shock'."
            )
        return SHOCK
    if preparation.ratios is None:
        raise ModelError(
            "prepared has no pilot, so it is for another method. Use conditional.prepare(model)."
        )
    if integrate != "auto":
        return INTEGRANDS.index(integrate)
    if is_constant(model.shock):
        return STAGE
    return penalised_variances(preparation).argmin()
