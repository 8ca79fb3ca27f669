"""The committors for being down at one instant, the end of a mission.

Of the many tries that quick units get within a slow repair, only the last counts. So V depends on
the time r that is left: it is the probability that the cycle lasts that long, and is then down.

A table solves the backward equation `dV/dr = Q V` (see `lumped_chain.course`). A large structure
takes its components to be independent. In the symbols of `transient`, and with m_i(r) the
probability that a failed component has not yet been repaired,

    V(x, r) = f(p(r | x)) - f(p(r | 0)) * product over the failed i of (1 - m_i(r)).

The second term is the reward of the later cycles, which begin once those repairs have ended.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp

from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.repairable.committor.base import CommittorRatios
from rarejax.repairable.committor.lumped_chain import TIME_RATIO
from rarejax.repairable.committor.structure import StructureCommittor, structure_committor
from rarejax.repairable.committor.table import TableCommittor, entries
from rarejax.repairable.mean_rates import mean_rates, propagation_rates
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import row_numbers, safe_divide, sum_rows
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS


class InstantTable(TableCommittor):
    """Tables for times left that grow by the factor `TIME_RATIO`.

    Attributes:
        course: V at each of those times.
        first_time: The shortest of them.
        level: The number of each lane's time, once `with_time_left` has set it.
    """

    course: Float[AnyArray, "tables times states"]
    first_time: Float[AnyArray, ""]
    level: Int[Array, " lanes"] | None = None

    def with_time_left(self, time_left: Float[Array, " lanes"]) -> Self:
        level = jnp.round(jnp.log(time_left / self.first_time) / jnp.log(TIME_RATIO))
        return replace(self, level=jnp.clip(level, 0, self.course.shape[1] - 1).astype(jnp.int32))

    def _values_at(
        self, position: Int[Array, "tables *moves lanes"]
    ) -> Float[Array, "tables *moves lanes"]:
        if self.level is None:
            return super()._values_at(position)
        tables, times, states = self.course.shape
        table = row_numbers(tables).reshape(-1, *[1] * (position.ndim - 1))
        return entries(self.course, position + (table * (times - 1) + self.level) * states)


class InstantStructure(StructureCommittor):
    """V from the diagram, at each lane's own time.

    Attributes:
        inflow: The rate at which each working component fails, by itself or by propagation.
        outflow: The rate at which each failed one is repaired.
        time_left: r, once `with_time_left` has set it.
    """

    inflow: Float[AnyArray, "types 1"]
    outflow: Float[AnyArray, "types 1"]
    time_left: Float[Array, " lanes"] | None = eqx.field(default=None, kw_only=True)

    def with_time_left(self, time_left: Float[Array, " lanes"]) -> Self:
        return replace(self, time_left=time_left)

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        if self.time_left is None:
            return super().ratios(model, failed)
        is_failed = failed > 0
        relaxation_rate = self.inflow + self.outflow
        forgotten = -jnp.expm1(-relaxation_rate * self.time_left)
        memory = jnp.exp(-relaxation_rate * self.time_left)
        from_up = safe_divide(self.inflow, relaxation_rate) * forgotten
        from_up = jnp.where(model._fails_on_demand[:, None], self.q[:, None], from_up)
        p = from_up + jnp.where(is_failed, memory, 0.0)

        program = self.diagram.program
        pool = program.pool(jnp.concatenate([p, 1 - p]), REALS)
        f = pool[program.outputs[0]]
        as_down, as_up = jnp.split(program.gradient(pool), 2)
        birnbaum = as_down - as_up
        (f_from_new,) = program(jnp.concatenate([from_up, 1 - from_up]), REALS)

        later_cycles = f_from_new * jnp.where(is_failed, forgotten, 1.0).prod(0)
        V = jnp.maximum(f - later_cycles, 0.0)
        # The difference that each component's state makes to V.
        slopes = memory * (
            birnbaum + jnp.where(is_failed, safe_divide(later_cycles, forgotten), later_cycles)
        )

        # A cycle is certain to begin, so at its start V is the mean over the first failure.
        has_begun = is_failed.any(0)
        at_start = self.failure_rate @ jnp.maximum(slopes, 0.0) / self.failure_rate.sum()
        V = jnp.where(has_begun, V, at_start)
        relative_slopes = safe_divide(slopes, V)
        may_fail = ~is_failed & ~model._fails_on_demand[:, None]
        needed = sum_rows(jnp.where(may_fail, from_up * jnp.maximum(birnbaum, 0.0), 0.0))
        return CommittorRatios(
            value=V,
            failure=jnp.where(V > 0, jnp.maximum(relative_slopes + has_begun, 0.0), 1.0),
            repair=jnp.maximum(1 - relative_slopes, 0.0),
            failures_needed=safe_divide(needed, f),
        )


def instant_structure(
    model: Repairable, measure: str, diagram: CompiledDiagram
) -> InstantStructure:
    """The approximation over a diagram from `committor_diagram`."""
    timeless = structure_committor(model, measure, diagram)
    failure_rate, repair_rate = mean_rates(model, measure)
    propagated, _ = propagation_rates(model, failure_rate)
    return InstantStructure(
        failure_rate=timeless.failure_rate,
        repair_rate=timeless.repair_rate,
        q=timeless.q,
        diagram=diagram,
        inflow=(failure_rate + propagated)[:, None],
        outflow=repair_rate[:, None],
    )
