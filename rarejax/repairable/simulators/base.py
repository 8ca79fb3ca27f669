"""What the two simulators share: the state of a system, propagation, and the scores' names."""

import abc
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Bool, Float, Int, PyTree
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.change_of_measure import ChangeOfMeasure
from rarejax.simulation.lanes import safe_divide, sum_rows
from rarejax.simulation.process import Process, State, Step
from rarejax.simulation.scores import count_parameters, stack_scores

ImportanceFunction = Callable[[State], Float[Array, " lanes"]]

# It sorts after any unit or type, and so marks those that are not to be chosen.
NEVER_CHOSEN = np.int32(2**30)
# Derived: exp(40) is 2e17, which still leaves room in float32 for the ratio that it multiplies.
_LARGEST_LOG_RATIO = 40.0


class SystemState(NamedTuple):
    """The `inner` state of either simulator.

    Attributes:
        failed: How many units of each type are failed.
        down: Whether the system is.
        detail: What else this simulator must know: the queue, or each unit's phase and age.
    """

    failed: Int[Array, "types lanes"]
    down: Bool[Array, " lanes"]
    detail: PyTree


class Propagation(NamedTuple):
    """The further failures that one failure causes.

    Attributes:
        victims: Whether each type loses a unit.
        likelihood_ratio: The natural probability of that outcome over the one used.
        score: The derivative of its log probability in each pair's probability.
    """

    victims: Bool[Array, "types lanes"]
    likelihood_ratio: Float[Array, " lanes"]
    score: Float[Array, "pairs lanes"]


class Simulator(Process):
    """A `Repairable` as a `Process`. Its causes of failure are the failures of each type.

    It regenerates when the last repair ends, provided that the lives are exponential.
    """

    def __init__(
        self,
        model: Repairable,
        *,
        timed: bool,
        scored: bool,
        importance: ImportanceFunction | None,
    ) -> None:
        self.model = model
        self.timed = timed
        self.scored = scored
        self.importance_function = importance
        self.n_types = len(model.counts)
        self.n_pairs = len(model.propagation)
        self.n_causes = self.n_types
        self.n_scores = count_parameters(model) if scored else 0
        self.horizon = model.time
        self.sources, self.targets = model._propagation_pairs.T
        self.most_victims = max(Counter(self.sources.tolist()).values(), default=0)

    @abc.abstractmethod
    def new_detail(self, lanes: int) -> PyTree:
        """The `detail` of a system whose units are all new."""

    @abc.abstractmethod
    def step(
        self,
        state: State,
        u: Float[Array, "uniforms lanes"],
        end: Float[AnyArray, ""],
        change: ChangeOfMeasure | None = None,
    ) -> Step:
        """Advance to the next failure or repair, under the natural law or a `change` of it."""

    def init(self, lanes: int) -> State:
        system = SystemState(
            failed=jnp.zeros((self.n_types, lanes), jnp.int32),
            down=jnp.zeros(lanes, bool),
            detail=self.new_detail(lanes),
        )
        clock = jnp.zeros(lanes) if self.timed else None
        score = jnp.zeros((self.n_scores, lanes)) if self.scored else None
        return State(system, clock, score)

    def is_failed(self, state: State) -> Bool[Array, " lanes"]:
        return state.inner.down

    def is_regeneration(self, state: State) -> Bool[Array, " lanes"]:
        return sum_rows(state.inner.failed) == 0

    def importance(self, state: State) -> Float[Array, " lanes"]:
        assert self.importance_function is not None
        return self.importance_function(state)

    def stacked_score(
        self,
        *,
        life: list[Float[Array, "_ lanes"]],
        repair: list[Float[Array, "_ lanes"]],
        dormancy: Float[Array, "types lanes"],
        propagation: Float[Array, "pairs lanes"],
        speed: Float[Array, " lanes"],
    ) -> Float[Array, "parameters lanes"]:
        """The score of a step, from the scores of the model's fields.

        `speed` is the score of a factor that would make every law run faster. To do that is the
        same as to lengthen the mission by the same factor, which gives the score of `time`.
        """
        scores = {
            "life": life,
            "repair": repair,
            "dormancy": [dormancy],
            "propagation": [propagation],
        }
        if self.model.time is not None:
            scores["time"] = [speed[None] / self.model.time]
        return stack_scores(self.model, scores)

    def propagate(
        self,
        failed: Int[Array, "types lanes"],
        origin: Bool[Array, "types lanes"],
        u: Float[Array, "pairs lanes"],
        change: ChangeOfMeasure | None,
    ) -> Propagation:
        """Draw the victims of the failure of type `origin`, which `failed` already counts."""
        if not self.n_pairs:
            lanes = origin.shape[1]
            return Propagation(jnp.zeros_like(origin), jnp.ones(lanes), jnp.zeros((0, lanes)))

        p = self.model._propagation_probabilities[:, None]
        has_working_unit = failed < np.array(self.model.counts, np.int32)[:, None]
        is_exposed = origin[self.sources] & has_working_unit[self.targets]
        q = p
        if change is not None:
            # The zero-variance law multiplies the odds by the ratio of V. The biased probability
            # keeps away from 0 and 1 by the defensive part, and is never below the natural one.
            weighted = p * change.victim_ratio
            zero_variance = safe_divide(weighted, 1 - p + weighted)
            margin = change.defensive_weight * change.strength
            defended = jnp.clip(zero_variance, margin / 2, 1 - margin)
            q = jnp.where(p > 0, jnp.maximum(p, defended), 0.0)

        hit = is_exposed & (u < q)
        miss = is_exposed & ~hit
        ratios = jnp.where(hit, safe_divide(p, q), jnp.where(miss, safe_divide(1 - p, 1 - q), 1.0))
        return Propagation(
            victims=jnp.zeros_like(origin).at[self.targets].max(hit),
            likelihood_ratio=ratios.prod(0),
            score=jnp.where(hit, 1 / p, jnp.where(miss, -1 / (1 - p), 0.0)),
        )

    def failure_ratio_with_victims(self, change: ChangeOfMeasure) -> Float[Array, "types lanes"]:
        """The mean factor by which a failure of each type, with its victims, multiplies V."""
        if not self.n_pairs:
            return change.failure_ratio
        # Each pair multiplies it by 1 - p + p * (the ratio of its target).
        p = self.model._propagation_probabilities[:, None]
        log_factors = jnp.log1p(p * jnp.maximum(change.victim_ratio - 1, 0.0))
        log_product = jnp.zeros_like(change.failure_ratio).at[self.sources].add(log_factors)
        return change.failure_ratio * jnp.exp(jnp.minimum(log_product, _LARGEST_LOG_RATIO))
