"""Sizing the driver's blocks for a system sampler, from a rough model of its cost."""

from collections.abc import Callable

from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate
from rarejax.core.registry import Options, Plan
from rarejax.system.times import as_times

BLOCK_NANOSECONDS = 2e7
"""The time that a block should take. Costs are rough figures for one core, and only their ratios
affect a choice of method.
"""


def number_of_times(options: Options) -> int:
    return 1 if options.get("times") is None else len(options["times"])


def block_plan(
    estimator: Callable[..., Estimate],
    options: Options,
    sample_nanoseconds: float,
    least: int = 256,
) -> Plan:
    """The plan for blocks of at least `least` samples, each of which is one evaluation."""
    if options.get("times") is not None:
        options = {**options, "times": as_times(options["times"])}
    n = next_power_of_two(BLOCK_NANOSECONDS / (number_of_times(options) * sample_nanoseconds))
    return Plan(estimator.__name__, options, max(n, least), evals_per_n=1)
