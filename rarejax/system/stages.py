"""How the components of a system are decided, from stage 0 to stage 1.

At stage 0 every component is open: it may still turn out failed, or working. At stage 1 each has
been decided, with its true probabilities.

In a coherent structure only "may be failed" matters, and at stage t it has the probability p ** t.
With negations, a component's rarer outcome, of probability r, stays possible with probability
r ** t. That outcome becomes certain only late. A state in which it was certain early would be very
rare among the survivors and yet go on to survive every stage, so its weight would be heavy-tailed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import Array, Float, Key, UInt
from rarejax.system.bernoulli import bernoulli

# Derived: at stage t, the fraction x ** c of a rare outcome's probability is already certain, where
# x = r ** (1 - t). Each such component then multiplies the second moment of a survivor's final
# weight by x ** (c - 1) + (1 - x ** c) ** 2 / (1 - x ** (c + 1)). For c = 3 that is below 1.07.
_LATENESS = 3.0

_LOG_OF_ZERO = -1e30  # It is finite, so that a step of length 0 closes nothing.
_LEAST_GROWTH_RATE = 1e-3  # At even odds the rate would be 0, and the formula 0 / 0.

TernaryStates = UInt[Array, "outcomes components groups words"]
"""Whether each component may be failed and, if there are two outcomes, whether it may be working.
"""

Probabilities = Float[Array, " components"]
Stage = Float[Array, ""] | float


class _Decided(NamedTuple):
    """The probabilities that a component is decided each way between two stages."""

    working: Probabilities
    failed: Probabilities


def _log_of(p: Probabilities, q: Probabilities) -> Probabilities:
    """log p, from the smaller of p and q, which has the digits."""
    return jnp.maximum(jnp.where(p < q, jnp.log(p), jnp.log1p(-q)), _LOG_OF_ZERO)


def _decided(p: Probabilities, q: Probabilities, start: Stage, end: Stage) -> _Decided:
    r = jnp.minimum(p, q)
    log_r = jnp.maximum(jnp.log(r), _LOG_OF_ZERO)
    as_usual = jnp.exp(start * log_r) * -jnp.expm1((end - start) * log_r)

    # The rare outcome is certain with a probability that grows exponentially from 0 to r.
    rate = jnp.maximum(_LATENESS * (jnp.log1p(-r) - log_r), _LEAST_GROWTH_RATE)
    as_rare = r * jnp.exp(-rate * (1 - end)) * jnp.expm1(-rate * (end - start)) / jnp.expm1(-rate)
    return _Decided(
        working=jnp.where(p < q, as_usual, as_rare), failed=jnp.where(p < q, as_rare, as_usual)
    )


def _still_open(p: Probabilities, q: Probabilities, stage: Stage) -> Probabilities:
    later = _decided(p, q, stage, 1.0)
    return later.working + later.failed


def conditions_of(states: TernaryStates) -> list[UInt[Array, "components groups words"]]:
    """Where each component is working, open and, if there are two outcomes, failed."""
    if len(states) == 1:
        return [~states[0], states[0]]
    may_be_failed, may_be_working = states
    return [~may_be_failed, may_be_failed & may_be_working, ~may_be_working]


def states_of(conditions: list[UInt[Array, "components groups words"]]) -> TernaryStates:
    """The inverse of `conditions_of`."""
    is_working, _, *is_failed = conditions
    return ~jnp.stack([is_working, *is_failed])


def log_probabilities_of_conditions(
    outcomes: int, p: Probabilities, q: Probabilities, stage: Stage
) -> list[Probabilities]:
    """Those of `conditions_of`, at this stage and before any state is dropped."""
    if outcomes == 1:
        log_open = stage * _log_of(p, q)
        return [jnp.log(-jnp.expm1(log_open)), log_open]
    so_far = _decided(p, q, 0.0, stage)
    return [jnp.log(so_far.working), jnp.log(_still_open(p, q, stage)), jnp.log(so_far.failed)]


def advance(
    key: Key, states: TernaryStates, p: Probabilities, q: Probabilities, start: Stage, end: Stage
) -> TernaryStates:
    """Decide some of the components that are still open, from stage `start` to stage `end`."""

    def draw(key: Key, yes: Array, no: Array) -> UInt[Array, "components groups words"]:
        return bernoulli(key, yes, no, states[0, 0].size).reshape(states.shape[1:])

    if len(states) == 1:
        log_stays_open = (end - start) * _log_of(p, q)
        return states & draw(key, jnp.exp(log_stays_open), -jnp.expm1(log_stays_open))

    becomes = _decided(p, q, start, end)
    stays_open = _still_open(p, q, end)

    # Two Bernoulli draws choose among the three: whether it fails, and if not, whether it stays.
    not_failed = becomes.working + stays_open
    was_open = becomes.failed + not_failed
    yes = jnp.stack([becomes.failed / was_open, stays_open / not_failed])
    no = jnp.stack([not_failed / was_open, becomes.working / not_failed])
    # Mapping compiles the sampler once for both.
    fails, stays = jax.lax.map(lambda each: draw(*each), (jax.random.split(key), yes, no))

    may_be_failed = states[0]
    may_be_working = states[1]
    is_open = may_be_failed & may_be_working
    may_be_failed &= ~(is_open & ~fails & ~stays)
    may_be_working &= ~(is_open & fails)
    return fusion_barrier(jnp.stack([may_be_failed, may_be_working]))
