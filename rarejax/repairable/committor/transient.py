"""The committor of a large structure whose repair times differ widely, from its transient state.

Were the components independent and exponential, one that is now in the state x_i would be down a
time t later with the probability

    p_i(t | x) = q_i + (x_i - q_i) exp(-(lambda_i + mu_i) t),

where q_i is its unavailability. Let f(p) be the rate at which the system earns the measure's
reward: its probability of being down, or its frequency of recovery. Both come from the decision
diagram. The reward still to come before every unit works again is then exactly

    V(x) = integral over t of f(p(t | x)) - f(p(t | 0)) + c (z(t | 0) - z(t | x)),

where z is the probability that every unit works, and c is the ratio of f to z in the long run. The
first difference is what the failed components add. It grows with the length of a slow repair, so it
counts every try that the quick components get within that repair. The second is the ordinary reward
over the rest of the cycle. The end of a mission discounts both by exp(-t / time).

The integral is a sum over times that are evenly spaced in their log. V is linear in each x_i, so
one pass back through the diagram gives the effect of every possible event.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import ceil_div
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.repairable.committor.base import CommittorRatios
from rarejax.repairable.committor.structure import StructureCommittor
from rarejax.repairable.demands import probabilities_by_type
from rarejax.repairable.host_summary import HostSummary
from rarejax.repairable.mean_rates import end_rate, mean_rates, propagation_rates
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide, sum_rows
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS

# Derived: with times this factor apart, the trapezoidal rule in log t integrates exp(-t) to 2%.
_TIME_RATIO = 4.5
# Tuned: the times run from this fraction of the shortest outage to this multiple of the longest.
# Their number is rounded up to a multiple of the last figure, so that models share compiled code.
# Checked on the "large" kinds of tests/problems/stress/repairable.py.
_FIRST_TIME = 0.15
_LAST_TIME = 3.0
_TIMES_MULTIPLE = 4

ByTime = Float[Array, "types times lanes"]


class TransientCommittor(StructureCommittor):
    """V as a sum over times. The rough rate of failure is that of a `StructureCommittor`.

    Attributes:
        from_up: p_i(t | 0) at each time.
        memory: What being failed now adds to that.
        weights: The weight of each time in the integral.
        recovery_rate: The mu_i, if the reward is a failure of the system, and otherwise `None`.
        c: The ratio of f to z.
    """

    from_up: Float[AnyArray, "types times 1"]
    memory: Float[AnyArray, "types times 1"]
    weights: Float[AnyArray, "times 1"]
    recovery_rate: Float[AnyArray, "types 1 1"] | None
    c: Float[AnyArray, ""]

    def _reward_rate(self, p: ByTime) -> tuple[Float[Array, "times lanes"], ByTime]:
        """f, and its derivative in each p_i."""
        program = self.diagram.program

        def probability(p: ByTime) -> tuple[Float[Array, "times lanes"], ByTime]:
            pool = program.pool(jnp.concatenate([p, 1 - p]), REALS)
            gradients = program.gradient(pool)
            return pool[program.outputs[0]], gradients[: len(p)] - gradients[len(p) :]

        if self.recovery_rate is None:
            return probability(p)
        # The system recovers when a pivotal component does: f = sum of mu_i p_i (Birnbaum)_i.
        (_, birnbaum), (f, of_others) = jax.jvp(probability, (p,), (self.recovery_rate * p,))
        return f, of_others + self.recovery_rate * birnbaum

    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        return self.ratios(model, failed).value

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        # Lane 0 is given the state in which every unit works, which each term is measured from.
        is_failed = jnp.pad(failed > 0, ((0, 0), (1, 0)))
        p = self.from_up + jnp.where(is_failed[:, None], self.memory, 0.0)
        f, f_slopes = self._reward_rate(p)
        has_life = ~model._fails_on_demand[:, None]
        up = jnp.maximum(1 - p * has_life[:, None], jnp.finfo(p.dtype).eps)
        z = up.prod(0)

        added = jnp.maximum(sum_rows(self.weights * (f - f[:, :1])), 0.0)
        V = added + self.c * sum_rows(self.weights * (z[:, :1] - z))
        # The difference that each component's state makes to V.
        slopes = (self.weights * self.memory * (f_slopes + self.c * z / up)).sum(1)

        # A cycle is certain to begin, so at its start V is the mean over the first failure.
        at_start = self.failure_rate @ jnp.maximum(slopes[:, 0], 0.0) / self.failure_rate.sum()
        V = jnp.where(is_failed.any(0), V, at_start)[1:]
        relative_slopes = safe_divide(slopes[:, 1:], V)

        # The criticalities of the working components add up to the size of the cut set to come.
        criticality = (self.weights * self.from_up * f_slopes).sum(1)
        needed = sum_rows(jnp.where(has_life & ~is_failed, jnp.maximum(criticality, 0.0), 0.0))
        return CommittorRatios(
            value=V,
            failure=jnp.maximum(1 + relative_slopes - (sum_rows(failed) == 0), 0.0),
            repair=jnp.maximum(1 - relative_slopes, 0.0),
            failures_needed=safe_divide(needed, sum_rows(self.weights * f))[1:],
        )


def quadrature_times(summary: HostSummary) -> Float[np.ndarray, " times"]:
    """Times that span every outage."""
    first = _FIRST_TIME * summary.outage.min()
    last = _LAST_TIME * summary.outage.max()
    count = 1 + math.ceil(math.log(last / first, _TIME_RATIO))
    return np.geomspace(first, last, ceil_div(count, _TIMES_MULTIPLE) * _TIMES_MULTIPLE)


def transient_committor(
    model: Repairable,
    measure: str,
    diagram: CompiledDiagram,
    times: Float[Array, " times"],
) -> TransientCommittor:
    """The approximation for a measure, over a diagram from `committor_diagram`."""
    failure_rate, repair_rate = mean_rates(model, measure)
    discount = end_rate(model, measure)
    on_demand = model._fails_on_demand[:, None, None]
    propagated, _ = propagation_rates(model, failure_rate)
    relaxation_rate = (failure_rate + propagated + repair_rate)[:, None, None]
    q = (failure_rate + propagated)[:, None, None] / relaxation_rate
    q = jnp.where(on_demand, probabilities_by_type(model)[:, None, None], q)
    t = times[:, None]

    # The first time also stands for all the earlier ones that the rule would have had.
    ratio = times[1] / times[0]
    weights = (jnp.log(ratio) * t).at[0].multiply(ratio / (ratio - 1)) * jnp.exp(-discount * t)
    from_up = jnp.where(on_demand, q, -q * jnp.expm1(-relaxation_rate * t))
    # An outage for want of a component that is never repaired ends with the mission.
    recovery_rate = jnp.where(model._is_repaired, repair_rate, discount)[:, None, None] * ~on_demand
    committor = TransientCommittor(
        failure_rate=failure_rate,
        repair_rate=repair_rate + discount,
        q=jnp.where(on_demand, q, q * relaxation_rate / (relaxation_rate + discount)).ravel(),
        diagram=diagram,
        from_up=from_up,
        memory=jnp.exp(-relaxation_rate * t),
        weights=weights,
        recovery_rate=None if measure == "unavailability" else recovery_rate,
        c=jnp.zeros(()),
    )

    # c compares the discounted means of f and z from new. What is left after the last time has the
    # long-run state, and with no discount that is everything.
    p = jnp.concatenate([from_up, q], axis=1)
    shares = discount * weights
    shares = jnp.concatenate([shares, jnp.maximum(1 - shares.sum(0, keepdims=True), 0.0)])
    f, _ = committor._reward_rate(p)
    c = safe_divide(
        jnp.sum(shares * jnp.maximum(f, 0.0)), jnp.sum(shares * (1 - p * ~on_demand).prod(0))
    )
    return replace(committor, c=c)
