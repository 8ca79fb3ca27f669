"""Drawing the outcome of the components that fail on demand.

The outcome D is drawn afresh whenever the system is up with no repair outstanding, from among those
that leave it up. Nothing depends on it until the next unit fails, so it is drawn only then.

Importance sampling draws D, with the probability s, as if the system were known to fail in this
challenge. With V(x) the probability that a decision diagram gives to that, after the failure has
led to the state x, the likelihood ratio of the mixture is

    L = 1 / (1 - s + s V(x, D) / V(x)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key
from rarejax.dist import Distribution
from rarejax.repairable import demands
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide, sum_rows
from rarejax.simulation.scores import count_parameters
from rarejax.structure.components import groups_of
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS

# Derived: the largest s, which bounds the likelihood ratio by 2.
_MOST_GUIDED = 0.5
# Derived: a draw is repeated at most this often. If it would fail an idle system with a probability
# of 0.9, all of them do with one of 2e-12.
_MOST_DRAWS = 256

Outcome = Bool[Array, "types lanes"]
"""Which types have failed on demand."""


class DemandGuide(NamedTuple):
    """The diagram that gives V, and the probability with which it takes each unit to fail."""

    diagram: CompiledDiagram
    q: Float[AnyArray, " types"]


class Draw(NamedTuple):
    """An outcome, its likelihood ratio, and its score in each type's probability."""

    outcome: Outcome
    likelihood_ratio: Float[Array, " lanes"]
    score: Float[Array, "types lanes"]


