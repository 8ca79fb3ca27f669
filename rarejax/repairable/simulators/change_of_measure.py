"""What importance sampling tells a simulator, and the defensive mixture that keeps it safe."""

from typing import NamedTuple

import jax.numpy as jnp

from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.simulation.lanes import safe_divide, sum_rows

# Tuned: the parts of the defensive law. The square root of the target covers events that the
# approximation underrates, the uniform law those that it misses, and the natural law bounds the
# likelihood ratio. Checked on the "policy" and "logic" problems of tests/problems/repairable.py.
_ROOT_PART = 0.4
_UNIFORM_PART = 0.3
_NATURAL_PART = 0.3


class ChangeOfMeasure(NamedTuple):
    """How to bias one step, given an approximation V of the probability of going on to fail.

    Attributes:
        failure_ratio: The factor by which a failure of each type would multiply V.
        repair_ratio: The same for a repair.
        victim_ratio: The same for the victim of each pair of the propagation, after its source.
        failures_needed: About how many more failures it takes to fail the system.
        strength: About how far the biased step is from a natural one, between 0 and 1.
        defensive_weight: The part of that distance which is spread over the other events, in case V
            is wrong. It is 0 in the lanes that are not biased.
        repair_stretch: The factor by which the hazard rates of all repairs, or of each type's, are
            divided.
        may_wait: Whether V is kept if the step runs to its end with no event. It is lost at the end
            of a mission, unless the reward is for being down then.
    """

    failure_ratio: Float[Array, "types lanes"]
    repair_ratio: Float[Array, "types lanes"]
    victim_ratio: Float[Array, "pairs lanes"]
    failures_needed: Float[Array, " lanes"]
    strength: Float[Array, " lanes"]
    defensive_weight: Float[Array, " lanes"]
    repair_stretch: Float[Array, "*types lanes"]
    may_wait: Bool[AnyArray, "*lanes"] = False


def defensive_mixture(
    target: Float[Array, "events lanes"],
    natural: Float[AnyArray, "events lanes"],
    is_possible: Bool[Array, "events lanes"],
    defensive_weight: Float[Array, " lanes"],
) -> Float[Array, "events lanes"]:
    """Probabilities near the weights `target` that leave out no possible event (Hesterberg, 1995).

    The defensive part is in proportion to the total variation distance from `natural`. A long run
    of steps that need no bias then adds no variance to the likelihood ratio.
    """
    total = sum_rows(target)
    target = jnp.where(total > 0, safe_divide(target, total), natural)
    mixing = defensive_weight * sum_rows(jnp.abs(target - natural)) / 2

    root = jnp.sqrt(target)
    uniform = is_possible.astype(float)
    defensive = (
        _ROOT_PART * safe_divide(root, sum_rows(root))
        + _UNIFORM_PART * safe_divide(uniform, sum_rows(uniform))
        + _NATURAL_PART * natural
    )
    return (1 - mixing) * target + mixing * defensive
