"""What the two simulators share: the state of a system, propagation, demands and scores."""

import abc
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Bool, Float, Int, PyTree
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.change_of_measure import ChangeOfMeasure
from rarejax.repairable.simulators.demand_draws import (
    DemandDraws,
    DemandGuide,
    rows_on_demand,
    share_of_challenge,
)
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
        on_demand: Which types have failed on demand, if any can. `failed` does not count them.
    """

    failed: Int[Array, "types lanes"]
    down: Bool[Array, " lanes"]
    detail: PyTree
    on_demand: PyTree[Bool[Array, "types lanes"]] = None


class Judgement(NamedTuple):
    """The system after an event, once any components that fail on demand have been tried.

    Attributes:
        system: Its state.
        causes: The types that have failed in the event, by their lives or on demand.
        likelihood_ratio: That of the trial.
        score: Its score, in all the model's parameters. It is 0 if there are no such components.
    """

    system: SystemState
    causes: Bool[Array, "types lanes"]
    likelihood_ratio: Float[AnyArray, "*lanes"] = 1.0
    score: Float[AnyArray, "*parameters_lanes"] = 0.0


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
        demand_guide: DemandGuide | None,
    ) -> None:
        self.model = model
        self.demands = DemandDraws(model, demand_guide) if model._fails_on_demand.any() else None
        # The last uniforms of a step are for those draws.
        self.n_demand_uniforms = 0 if self.demands is None else DemandDraws.n_uniforms
        self.is_repaired = model._is_repaired[:, None]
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
            on_demand=None if self.demands is None else jnp.zeros((self.n_types, lanes), bool),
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

    def judge(
        self,
        before: SystemState,
        failed: Int[Array, "types lanes"],
        detail: PyTree,
        origin: Bool[Array, "types lanes"],
        u: Float[Array, "uniforms lanes"],
        change: ChangeOfMeasure | None,
    ) -> Judgement:
        """Whether the system is down, after an event in which the type `origin` may have failed."""
        if self.demands is None:
            return Judgement(SystemState(failed, self.model._is_down(failed), detail), origin)

        was_idle = ~before.down & (sum_rows(before.failed * self.is_repaired) == 0)
        is_challenged = was_idle & (sum_rows(origin) > 0)
        share = None
        if change is not None:
            ratio = sum_rows(jnp.where(origin, change.failure_ratio, 0.0))
            share = share_of_challenge(before.failed, ratio, change.defensive_weight > 0)
        seed = u[-self.n_demand_uniforms :]
        draw = self.demands.draw(before.failed, failed, is_challenged, seed, share)

        on_demand = jnp.where(is_challenged, draw.outcome, before.on_demand)
        judgement = Judgement(
            system=SystemState(failed, self.model._is_down(failed + on_demand), detail, on_demand),
            causes=origin | (is_challenged & on_demand),
            likelihood_ratio=jnp.where(is_challenged, draw.likelihood_ratio, 1.0),
        )
        if not self.scored:
            return judgement
        rows, types = rows_on_demand(self.model)
        of_draw = jnp.where(is_challenged, draw.score[types], 0.0)
        score = jnp.zeros((self.n_scores, len(is_challenged))).at[rows].set(of_draw)
        return judgement._replace(score=score)

    def life_score(self, of_laws: list[Float[Array, "_ lanes"]]) -> Float[Array, "_ lanes"]:
        """The rows of the field `life`, from those of its laws. Any probabilities get zeros."""
        score = jnp.concatenate(of_laws)
        if self.demands is None:
            return score
        rows, _ = rows_on_demand(self.model)
        of_lives = np.setdiff1d(np.arange(len(score) + len(rows)), rows)
        return jnp.zeros((len(score) + len(rows), score.shape[1])).at[of_lives].set(score)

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
            "life": [self.life_score(life)],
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
