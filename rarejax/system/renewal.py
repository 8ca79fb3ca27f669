"""Metropolis moves that make the copies of one survivor differ again.

Each move is reversible for π, the law of the components at the present stage. The new state is kept
only if the system may still fail, so the law of the survivors is unchanged. There are two kinds:

- `redraw` draws a fraction ρ of the components afresh. It renews how many are open. Without it, the
  survivors of a large vote would need a surplus, early on, that almost none of them has.
- `exchange` pairs the components at random, and the conditions a and b of a pair (j, k) change
  places with probability ρ min(1, π_j(b) π_k(a) / (π_j(a) π_k(b))). It renews which are open, even
  when a new member of a cut set is too rare to be drawn.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rarejax.core import loops, random
from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import Array, Bool, Float, Int, Key, UInt
from rarejax.system import bitsliced, stages
from rarejax.system.stages import Probabilities, TernaryStates

# This affects only how much the states of one word have in common, and adds no bias.
_UNIFORM_DIGITS = 4

# The kinds of move, by their places in `_KINDS` and in `Tuning.rho`.
_REDRAW = 0
_EXCHANGE = 1

# Tuned: the moves at each level. More did not repay their cost on votes of 100 to 1,000 components.
_SEQUENCE = (_REDRAW, _EXCHANGE, _REDRAW)

# Derived: if more than half the pairs were exchanged, the copies would move together and not apart.
_LARGEST_RHO = 0.5

# Tuned: ρ is steered, by factors within these limits, so that this fraction of the moves is kept,
# which is near the best for a random walk. Checked on the votes of `bench.stress`.
_TARGET_ACCEPTANCE = 0.35
_RHO_RATIO_LIMITS = (0.3, 2.0)

# Tuned: a kind of move ends for good once it renews less than this fraction of the states and no
# smaller ρ would help, since cut sets only freeze further. Checked on the votes of `bench.stress`.
_LEAST_RENEWED = 0.1

Bits = UInt[Array, "rows groups words"]


class Proposal(NamedTuple):
    states: TernaryStates
    changed: UInt[Array, "groups words"]


class Tuning(NamedTuple):
    rho: Float[Array, " kinds"]
    """It is 0 for a kind of move that has ended."""
    moves: Int[Array, ""]
    """How many have been made."""


def first_tuning() -> Tuning:
    return Tuning(jnp.full(len(_KINDS), _LARGEST_RHO, float), jnp.int32(0))


def renew(
    key: Key,
    states: TernaryStates,
    pilot: UInt[Array, " words"],
    log_pi: list[Probabilities],
    may_fail: Callable[[TernaryStates], UInt[Array, "groups words"]],
    tuning: Tuning,
    *,
    is_due: Bool[Array, ""],
) -> tuple[TernaryStates, Tuning]:
    """The states after one level's moves. Only the live states of group 0, `pilot`, steer them."""

    def move(index: Int[Array, ""], states: TernaryStates, tuning: Tuning) -> _Renewed:
        kind = jnp.array(_SEQUENCE)[index]
        rho = tuning.rho[kind]
        proposal = loops.switch(kind, _KINDS, jax.random.fold_in(key, index), states, log_pi, rho)
        kept = may_fail(proposal.states)
        states = (proposal.states & kept) | (states & ~kept)

        changed = pilot & proposal.changed[0]
        live = jnp.maximum(bitsliced.count(pilot), 1.0)
        rho = _steered(
            rho, bitsliced.count(changed) / live, bitsliced.count(changed & kept[0]) / live
        )
        return states, Tuning(tuning.rho.at[kind].set(rho), tuning.moves + 1)

    def move_unless_ended(index: Int[Array, ""], so_far: _Renewed) -> _Renewed:
        _, tuning = so_far
        goes_on = is_due & (tuning.rho[jnp.array(_SEQUENCE)[index]] > 0)
        return loops.cond(goes_on, lambda: move(index, *so_far), lambda: so_far)

    return loops.fori_loop(0, len(_SEQUENCE), move_unless_ended, (states, tuning))


_Renewed = tuple[TernaryStates, Tuning]


