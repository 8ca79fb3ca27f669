"""The sizes of the blocks in which the driver runs this family's estimators."""

from collections.abc import Callable
from typing import Any

from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import with_prepared
from rarejax.core.registry import Goal, Options, Plan, Uncompiled
from rarejax.degradation.estimation import check_measure
from rarejax.degradation.model import Degradation, exposed_count

# These constants are checked on the table of automatic runs in `bench.degradation`.

# Tuned: the times that are drawn in one block. Longer blocks overshoot the goal, and shorter ones
# spend more in the driver.
_TIMES_IN_BLOCK = 1 << 21

# Tuned: the fewest independent observations in a block, so that its variance means something.
_FEWEST_SAMPLES = 1024
_FEWEST_TREES = 256

# Tuned: the block of a short run in NumPy. One of `conditional` must meet its integrand's largest
# values, so this is over ten times the largest ratio to p for which "auto" takes that method.
_UNCOMPILED_SAMPLES = 8192


def prepared_options(
    estimator: Callable[..., Estimate], model: Degradation, goal: Goal, options: Options
) -> dict[str, Any]:
    """The options with their `prepared`, which has a fixed key and is not counted as sampling."""
    check_measure(model, goal.measure)
    return with_prepared(estimator, model, options)


def block_plan(
    estimator: Callable[..., Estimate],
    model: Degradation,
    options: Options,
    *,
    leaves: int = 1,
    reason: str = "",
    times_in_block: int = _TIMES_IN_BLOCK,
    uncompiled_samples: int = _UNCOMPILED_SAMPLES,
) -> Plan:
    times_in_tree = leaves * (exposed_count(model) + 1)
    fewest = _FEWEST_SAMPLES if leaves == 1 else _FEWEST_TREES
    n = max(times_in_block // next_power_of_two(times_in_tree), fewest)
    return Plan(
        estimator.__name__,
        options,
        n,
        evals_per_n=leaves,
        reason=reason,
        uncompiled=Uncompiled(min(n, uncompiled_samples)),
    )
