"""The running totals that every engine keeps as it steps."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp

from rarejax.core.types import AnyArray, Array, Bool, Float, Int, PyTree
from rarejax.simulation.lanes import add_to_bins
from rarejax.simulation.process import Process
from rarejax.simulation.replication import Outcome

# Tuned: more groups estimate the error more steadily, and fewer stay in the cache and are nearer to
# normal. With this many, one block gives the error to about 1 / sqrt(2 * 255), or 4%. Checked on
# the coverage of the calibration matrix (tests/problems/).
_MOST_GROUPS = 256


def count_groups(replications: int) -> int:
    """The number of groups into which replications are dealt. Number `i` joins group `i % groups`.

    The trials of a replication finish in no fixed order, so it has no total of its own. The totals
    of the groups are the independent observations instead.
    """
    return min(replications, _MOST_GROUPS)


class Sums(NamedTuple):
    """The totals of a block of replications.

    Attributes:
        reward: The weighted reward of each group.
        time: The weighted time of each group.
        gradients: The gradients of the total reward and of the total time, or `None`.
        events: How many events were simulated.
        seen: How often each cause of failure occurred in them.
    """

    reward: Float[Array, " groups"]
    time: Float[Array, " groups"]
    gradients: PyTree[Float[Array, "2 parameters"]]
    events: Float[Array, ""]
    seen: Float[Array, " causes"]

    @classmethod
    def empty(cls, process: Process, groups: int) -> Self:
        return cls(
            reward=jnp.zeros(groups),
            time=jnp.zeros(groups),
            gradients=jnp.zeros((2, process.n_scores)) if process.n_scores else None,
            events=jnp.zeros(()),
            seen=jnp.zeros(process.n_causes),
        )

    def add(
        self,
        outcome: Outcome,
        causes: Bool[Array, "causes lanes"],
        *,
        group: Int[AnyArray, " lanes"],
        mask: Bool[Array, " lanes"],
        reward_weight: Float[Array, "*lanes"],
        time_weight: Float[Array, "*lanes"],
    ) -> "Sums":
        """The totals after one more step of the lanes in `mask`."""
        # Selecting, instead of multiplying by zero, keeps out the NaNs of lanes that do not count.
        reward = jnp.where(mask & (reward_weight != 0), outcome.reward * reward_weight, 0.0)
        time = jnp.where(mask & (time_weight != 0), outcome.time * time_weight, 0.0)
        gradients = self.gradients
        if gradients is not None:
            reward_gradient = jnp.where(reward != 0, outcome.reward_score * reward, 0.0).sum(1)
            time_gradient = jnp.where(time != 0, outcome.time_score * time, 0.0).sum(1)
            gradients += jnp.stack([reward_gradient, time_gradient])
        return Sums(
            reward=add_to_bins(self.reward, group, reward),
            time=add_to_bins(self.time, group, time),
            gradients=gradients,
            events=self.events + mask.sum(dtype=jnp.int32),
            seen=self.seen + (causes & mask).sum(1, dtype=jnp.int32),
        )


Halts = Callable[[Sums], Bool[Array, ""]]
"""Says from the totals so far whether an engine is to end its run."""