def _steered(
    rho: Float[Array, ""], changed: Float[Array, ""], renewed: Float[Array, ""]
) -> Float[Array, ""]:
    """The next ρ, from the fractions of the states that a move changed, and changed for good."""
    acceptance = jnp.where(changed > 0, renewed / changed, 1.0)
    # A move that is mostly kept, or that changes most states, may do better with another ρ.
    may_improve = (acceptance > _TARGET_ACCEPTANCE) | (changed > 1 / 2)
    rho *= jnp.clip(acceptance / _TARGET_ACCEPTANCE, *_RHO_RATIO_LIMITS)
    return jnp.where((renewed > _LEAST_RENEWED) | may_improve, jnp.minimum(rho, _LARGEST_RHO), 0.0)


class _Uniforms(NamedTuple):
    """A uniform number for every bit. Its first digits are its own, and the rest its word's."""

    digits: UInt[Array, "digits rows groups words"]
    rest: Float[Array, "rows groups words"]

    @classmethod
    def draw(cls, key: Key, shape: tuple[int, ...]) -> "_Uniforms":
        digits_key, rest_key = jax.random.split(key)
        digits = random.bits(digits_key, (_UNIFORM_DIGITS, *shape))
        return cls(digits, random.uniform(rest_key, shape))

    def below(self, probability: Float[Array, " rows"]) -> Bits:
        """Where the number is below a `probability` of at most 1/2."""
        # The shared digits round the probability up or down, so that its mean is exact.
        scaled = probability[:, None, None] * 2**_UNIFORM_DIGITS
        rounded = jnp.floor(scaled + self.rest).astype(jnp.int32)
        below = jnp.zeros_like(self.digits[0])
        for place, fair in enumerate(self.digits):
            below = bitsliced.shift_in(rounded >> place & 1 == 1, below, fair)
        return below


def redraw(
    key: Key, states: TernaryStates, log_pi: list[Probabilities], rho: Float[Array, ""]
) -> Proposal:
    """Draw each component afresh with probability ρ."""
    uniforms = _Uniforms.draw(key, states.shape[1:])
    # The interval from 0 to ρ is cut into a part for each condition.
    ends = itertools.accumulate(rho * jnp.exp(each) for each in log_pi)
    below_end = [uniforms.below(end) for end in ends]
    drawn = [below_end[0], *(b & ~a for a, b in itertools.pairwise(below_end))]
    is_redrawn = below_end[-1]

    new = fusion_barrier((states & ~is_redrawn) | (stages.states_of(drawn) & is_redrawn))
    return Proposal(new, jnp.bitwise_or.reduce(jnp.concatenate(new ^ states), axis=0))


def exchange(
    key: Key, states: TernaryStates, log_pi: list[Probabilities], rho: Float[Array, ""]
) -> Proposal:
    """Exchange the conditions within random pairs of components, each tried with probability ρ."""
    order_key, uniforms_key = jax.random.split(key)
    _, components, groups, words = states.shape
    pairs = components // 2
    if pairs == 0:
        return Proposal(states, jnp.zeros_like(states[0, 0]))
    order = jnp.argsort(random.uniform(order_key, (components,)))
    j = order[:pairs]
    k = order[pairs : 2 * pairs]

    at_j = states[:, j]
    at_k = states[:, k]
    conditions_j = stages.conditions_of(at_j)
    conditions_k = stages.conditions_of(at_k)
    uniforms = _Uniforms.draw(uniforms_key, (pairs, groups, words))

    def exchanges(a: int, b: int) -> Bits:
        log_ratio = (log_pi[b][j] - log_pi[a][j]) + (log_pi[a][k] - log_pi[b][k])
        # It is NaN only for conditions that no state is in.
        acceptance = rho * jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))
        return conditions_j[a] & conditions_k[b] & uniforms.below(acceptance)

    unlike = itertools.permutations(range(len(log_pi)), 2)
    exchanged = fusion_barrier(functools.reduce(operator.or_, itertools.starmap(exchanges, unlike)))

    difference = (at_j ^ at_k) & exchanged
    left_over = states[:, order[2 * pairs :]]
    in_order = jnp.concatenate([at_j ^ difference, at_k ^ difference, left_over], axis=1)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(components, dtype=order.dtype))
    return Proposal(in_order[:, place], jnp.bitwise_or.reduce(exchanged, axis=0))


_KINDS = (redraw, exchange)
