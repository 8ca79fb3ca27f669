"""Lives and repair times as cumulative hazards, H(age) = -log P(time > age).

A clock rings when its hazard has grown by a standard exponential draw. It keeps only its age, and
the rest is drawn afresh in each step. An exponential clock needs no age.
"""

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.elementary import log
from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.dist import Constant, Distribution
from rarejax.dist.base import typical_value
from rarejax.dynamic.numbers import Laws
from rarejax.simulation.lanes import safe_divide

ByEvent = Float[Array, "events lanes"]
Ages = ByEvent | None
"""`None` if every law is exponential."""

# Derived: the hazard at the end of a bounded support is infinite, and must be finite to be
# subtracted. This fits in float32.
_LARGEST_HAZARD = 1e30
# Derived: a clock outlasts this hazard with a probability below the least float64.
_LARGEST_DRAWN_HAZARD = 750.0


def _hazard(law: Distribution, age: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.minimum(-law.logsf(age), _LARGEST_HAZARD)


def is_random(laws: Laws) -> Bool[np.ndarray, "events 1"]:
    """A constant time has no hazard before its end, so nothing can hasten or delay it."""
    found = np.ones((len(laws.rate), 1), bool)
    for events, law in laws.others:
        found[events] = not isinstance(law, Constant)
    return found


def hazard_from_new(laws: Laws, span: Float[Array, "*spans events 1"]) -> Float[Array, "..."]:
    """H(span), which for a constant time is vast once that has come."""
    hazard = laws.rate * span
    for events, law in laws.others:
        hazard = hazard.at[..., events, :].set(_hazard(law, span[..., events, :]))
    return hazard


def hazard_over(
    laws: Laws, age: Ages, spans: Float[Array, "spans events lanes"]
) -> Float[Array, "spans events lanes"]:
    """H(age + span) - H(age), for each of some spans. It is 0 for a constant time."""
    hazard = laws.rate * spans
    for events, law in laws.others:
        if not isinstance(law, Constant):
            assert age is not None
            # One call of the law, since each takes long to compile.
            H = _hazard(law, age[events] + jnp.pad(spans[:, events], ((1, 0), (0, 0), (0, 0))))
            hazard = hazard.at[:, events].set(jnp.where(H[1:] > H[0], H[1:] - H[0], 0.0))
    return hazard


def span_of(laws: Laws, age: Ages, hazard: ByEvent) -> ByEvent:
    """The further age by which the hazard has grown by so much. It is infinite with no law."""
    span = jnp.where(laws.rate > 0, hazard * safe_divide(1.0, laws.rate), np.inf)
    for events, law in laws.others:
        assert age is not None
        if isinstance(law, Constant):
            end = law.value
        else:
            total = _hazard(law, age[events]) + hazard[events]
            end = law.ilogsf(-jnp.minimum(total, _LARGEST_DRAWN_HAZARD))
        span = span.at[events].set(jnp.maximum(end - age[events], 0.0))
    return span


def typical_time(laws: Laws) -> Float[Array, "events 1"]:
    """The time at which the hazard is 1. For an exponential law it is the mean."""
    zeros = jnp.zeros(laws.rate.shape)
    span = span_of(laws, zeros, zeros + 1)
    return jnp.where(span < np.inf, span, 0.0)


def log_rate_of(laws: Laws, age: Ages, rings: Bool[AnyArray, "events lanes"]) -> ByEvent:
    """The log of the hazard rate of each clock that rings at this age, and 0 for the others."""
    log_rate = log(jnp.where(rings & (laws.rate > 0), laws.rate, 1.0))
    for events, law in laws.others:
        if not isinstance(law, Constant):
            assert age is not None
            # At the ages of the others, the rate or its derivative may be infinite.
            at = jnp.where(rings[events], age[events], stop_gradient(typical_value(law)))
            own = jnp.where(rings[events], law.logpdf(at) - law.logsf(at), 0.0)
            log_rate = log_rate.at[events].set(own)
    return log_rate
