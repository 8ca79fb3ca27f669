"""Systems whose types fail and are repaired independently.

With ample repair and no propagation, each unit is an alternating renewal process. Its long-run
state depends on its laws only through `rho = mean repair time / mean life`: it is down with the
probability `rho / (1 + rho)`. Spares that age more slowly keep this product form if their lives are
exponential.

Over time from new, a component with the rates λ and μ is down with the probability

    p(t) = λ / (λ + μ) (1 - exp(-(λ + μ) t)).

A coherent system fails when a component does that is pivotal. So its frequency of failure is the
sum of each component's, λ (1 - p), times that component's Birnbaum importance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.elementary import log_sum_exp, safe_log
from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.dist import Exponential
from rarejax.repairable.markov.chain import type_rates
from rarejax.repairable.model import LONG_RUN_MEASURES, Repairable, in_type_order
from rarejax.simulation.lanes import safe_divide
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS

# Derived: the frequency of failure is integrated over panels that halve in length towards time 0.
# Within one, this many Gauss points are exact for t^23, and so for a cut set of 24 components. The
# first panel is 1e-12 of the whole time, within which no repair is taken to end.
_PANELS = 41
_GAUSS_POINTS = 12
# Tuned: an allowance for the roundings along a path through the diagram.
_ROUNDINGS = 16


class ComponentStates(NamedTuple):
    """The probabilities that each component is down and up, and its frequency of failure."""

    down: Float[Array, " types *times"]
    up: Float[Array, " types *times"]
    frequency: Float[Array, " types *times"]


def has_closed_course(model: Repairable, measure: str) -> bool:
    """Whether the measure over time follows from those of a structure's components."""
    if model.structure is None or model._has_queue or model.propagation:
        return False
    if measure == "expected_failures":
        return model.structure.coherent and model._is_markov
    if measure == "unreliability":
        # With no repair, a coherent system has failed just if it is down.
        return model.repair is None and model.structure.coherent
    # A component that is never repaired may have any law.
    lives = [
        law for types, law in model._law_groups(model.life) if model._is_repaired[list(types)].any()
    ]
    repairs = [law for _, law in model._law_groups(model.repair)]
    return all(isinstance(law, Exponential) for law in lives + repairs)


def depends_only_on_means(model: Repairable, measure: str) -> bool:
    """Whether the measure follows from the mean times, type by type."""
    if measure not in LONG_RUN_MEASURES or model._has_queue or model.propagation:
        return False
    if model.structure is None and not model._is_uniform:
        return False
    if measure != "unavailability" and model.structure is not None and not model.structure.coherent:
        # Where a repair can fail the system, the frequency of failure is not a sum of Birnbaum
        # importances.
        return False
    has_standby = (model._standby_modes != "hot") & (model._failures_to_fail > 1)
    return not any(
        has_standby[list(types)].any()
        for types, law in model._law_groups(model.life)
        if not isinstance(law, Exponential)
    )


def log_measure_of_groups(
    model: Repairable,
    rho: Float[Array, " types"],
    repair_rate: Float[Array, " types"],
    measure: str,
) -> Float[Array, ""]:
    """The log of a long-run measure of groups of identical units."""
    counts = np.array(model.counts)[:, None]
    failures_to_fail = model._failures_to_fail[:, None]

    # The number k of failed units of a type is a birth and death process, in whose steady state
    #     pi(k + 1) / pi(k) = rho * (units at risk with k failed) / (k + 1).
    k = np.arange(counts.max() + 1, dtype=np.int32)
    at_risk = model._units_at_risk(np.minimum(k[:-1], counts).astype(np.int32))
    log_ratios = safe_log(at_risk / k[1:]) + jnp.log(rho)[:, None]
    log_pi = jnp.concatenate([jnp.zeros((len(counts), 1)), jnp.cumsum(log_ratios, axis=1)], axis=1)
    log_pi -= log_sum_exp(log_pi)[:, None]

    def log_probability(event: Bool[np.ndarray, "types k"]) -> Float[Array, " types"]:
        return log_sum_exp(jnp.where(event, log_pi, -np.inf))

    # Summing over the first type that is down avoids the subtraction in 1 - prod(up).
    log_up = log_probability(k < failures_to_fail)
    log_down = log_probability(k >= failures_to_fail)
    log_unavailability = log_sum_exp(log_down + jnp.cumsum(log_up) - log_up)
    if measure == "unavailability":
        return log_unavailability

    # The system fails as often as it recovers. It does so when a repair ends in a type that is only
    # just down, while all the others are up.
    log_just_down = log_probability(k == failures_to_fail)
    log_recoveries = log_just_down + jnp.log(failures_to_fail[:, 0] * repair_rate)
    log_frequency = log_sum_exp(log_recoveries - log_up) + log_up.sum()
    return (log_unavailability if measure == "mdt" else 0.0) - log_frequency


