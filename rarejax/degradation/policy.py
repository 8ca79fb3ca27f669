"""Choosing the stage K at which to repair, by the long-run cost for each unit of time.

By the renewal-reward theorem, that is the mean cost of a cycle over its mean length:

    (p c_failure + (1 - p) c_repair + E[down time] c_downtime) / E[cycle length].
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.types import Key
from rarejax.core.validation import as_count, as_float, require
from rarejax.degradation._importance_sampling import importance_sampling
from rarejax.degradation.cycle import Cycle, Means, Scalar
from rarejax.degradation.estimation import check_measure
from rarejax.degradation.model import Degradation


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare_repair_stages`, which prints as a table.

    Attributes:
        cost_rates: For each repair stage K, an `Estimate` of the cost for each unit of time.
        cycles: For each K, the `Cycle` with its other measures.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> from rarejax.dist import Constant, Exponential
        >>> unit = rj.Degradation.from_process(
        ...     Exponential(1.0), Exponential(0.01), exposed=2, restored=1,
        ...     repair=Constant(0.5), renewal=Constant(10.0), count=5,
        ... )
        >>> comparison = rj.degradation.compare_repair_stages(
        ...     jax.random.key(0), unit, repair_cost=1.0, failure_cost=100.0, stages=[5]
        ... )
        >>> print(f"{comparison.cost_rates[5].value:.1f}")
        0.8
    """

    cost_rates: Mapping[int, Estimate]
    cycles: Mapping[int, Cycle]

    @property
    def best(self) -> int:
        """The stage of least estimated cost."""

        def cost(stage: int) -> float:
            return float(np.nan_to_num(self.cost_rates[stage].value, nan=np.inf))

        return min(self.cost_rates, key=cost)

    @property
    def contenders(self) -> tuple[int, ...]:
        """The stages whose intervals meet that of `best`, or whose estimates are not `ok`."""
        _, high = self.cost_rates[self.best].interval()
        return tuple(
            stage
            for stage, cost in self.cost_rates.items()
            if not cost.ok or cost.interval()[0] <= high
        )

    def __repr__(self) -> str:
        lines = [
            f"{'stage':>5} {'cost rate':>11} {'error':>9} {'P(failure)':>11}"
            f" {'availability':>13}  status"
        ]
        for stage, cost in self.cost_rates.items():
            cycle = self.cycles[stage]
            mark = ", best" if stage == self.best else ""
            lines.append(
                f"{stage:>5} {cost.value:>11.5g} {cost.std_error:>9.2g}"
                f" {cycle.probability.value:>11.4g} {cycle.availability.value:>13.6g}"
                f"  {cost.status}{mark}"
            )
        return "\n".join(lines)


class _Costs(NamedTuple):
    repair: float
    failure: float
    downtime: float

    def rate(self, means: Means) -> Scalar:
        of_repairs = means.p * self.failure + (1 - means.p) * self.repair
        return (of_repairs + means.down() * self.downtime) / means.cycle_length()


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
    """Estimate the long-run cost for each unit of time of repairing at stage K, for each K.

    An early repair is paid for often, and a late one risks a failure. Each K has an independent run
    of `importance_sampling`. The function runs on the host, in float64, and cannot be traced.

    Args:
        key: A JAX random key.
        model: A model from `Degradation.from_process`, with the stages up to the latest K.
        repair_cost: The cost of one preventive repair, or a mapping from K to that.
        failure_cost: The cost of one failure, its repair included.
        downtime_cost: The cost of a unit of time in either kind of repair.
        stages: The values of K to try. By default they are all those from `model.exposed + 1` to
            `model.count`.
        n: The number of samples for each K.

    Returns:
        A `Comparison`, with the cost rate and the `Cycle` of each K, the `best` K, and the
        `contenders` that the run cannot rule out.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> from rarejax.dist import Constant, Exponential
        >>> unit = rj.Degradation.from_process(
        ...     Exponential(1.0), Exponential(0.01), exposed=2, restored=1,
        ...     repair=Constant(0.5), renewal=Constant(10.0), count=4,
        ... )
        >>> rj.degradation.compare_repair_stages(
        ...     jax.random.key(0), unit, repair_cost=1.0, failure_cost=1000.0
        ... ).best
        3
    """
    check_model("compare_repair_stages", model, Degradation)
    check_measure(model, "cycle_length")
    repair_costs = _repair_costs(repair_cost, _repair_stages(model, stages))
    failure_cost = _as_cost("failure_cost", failure_cost)
    downtime_cost = _as_cost("downtime_cost", downtime_cost)

    cost_rates = {}
    cycles = {}
    with host_scope("degradation.compare_repair_stages", key, model) as (key, model):
        for stage, cost in repair_costs.items():
            stage_key = jax.random.fold_in(key, stage)
            policy = _repaired_at(model, stage)
            run = importance_sampling(stage_key, policy, n, measure="cycle_length")
            cycles[stage] = to_host(run.details)
            costs = _Costs(repair=cost, failure=failure_cost, downtime=downtime_cost)
            cost_rates[stage] = cycles[stage].estimate(costs.rate)
    return Comparison(cost_rates, cycles)


def _repair_stages(model: Degradation, stages: Iterable[int] | None) -> list[int]:
    possible = range(model.exposed + 1, model.count + 1)
    if stages is None:
        return list(possible)
    chosen = [as_count("Each of stages", stage, least=0) for stage in stages]
    if not chosen or any(stage not in possible for stage in chosen):
        raise ModelError(
            f"stages must list repair stages from {possible[0]} to {possible[-1]}, not {chosen}."
        )
    return chosen


def _repair_costs(given: float | Mapping[int, float], stages: list[int]) -> dict[int, float]:
    costs = given if isinstance(given, Mapping) else dict.fromkeys(stages, given)
    for stage in stages:
        if stage not in costs:
            raise ModelError(
                f"repair_cost has no entry for stage {stage}. Add one, or narrow stages."
            )
    return {stage: _as_cost("repair_cost", costs[stage]) for stage in stages}


def _as_cost(name: str, value: float) -> float:
    cost = as_float(name, value)
    if cost.ndim:
        raise ModelError(f"{name} must be one number, not an array.")
    require(name, cost, lambda c: (c >= 0) & (c < np.inf), "finite and at least 0")
    return float(cost)


def _repaired_at(model: Degradation, stage: int) -> Degradation:
    """The same process, with preventive repair on entering `stage`."""
    return Degradation.from_process(
        model.stages[:stage] if isinstance(model.stages, tuple) else model.stages,
        model.shock,
        exposed=model.exposed,
        restored=model.restored,
        repair=model.repair,
        renewal=model.renewal,
        count=stage,
    )
