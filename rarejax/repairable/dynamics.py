"""What the two simulators share: their state, one step of it, propagation and changes of measure.

A simulator advances a whole array of trajectories by one event each. For gradients, the state
carries the score of its path so far, with one row for each number of the model in the order of its
leaves.
"""

import abc
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key
from rarejax.repairable.lanes import share, total
from rarejax.repairable.model import Repairable


class State(NamedTuple):
    failed: Array
    """How many units of each type are down."""
    down: Array
    clock: Array
    """`None` in a simulator that is not timed, as `score` is in one that is not scored."""
    inner: Any
    score: Array


class Bias(NamedTuple):
    """How much a failure or a repair of each type would multiply the chance of system failure."""

    up: Array
    down: Array
    need: Array
    """How many more failures it would take."""
    push: Array
    """Roughly how far a step that follows these gains is from a natural one, between 0 and 1."""
    caution: Array
    """The share of that push which is spread over the other events, in case the gains are wrong."""
    stretch: Array
    """By how much to divide the hazards of repairs."""


class Step(NamedTuple):
    state: State
    span: Array
    origin: Array
    """True for the type whose failure ended the step, if one did."""
    held: Array
    """The score that goes with `span`."""
    ratio: Array
    """The likelihood ratio."""


class Dynamics(abc.ABC):
    draws: int
    """How many uniform numbers a step takes."""

    def __init__(self, model: Repairable, timed: bool, scored: bool) -> None:
        self.model = model
        self.timed = timed
        self.scored = scored
        self.counts = np.array(model.counts, np.int32)[:, None]
        self.sources, self.targets = np.array(model._pairs, np.int32).reshape(-1, 2).T
        self.most_taken = max(Counter(self.sources.tolist()).values(), default=0)

    @abc.abstractmethod
    def _new(self, size: int) -> Any:
        """The `inner` of a new system."""

    @abc.abstractmethod
    def step(self, state: State, u: Array, end: Array, bias: Bias | None = None) -> Step:
        """To the next event, or to the time `end` if that comes first."""

    def aged(self, key: Key, state: State) -> State:
        """A new system, with the ages that its units have after running for a long time."""
        return state

    def new(self, size: int) -> State:
        numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(self.model))
        return State(
            jnp.zeros((len(self.counts), size), jnp.int32),
            jnp.zeros(size, bool),
            jnp.zeros(size) if self.timed else None,
            self._new(size),
            jnp.zeros((numbers, size)) if self.scored else None,
        )

    def _rows(self, laws: list[Array], dormancy: Array, chances: Array, pace: Array) -> Array:
        """A score from its parts. Making every law `pace` times as fast is the same as a longer
        mission.
        """
        model = self.model
        rows = [*laws, *([] if model.dormancy is None else [dormancy]), chances]
        return jnp.concatenate(rows + ([] if model.time is None else [pace[None] / model.time]))

    def _propagate(
        self, failed: Array, origin: Array, u: Array, bias: Bias | None
    ) -> tuple[Array, ...]:
        """The types that lose a unit with `origin`, the likelihood ratio of that, and the chances'
        scores.
        """
        if not len(self.sources):
            return (
                jnp.zeros_like(origin),
                jnp.ones(origin.shape[1]),
                jnp.zeros((0, origin.shape[1])),
            )
        p = self.model._chances[:, None]
        exposed = origin[self.sources] & (failed < self.counts)[self.targets]
        q = p
        if bias is not None:
            wanted = share(p * bias.up[self.targets], 1 - p + p * bias.up[self.targets])
            doubt = bias.caution * bias.push
            q = jnp.where(p > 0, jnp.maximum(p, jnp.clip(wanted, doubt / 2, 1 - doubt)), 0.0)
        hit = exposed & (u < q)
        miss = exposed & ~hit
        ratio = jnp.where(hit, share(p, q), jnp.where(miss, share(1 - p, 1 - q), 1.0)).prod(0)
        taken = jnp.zeros_like(origin).at[self.targets].max(hit)
        return taken, ratio, jnp.where(hit, 1 / p, jnp.where(miss, -1 / (1 - p), 0.0))

    def _gains(self, bias: Bias) -> Array:
        """The gain from a failure of each type, counting the units that it may take with it."""
        if not len(self.sources):
            return bias.up
        p = self.model._chances[:, None]
        logs = jnp.log1p(p * jnp.maximum(bias.up[self.targets] - 1, 0.0))
        return bias.up * jnp.exp(
            jnp.minimum(jnp.zeros_like(bias.up).at[self.sources].add(logs), 40.0)
        )


def defended(wanted: Array, natural: Array, possible: Array, caution: Array) -> Array:
    """Chances near the weights `wanted`, that leave no possible outcome out.

    The defence is in proportion to the distance from `natural`, so that a long stretch of steps
    which need no bias does not wear the weights down.
    """
    size = total(wanted)
    wanted = jnp.where(size > 0, share(wanted, size), natural)
    doubt = caution * total(jnp.abs(wanted - natural)) / 2
    root = jnp.sqrt(wanted)
    flat = possible.astype(float)
    spread = 0.4 * share(root, total(root)) + 0.3 * share(flat, total(flat)) + 0.3 * natural
    return (1 - doubt) * wanted + doubt * spread