def _with_demands(model: Repairable, states: ComponentStates) -> ComponentStates:
    """The states, with those of the components that fail on demand put in. Types come last."""
    on_demand = model._fails_on_demand
    if not on_demand.any():
        return states
    p = in_type_order(
        jnp, [(np.flatnonzero(on_demand).tolist(), model._demand_probabilities)], len(on_demand)
    )
    down, up, frequency = states
    return ComponentStates(
        jnp.where(on_demand, p, down), jnp.where(on_demand, 1 - p, up), frequency
    )


def long_run_states(model: Repairable) -> ComponentStates:
    """Those of a structure's components. One that is never repaired has failed."""
    is_repaired = model._is_repaired
    life, repair = (
        jnp.where(is_repaired, model._by_type(laws, lambda law: law.mean), otherwise)
        for laws, otherwise in ((model.life, 0.0), (model.repair, 1.0))
    )
    cycle = life + repair
    return _with_demands(model, ComponentStates(repair / cycle, life / cycle, is_repaired / cycle))


def states_at(model: Repairable, time: Float[AnyArray, ""]) -> ComponentStates:
    """Those of the components of a structure that `has_closed_course`, from new."""
    failure_rate, repair_rate = type_rates(model)
    is_repaired = model._is_repaired
    total_rate = jnp.where(is_repaired, failure_rate + repair_rate, 1.0)
    down = -failure_rate / total_rate * jnp.expm1(-total_rate * time)
    up = (repair_rate + failure_rate * jnp.exp(-total_rate * time)) / total_rate
    if not is_repaired.all():
        down = jnp.where(is_repaired, down, model._by_type(model.life, lambda law: law.cdf(time)))
        up = jnp.where(is_repaired, up, model._by_type(model.life, lambda law: law.sf(time)))
    return _with_demands(model, ComponentStates(down, up, failure_rate * up))


def _frequency(diagram: CompiledDiagram, states: ComponentStates) -> Float[Array, " 2 *times"]:
    """The sum of the frequencies times the Birnbaum importances, and its rounding error.

    It is a directional derivative, and so a difference. That matters only if the system is down far
    more often than its failures explain, as when some components fail on demand.
    """

    def unavailability(down: Array, up: Array) -> Float[Array, "*times"]:
        return diagram.program(jnp.concatenate([down, up]), REALS)[0]

    down, up, frequency = states
    _, net = jax.jvp(unavailability, (down, up), (frequency, -frequency))
    _, gross = jax.jvp(unavailability, *stop_gradient(((down, up), (frequency, frequency))))
    rounding = _ROUNDINGS * np.finfo(net.dtype).eps * gross
    return jnp.stack([jnp.where(net > rounding, net, 0.0), rounding])


def long_run_of_structure(
    model: Repairable, diagram: CompiledDiagram, measure: str
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The measure, and its relative rounding error."""
    states = long_run_states(model)
    unavailability = diagram(states.down, states.up)
    if measure == "unavailability":
        return unavailability, jnp.zeros(())
    frequency, rounding = _frequency(diagram, states)
    return (unavailability if measure == "mdt" else 1.0) / frequency, safe_divide(
        rounding, frequency
    )


def course_of_structure(
    model: Repairable, diagram: CompiledDiagram, measure: str, times: Float[AnyArray, " times"]
) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
    """The same at each time."""
    x, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    ends = 2.0 ** -np.arange(_PANELS)
    widths = ends - np.append(ends[1:], 0.0)
    fractions = ends[:, None] - widths[:, None] * (1 + x) / 2
    shares = np.outer(widths, weights / 2)

    def probability(time: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        states = states_at(model, time)
        return diagram(states.down, states.up), jnp.zeros(())

    def frequencies(points: Float[Array, " points"]) -> Float[Array, "2 points"]:
        return _frequency(
            diagram, jax.vmap(lambda time: states_at(model, time), out_axes=1)(points)
        )

    def failures(time: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        by_panel = jax.lax.map(jax.checkpoint(frequencies), time * fractions)
        mean, rounding = (by_panel * shares[:, None]).sum((0, 2))
        return time * mean, safe_divide(rounding, mean)

    return jax.lax.map(
        failures if measure == "expected_failures" else probability, jnp.asarray(times)
    )
