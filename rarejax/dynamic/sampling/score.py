"""The score of a step, from which derivatives come (see `simulation.scores`).

Each lane is given its own copy of the model's numbers. The gradient of the log likelihood of all
the lanes together is then the score of each, for the cost of one pass backwards.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.elementary import log
from rarejax.core.types import Array, Float, PyTree
from rarejax.dist import Beta
from rarejax.dist.base import support_leaves
from rarejax.dynamic.model import DynamicTree
from rarejax.dynamic.numbers import Laws, numbers_of
from rarejax.dynamic.sampling import clocks, rounds
from rarejax.dynamic.sampling.clocks import Ages, ByEvent
from rarejax.dynamic.sampling.state import Happening, Timers
from rarejax.dynamic.tables import tables_of
from rarejax.structure.components import groups_of


def in_lanes(model: DynamicTree, lanes: int) -> DynamicTree:
    """The model with a last axis of copies on every leaf."""

    def copies(leaf: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(leaf)[..., None], (*np.shape(leaf), lanes))

    return jax.tree.map(copies, model)


def score_of_step(by_lane: DynamicTree, timers: Timers, happening: Happening) -> DynamicTree:
    """Shaped like `by_lane`. `timers` are those from before the step."""
    return jax.grad(_log_likelihood)(by_lane, timers, happening)


def _log_likelihood(by_lane: DynamicTree, timers: Timers, happening: Happening) -> Float[Array, ""]:
    tables = tables_of(by_lane.logic)
    numbers = numbers_of(by_lane)
    running, duration, move, advance = happening

    pace = running.pace(numbers)
    total = _of_clocks(numbers.life, timers.age(numbers), pace * duration, move.wears)
    total += log(jnp.where(move.wears, pace, 1.0)).sum()
    in_repair = running.is_in_repair * duration
    total += _of_clocks(numbers.repair, timers.repair, in_repair, move.repairs)

    p = numbers.coin
    total += log(jnp.where(move.wins, p, jnp.where(move.loses, 1 - p, 1.0))).sum()

    rate = jnp.where(tables.is_periodic, 0.0, numbers.inspection)
    total += log(jnp.where(move.ticks & ~tables.is_periodic, rate, 1.0)).sum()
    total -= (running.is_busy * rate * duration).sum()
    idle_phases = ~running.is_busy * rate * duration
    return total + rounds.log_probability_of_advance(tables, idle_phases, advance)


def _of_clocks(laws: Laws, age: Ages, span: ByEvent, rings: Array) -> Float[Array, ""]:
    log_rate = clocks.log_rate_of(laws, None if age is None else age + span, rings)
    return (log_rate - clocks.hazard_over(laws, age, span[None])[0]).sum()


def total_gradient(score: DynamicTree, reward: Float[Array, " lanes"]) -> Float[Array, " numbers"]:
    """That of the sum of the rewards, in the order of the model's leaves."""
    rows = jnp.concatenate([leaf.reshape(-1, len(reward)) for leaf in jax.tree.leaves(score)])
    # Selecting, instead of multiplying by zero, keeps out the NaNs of lanes that do not count.
    return jnp.where(reward != 0, rows * reward, 0.0).sum(1)


def leaves_missed(model: DynamicTree) -> list[PyTree]:
    """The parameters that change which paths are possible, and not only how likely each is."""
    leaves = [leaf for law in model.inspections.values() for leaf in support_leaves(law)]
    probabilities = list(model.dependencies.values())
    for _, kind in groups_of(model.components):
        of_life = [] if kind.life is None else support_leaves(kind.life)
        leaves += of_life + ([] if kind.repair is None else support_leaves(kind.repair))
        probabilities += [] if kind.probability is None else [kind.probability]
        if kind.dormancy is not None:
            # The dormancy moves the ends of a life in time. At 0, no dormant failure is drawn.
            has_ends = bool(of_life) or isinstance(kind.life, Beta)
            leaves.append(jnp.where(has_ends | (kind.dormancy == 0), kind.dormancy, 0.0))
    # At a probability of 0 or 1, one side of a coin is never drawn.
    return leaves + [jnp.where((p > 0) & (p < 1), 0.0, p) for p in probabilities]