class DemandDraws:
    """The draws of one model. They are natural unless there is a `guide`."""

    n_uniforms = 2

    def __init__(self, model: Repairable, guide: DemandGuide | None) -> None:
        self.model = model
        self.guide = guide
        self.on_demand = model._fails_on_demand[:, None]
        self.p = demands.probabilities_by_type(model)[:, None]
        self.can_fail_when_idle = demands.is_failed_by(model, ~model._is_repaired)

    def draw(
        self,
        before: Int[Array, "types lanes"],
        after: Int[Array, "types lanes"],
        is_challenged: Bool[Array, " lanes"],
        u: Float[Array, "2 lanes"],
        guided_share: Float[Array, " lanes"] | None,
    ) -> Draw:
        """The outcomes for the lanes in which a failure has just challenged an idle system.

        Args:
            before: The failed units before it, none of which is ever repaired.
            after: Those after it.
            is_challenged: Which lanes those are. The results for the others mean nothing.
            u: The seed of the draws, whose number is not known in advance.
            guided_share: The part of the chance of going on to fail that is due to this challenge,
                or `None` for natural draws.
        """
        natural_key, guided_key, repeat_key = jax.random.split(_key_from(u), 3)
        outcome = self._natural(natural_key, before.shape)
        likelihood_ratio = jnp.ones(before.shape[1])
        if self.guide is not None and guided_share is not None:
            s = _MOST_GUIDED * guided_share
            outcome, likelihood_ratio = self._guided(guided_key, self.guide, after, outcome, s)
        first = Draw(outcome, likelihood_ratio, self._score(outcome))
        if not self.can_fail_when_idle:
            return first
        return self._repeated_until_up(repeat_key, first, before, is_challenged)

    def chance_of_being_down(self, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        """The probability, over all outcomes, that the system is down with these units failed."""
        assert self.guide is not None
        down = jnp.where(self.on_demand, self.p, failed > 0)
        return self.guide.diagram(down, 1 - down)

    def _natural(self, key: Key, shape: tuple[int, ...]) -> Outcome:
        return random.uniform(key, shape) < self.p

    def _score(self, outcome: Outcome) -> Float[Array, "types lanes"]:
        return jnp.where(outcome, safe_divide(1.0, self.p), -safe_divide(1.0, 1 - self.p))

    def _guided(
        self,
        key: Key,
        guide: DemandGuide,
        failed: Int[Array, "types lanes"],
        natural: Outcome,
        s: Float[Array, " lanes"],
    ) -> tuple[Outcome, Float[Array, " lanes"]]:
        """A draw from the mixture, and L."""
        program = guide.diagram.program
        term_key, branch_key = jax.random.split(key)
        down = jnp.where(self.on_demand, self.p, jnp.where(failed > 0, 1.0, guide.q[:, None]))
        pool = program.pool(jnp.concatenate([down, 1 - down]), REALS)
        V = pool[program.outputs[0]]
        s = jnp.where(V > 0, s, 0.0)

        # A path through the diagram fixes some components, and leaves the others as drawn.
        must_fail, must_work = jnp.split(program.draw_term(term_key, pool), 2)
        given_failure = self.on_demand & (must_fail | (natural & ~must_work))
        outcome = jnp.where(random.uniform(branch_key, s.shape) < s, given_failure, natural)

        down = jnp.where(self.on_demand, outcome, down)
        (V_given_outcome,) = program(jnp.concatenate([down, 1 - down]), REALS)
        return outcome, 1 / (1 - s + s * safe_divide(V_given_outcome, V))

    def _repeated_until_up(
        self,
        key: Key,
        first: Draw,
        failed: Int[Array, "types lanes"],
        is_challenged: Bool[Array, " lanes"],
    ) -> Draw:
        """Draw again, naturally, wherever the outcome would already have failed the idle system."""

        def is_rejected(outcome: Outcome) -> Bool[Array, " lanes"]:
            return is_challenged & self.model._is_down(failed + outcome)

        def draw_again(loop: _Loop) -> _Loop:
            fresh = self._natural(jax.random.fold_in(key, loop.draws), failed.shape)
            outcome = jnp.where(loop.is_rejected, fresh, loop.outcome)
            # The rejected draws are part of the path, and so of its score.
            score = loop.score + jnp.where(loop.is_rejected, self._score(fresh), 0.0)
            return _Loop(loop.draws + 1, outcome, score, is_rejected(outcome))

        def has_work(loop: _Loop) -> Bool[Array, ""]:
            return loop.is_rejected.any() & (loop.draws < _MOST_DRAWS)

        start = _Loop(jnp.int32(1), first.outcome, first.score, is_rejected(first.outcome))
        last = loops.while_loop(has_work, draw_again, start)
        return Draw(last.outcome & ~last.is_rejected, first.likelihood_ratio, last.score)


class _Loop(NamedTuple):
    draws: Int[Array, ""]
    outcome: Outcome
    score: Float[Array, "types lanes"]
    is_rejected: Bool[Array, " lanes"]


def _key_from(u: Float[Array, "2 lanes"]) -> Key:
    words = (u[:, 0] * np.float32(2.0**32 - 2.0**8)).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def rows_on_demand(model: Repairable) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """The rows of the score that hold the probabilities, and the type of each.

    The field `life` comes first in the model, so they count from its first row.
    """
    rows: list[int] = []
    types: list[int] = []
    first_row = 0
    for members, data in groups_of(model.life):
        if not isinstance(data, Distribution):
            rows.extend(range(first_row, first_row + len(members)))
            types.extend(members)
        first_row += count_parameters(data)
    return np.array(rows), np.array(types)


def share_of_challenge(
    before: Int[Array, "types lanes"],
    failure_ratio: Float[Array, " lanes"],
    is_biased: Bool[Array, " lanes"],
) -> Float[Array, " lanes"]:
    """The part of V that is due to a failure which has multiplied it by `failure_ratio`.

    A cycle in which a unit is never repaired holds many challenges. Were each steered as hard as
    the only one of an ordinary cycle, their likelihood ratios would build up.
    """
    added = jnp.maximum(1 - safe_divide(1.0, failure_ratio), 0.0)
    return jnp.where(is_biased, jnp.where(sum_rows(before) == 0, 1.0, added), 0.0)
