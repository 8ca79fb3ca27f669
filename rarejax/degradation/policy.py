"""Comparing choices of the stage at which to repair, by their long-run cost for each unit of time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import Key, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.validation import as_count, as_float, require
from rarejax.degradation.cycle import Cycle, Means
from rarejax.degradation.importance import importance_sampling
from rarejax.degradation.model import Degradation
from rarejax.degradation.tally import check_measure


@dataclass(frozen=True, repr=False)
class Comparison:
    """The cost rate and the cycle's measures for each repair stage. It prints as a table."""

    cost_rates: Mapping[int, Estimate]
    cycles: Mapping[int, Cycle]

    @property
    def best(self) -> int:
        """The stage of least estimated cost."""
        return min(
            self.cost_rates,
            key=lambda stage: np.nan_to_num(self.cost_rates[stage].value, nan=np.inf),
        )

    @property
    def contenders(self) -> tuple[int, ...]:
        """The stages that the run cannot rule out: their intervals meet that of `best`, or are not
        `ok`.
        """
        high = self.cost_rates[self.best].interval()[1]
        return tuple(
            k for k, cost in self.cost_rates.items() if not cost.ok or cost.interval()[0] <= high
        )

    def __repr__(self) -> str:
        lines = [
            (
                f"{'stage':>5} {'cost rate':>11} {'error':>9} {'P(failure)':>11}"
                f" {'availability':>13}  status"
            )
        ]
        for stage, cost in self.cost_rates.items():
            cycle = self.cycles[stage]
            mark = ", best" * (stage == self.best)
            lines.append(
                f"{stage:>5} {cost.value:>11.5g} {cost.std_error:>9.2g}"
                f" {cycle.probability.value:>11.4g} "
                f"{cycle.availability.value:>13.6g}  {cost.status}{mark}"
            )
        return "\n".join(lines)


def compare_repair_stages(
    key: Key,
    model: Degradation,
    *,
    repair_cost: float | Mapping[int, float],
    failure_cost: float,
    downtime_cost: float = 0.0,
    stages: Iterable[int] | None = None,
    n: int = 100_000,
) -> Comparison:
    """The cost of repairing on entering stage K, for each K. It runs on the host, in float64.

    Args:
        model: From `Degradation.from_process`, with the stages up to the latest K to consider.
        repair_cost: Of one preventive repair, or a mapping from K to that.
        failure_cost: Of one failure.
        downtime_cost: Of a unit of time in either repair.
        stages: The values of K, by default all from `model.exposed + 1` to `model.count`.
        n: The samples of `importance_sampling` for each.
    """
    check_measure(check_model("compare_repair_stages", model, Degradation), "cycle_length")
    choices = _choices(model, stages)
    if isinstance(repair_cost, Mapping) and (
        missing := [k for k in choices if k not in repair_cost]
    ):
        raise ModelError(
            f"repair_cost has no entry for stage {missing[0]}. Add one, or narrow stages."
        )
    costs = repair_cost if isinstance(repair_cost, Mapping) else dict.fromkeys(choices, repair_cost)
    repairs = {stage: _cost("repair_cost", costs[stage]) for stage in choices}
    failure = _cost("failure_cost", failure_cost)
    downtime = _cost("downtime_cost", downtime_cost)

    rates = {}
    cycles = {}
    with host_scope("degradation.compare_repair_stages", key, model) as (key, model):
        for stage, repair in repairs.items():

            def rate(m: Means, repair: float = repair) -> Any:
                return (m.p * failure + (1 - m.p) * repair + m.down() * downtime) / m.cycle_length()

            shorter = _repaired_at(model, stage)
            run = importance_sampling(
                jax.random.fold_in(key, stage), shorter, n, measure="cycle_length"
            )
            cycles[stage] = to_host(run.details)
            rates[stage] = cycles[stage].estimate(rate)
    return Comparison(rates, cycles)


def _choices(model: Degradation, stages: Iterable[int] | None) -> list[int]:
    possible = range(model.exposed + 1, model.count + 1)
    choices = (
        list(possible)
        if stages is None
        else [as_count("Each of stages", stage, 0) for stage in stages]
    )
    if not choices or any(stage not in possible for stage in choices):
        raise ModelError(
            f"stages must list repair stages from {possible[0]} to {possible[-1]}, not {choices}."
        )
    return choices


def _cost(name: str, value: Any) -> float:
    cost = as_float(name, value)
    if cost.ndim:
        raise ModelError(f"{name} must be one number, not an array.")
    require(name, cost, lambda c: (c >= 0) & (c < np.inf), "finite and at least 0")
    return float(cost)


def _repaired_at(model: Degradation, stage: int) -> Degradation:
    laws = model.stages[:stage] if isinstance(model.stages, tuple) else model.stages
    return Degradation.from_process(
        laws, model.shock, model.exposed, model.restored, model.repair, model.renewal, count=stage
    )
