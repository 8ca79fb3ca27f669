"""What the samplers ask of an approximate committor, and the change of measure that it implies."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, ArrayLike, Float, Int
from rarejax.dist import Distribution, Exponential, Gamma
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.change_of_measure import ChangeOfMeasure
from rarejax.simulation.lanes import row_numbers, safe_divide, sum_rows

# Tuned: the stretch is `1.3 H / k - 0.5`, at most 10, for the peak H described in `repair_stretch`.
# Too little misses the long repairs that matter, and too much spreads the likelihood ratios.
# Checked on the "one-crew-lognormal" and "one-crew-heavy-tailed" problems of
# tests/problems/repairable.py.
_STRETCH_FACTOR = 1.3
_STRETCH_OFFSET = 0.5
_LARGEST_STRETCH = 10.0
# Tuned: with up to this many pairs of propagation, V is evaluated after each pair's two failures.
# With more that would cost too much, and a victim is taken to count as a failure of its own would.
_MOST_PAIRS_EVALUATED = 16
# The cumulative hazards among which that peak is sought.
_HAZARD_GRID = np.geomspace(0.5, 300, 48)


class CommittorRatios(NamedTuple):
    """How the next event would change V.

    Attributes:
        value: V.
        failure: The factor by which a failure of each type would multiply V.
        repair: The same for a repair.
        failures_needed: About how many more failures it takes to fail the system.
    """

    value: Float[Array, " lanes"]
    failure: Float[Array, "types lanes"]
    repair: Float[Array, "types lanes"]
    failures_needed: Float[Array, " lanes"]


class CommittorApproximation(eqx.Module):
    """An approximation of V as a function of the numbers of failed units.

    Attributes:
        failure_rate: The mean rate of failure of a unit of each type.
        repair_rate: Its mean rate of repair. The end of a mission counts as a repair, since it too
            removes the danger.
        repair_stretch: How much longer than usual a repair of each type must last for the system to
            fail during it.
    """

    failure_rate: Float[AnyArray, " types"]
    repair_rate: Float[AnyArray, " types"]
    repair_stretch: Float[AnyArray, "*types"] = eqx.field(kw_only=True, default=1.0)

    @abc.abstractmethod
    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        """V."""

    def value_given_order(
        self,
        model: Repairable,
        failed: Int[Array, "types lanes"],
        repair_order: Int[Array, "places lanes"],
    ) -> Float[Array, " lanes"]:
        """V, given also the types of the next units that a single crew will repair."""
        return self.value(model, failed)

    def with_time_left(self, time_left: Float[Array, " lanes"]) -> Self:
        """The approximation for being down after this time, if it tells one time from another."""
        return self

    @abc.abstractmethod
    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        """How each possible event would change V."""

    @abc.abstractmethod
    def system_failure_rate(
        self, model: Repairable
    ) -> tuple[Float[Array, ""], Float[Array, " types"]]:
        """Roughly the rate at which the system fails, and each type's share in that."""

    def change_of_measure(
        self,
        model: Repairable,
        failed: Int[Array, "types lanes"],
        ratios: CommittorRatios,
        fraction_to_come: Float[Array, " lanes"],
        defensive_weight: Float[AnyArray, ""],
    ) -> ChangeOfMeasure:
        """The bias for the next step.

        Args:
            model: The system.
            failed: The state.
            ratios: The result of `ratios` in that state.
            fraction_to_come: V over the sum of V and the reward already earned. An event changes
                only that part of the sum, so the bias fades with it, and is none where it is 0.
            defensive_weight: See `ChangeOfMeasure`.
        """

        def faded(ratio: Float[Array, "events lanes"]) -> Float[Array, "events lanes"]:
            blend = (1 - fraction_to_come) + fraction_to_come * ratio
            return jnp.where(fraction_to_come > 0, blend, 1.0)

        failure_ratio = faded(ratios.failure)
        # The last repair ends the cycle, after which V is 0.
        repair_ratio = faded(jnp.where(sum_rows(failed) > 1, ratios.repair, 0.0))

        # The strength is the part of the biased rates that the bias has added.
        failure_rates = self.failure_rate[:, None] * model._units_at_risk(failed)
        repair_rates = self.repair_rate[:, None] * failed * jnp.minimum(repair_ratio, 1.0)
        added_rate = sum_rows(failure_rates * jnp.maximum(failure_ratio - 1, 0.0))
        strength = safe_divide(added_rate, added_rate + sum_rows(failure_rates + repair_rates))

        stretch = jnp.where(failed > 0, jnp.reshape(self.repair_stretch, (-1, 1)), 1.0).max(0)
        return ChangeOfMeasure(
            failure_ratio=failure_ratio,
            repair_ratio=repair_ratio,
            victim_ratio=faded(self._victim_ratios(model, failed, ratios)),
            failures_needed=ratios.failures_needed,
            strength=strength,
            defensive_weight=jnp.where(fraction_to_come > 0, defensive_weight, 0.0),
            repair_stretch=1 + strength * stretch,
        )

    def _victim_ratios(
        self, model: Repairable, failed: Int[Array, "types lanes"], ratios: CommittorRatios
    ) -> Float[Array, "pairs lanes"]:
        """The factor by which each pair's victim would multiply V, once its source has failed."""
        sources, targets = model._propagation_pairs.T
        if not 0 < len(sources) <= _MOST_PAIRS_EVALUATED:
            return ratios.failure[targets]
        types = row_numbers(len(failed))
        alone = (types == sources).astype(np.int32)
        further = np.concatenate([alone, alone + (types == targets)], axis=1)
        states = (failed[:, None] + further[..., None]).reshape(len(failed), -1)
        V_alone, V_with_victim = self.value(model, states).reshape(2, len(sources), -1)
        return jnp.where(V_alone > 0, safe_divide(V_with_victim, V_alone), 1.0)


def repair_stretch(
    model: Repairable, failure_rate: Float[Array, " types"], failures_needed: Float[Array, ""]
) -> Float[Array, " types"]:
    """The factor by which importance sampling should lengthen the repairs of each type.

    A repair of length t sees k further failures with a probability that goes as t^k. The repairs
    that matter are thus those near the peak of `t^k exp(-H(t))`, which for a heavy tail lies far
    out. The hazard H at that peak is shared between the k steps, each of which draws it afresh.
    """
    if model.repair is None:
        return jnp.ones_like(failure_rate)
    k = jnp.maximum(failures_needed / model._n_crews, 1.0) if model._has_queue else 1.0

    def of_law(law: Distribution) -> ArrayLike:
        if isinstance(law, Exponential | Gamma):
            return 1.0
        # Beyond one mean life, a longer repair no longer makes the failures likelier.
        times = jnp.minimum(law.ilogsf(-_HAZARD_GRID[:, None]), 1 / failure_rate.max())
        log_contribution = k * jnp.log(times) - _HAZARD_GRID[:, None]
        H = jnp.asarray(_HAZARD_GRID)[jnp.argmax(log_contribution, axis=0)]
        return jnp.clip(_STRETCH_FACTOR * H / k - _STRETCH_OFFSET, 1.0, _LARGEST_STRETCH)

    return jnp.maximum(model._by_type(model.repair, of_law), 1.0)
