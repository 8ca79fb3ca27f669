"""What the planners of this family share."""

from collections.abc import Callable
from typing import Any

from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import with_prepared
from rarejax.core.registry import Options
from rarejax.core.validation import as_float
from rarejax.lifetime.target import as_target
from rarejax.system.model import System

# Tuned: a longer block overshoots the goal, and a shorter one spends more in the driver. Checked on
# the problems of tests/problems/lifetime.py.
_BLOCK_NANOSECONDS = 2e7
FEWEST_SAMPLES = 1024


def prepared_options(
    estimator: Callable[..., Estimate], model: System, options: Options
) -> dict[str, Any]:
    """The options as the compiled estimator takes them: prepared, and with arrays for lists."""
    arrays = {
        name: as_float(name, options[name])
        for name in ("times", "quantiles")
        if options.get(name) is not None
    }
    # A mistake in what is wanted is reported before the preparation, which may be long.
    wanted = {name: options.get(name) for name in ("f", "times", "quantiles")}
    if any(option is not None for option in wanted.values()):
        as_target(model, "mttf", **wanted)
    return with_prepared(estimator, model, options) | arrays


def block_size(sample_nanoseconds: float, fewest: int = FEWEST_SAMPLES) -> int:
    return max(next_power_of_two(_BLOCK_NANOSECONDS / sample_nanoseconds), fewest)
