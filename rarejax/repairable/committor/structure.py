"""The committor of a structure, from its decision diagram.

V is the probability that the system is down if the failed components stay failed, and each of the
others is failed independently with a probability q, which is about its unavailability. One pass
back through the diagram gives every Birnbaum importance, and so the effect of every possible event.

That gives each component one try, so it holds only while the repair times are alike. One that
fails on demand keeps its own probability, whatever has been drawn for it.
"""

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.repairable.committor.base import CommittorApproximation, CommittorRatios
from rarejax.repairable.demands import probabilities_by_type
from rarejax.repairable.mean_rates import Rates, end_rate, mean_rates, propagation_rates
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide, sum_rows
from rarejax.simulation.replication import OF_BEING_FAILED
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS

# These affect only the variance. They are checked on the "logic" and "crowded" problems and on the
# industrial trees of tests/problems/repairable.py.
# Tuned: the largest q. At 1, a working component would look as if it had already failed.
_LARGEST_Q = 0.9
# Tuned: the frequency of a cut set depends less on each repair time than its probability does. So
# for the measures that count failures, each outage is moved a third of the way, in logs, to the
# mean.
_OUTAGE_SHRINKAGE = 3


class StructureCommittor(CommittorApproximation):
    """V as the diagram's probability of failure.

    Attributes:
        q: The probability with which each working component is taken to fail.
        diagram: The structure's diagram, or one of its likeliest cut sets.
    """

    q: Float[AnyArray, " types"]
    diagram: CompiledDiagram

    def _down_and_up(
        self, failed: Int[Array, "types lanes"]
    ) -> tuple[Float[Array, "types lanes"], Float[Array, "types lanes"]]:
        down = jnp.where(failed > 0, 1.0, self.q[:, None])
        return down, 1 - down

    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        return self.diagram(*self._down_and_up(failed))

    def _value_and_birnbaum(
        self, failed: Int[Array, "types lanes"]
    ) -> tuple[Float[Array, " lanes"], Float[Array, "types lanes"]]:
        """V, and each component's Birnbaum importance divided by V."""
        program = self.diagram.program
        pool = program.pool(jnp.concatenate(self._down_and_up(failed)), REALS)
        gradients = program.gradient(pool)
        V = pool[program.outputs[0]]
        birnbaum = gradients[: len(failed)] - gradients[len(failed) :]
        return V, safe_divide(birnbaum, V)

    def system_failure_rate(
        self, model: Repairable
    ) -> tuple[Float[Array, ""], Float[Array, " types"]]:
        V, birnbaum = self._value_and_birnbaum(model._none_failed)
        criticality = self.q * jnp.maximum(birnbaum[:, 0], 0.0)
        # The system fails as often as it recovers, which it does when a critical repair ends.
        has_life = ~model._fails_on_demand
        slowest_failure = self.failure_rate[np.flatnonzero(has_life)].min()
        recovery_rate = jnp.maximum(self.repair_rate @ (criticality * has_life), slowest_failure)
        return V[0] * recovery_rate, jnp.minimum(criticality, 1.0)

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        q = self.q[:, None]
        repair_rate = self.repair_rate[:, None]
        failure_rate = self.failure_rate[:, None]
        n_failed = sum_rows(failed)

        # V is linear in each component's probability. A repair takes that from 1 down to q. The
        # criticalities of the working components add up to the mean size of the cut set to come.
        V, birnbaum = self._value_and_birnbaum(failed)
        repair_ratio = jnp.maximum(1 - (1 - q) * birnbaum, 0.0)
        may_fail = (failed == 0) & ~model._fails_on_demand[:, None]
        criticality = jnp.where(may_fail, q * jnp.maximum(birnbaum, 0.0), 0.0)
        failures_needed = sum_rows(criticality)

        # The true committor is harmonic: failures raise it as fast as repairs lower it. So the
        # failure ratios are set to make up for the relative rate at which V is being lost.
        loss_by_repair = jnp.where(n_failed > 1, jnp.maximum(1 - repair_ratio, 0.0), 1.0)
        loss_rate = sum_rows(failed * repair_rate * loss_by_repair)
        if model._has_queue:
            loss_rate = loss_rate * jnp.minimum(model._n_crews / jnp.maximum(n_failed, 1), 1.0)
        # Even if no failed component matters, V is lost when the cycle ends. That takes about the
        # sum of their repair times, and needs all the other components to be working then.
        others_work = jnp.exp(-self.q @ ~model._fails_on_demand)
        cycle_end_rate = safe_divide(others_work / 2, sum_rows(safe_divide(failed, repair_rate)))
        loss_rate = jnp.maximum(loss_rate, cycle_end_rate)
        # The bias fades out when no failure is needed. The first failure of a cycle is drawn by how
        # often each component's repair ends an outage.
        within_cycle = loss_rate * jnp.minimum(2 * failures_needed, 1.0)
        loss_rate = jnp.where(n_failed > 0, within_cycle, sum_rows(repair_rate * criticality))

        added_rate = loss_rate * safe_divide(criticality, failures_needed)
        failure_ratio = 1 + safe_divide(added_rate, failure_rate)
        # That first failure is certain to come, so its ratios must average to 1.
        normaliser = safe_divide(failure_rate.sum(), sum_rows(failure_rate * failure_ratio))
        failure_ratio = failure_ratio * jnp.where(n_failed > 0, 1.0, normaliser)
        return CommittorRatios(V, failure_ratio, repair_ratio, failures_needed)


def structure_committor(
    model: Repairable, measure: str, diagram: CompiledDiagram
) -> StructureCommittor:
    """The approximation for a measure, over a diagram from `committor_diagram`."""
    rates, q = rates_and_probabilities(model, measure)
    return StructureCommittor(rates.failure, rates.repair, q, diagram)


def rates_and_probabilities(
    model: Repairable, measure: str
) -> tuple[Rates, Float[Array, " types"]]:
    """The mean rates, with the end of a mission counted as a repair, and each component's q."""
    failure_rate, repair_rate = mean_rates(model, measure)
    repair_rate = repair_rate + end_rate(model, measure)
    outage = safe_divide(1.0, repair_rate)
    is_repaired = model._is_repaired
    if model._has_queue:
        # A quick repair may wait behind a slow one, for the mean residual time of a repair.
        work = failure_rate * outage * is_repaired
        residual = safe_divide(jnp.sum(work * outage), jnp.sum(work))
        wait = residual / model._n_crews
        outage = jnp.maximum(outage, jnp.sqrt(outage * wait))
    if measure not in OF_BEING_FAILED:
        own_part = outage ** ((_OUTAGE_SHRINKAGE - 1) / _OUTAGE_SHRINKAGE)
        log_outage = jnp.log(jnp.where(outage > 0, outage, outage.max()))
        outage = own_part * jnp.exp(jnp.mean(log_outage) / _OUTAGE_SHRINKAGE)
    propagated, _ = propagation_rates(model, failure_rate)
    odds = (failure_rate + propagated) * outage
    q = jnp.where(repair_rate > 0, jnp.minimum(odds / (1 + odds), _LARGEST_Q), _LARGEST_Q)
    if model._fails_on_demand.any():
        q = jnp.where(model._fails_on_demand, probabilities_by_type(model), q)
    return Rates(failure_rate, repair_rate), q
