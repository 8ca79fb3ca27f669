"""Whether an answer that was sampled in float32 can be trusted.

The estimators know their own limits of range. What they cannot know is how much the model magnifies
rounding, as `(1e6 + x) - 1e6` does. That is measured by moving the model's numbers by a known
multiple of their rounding, one way and then the other, and drawing the same block each time. The
change in the block's value, divided by that multiple, is about what rounding itself does. The
multiple is so large that the block's own noise drops out.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.estimate import Estimate, error_model_of, revise, status_codes
from rarejax.core.registry import Method
from rarejax.core.status import Status
from rarejax.core.trees import is_repeated, repeated
from rarejax.core.types import Bool, Float

Rounding = Float[np.ndarray, "*stack"]
"""The relative error that rounding may have given each member's value."""

NO_ROUNDING = np.zeros(())

# Tuned: the numbers move by about this many roundings, which is 0.02%. Fewer would let the noise of
# a block count, and more would take more models out of their range. This and the next two are
# checked in tests/driver/test_float32.py.
_ROUNDINGS = 2048
# Tuned: two of the moves may nearly cancel, and a formula rounds at every step.
_MARGIN = 4.0
# Tuned: what long sums and the logarithms of tiny weights lose in any model.
_LEAST_ROUNDING = 2e-5
# Derived: a bias of half the standard error takes the coverage of a 95% interval to 92%. As the
# rounding is overstated by the margin, far less is lost.
_MOST_ROUNDING_IN_ERRORS = 0.5
# Derived: a difference beyond this many errors is not chance.
_SIGNIFICANT_ERRORS = 4.0


def rounding_of(model: Any, draw_block: Callable[[Any], Estimate]) -> Rounding:
    """The rounding of a traced model, or of a stack. `draw_block(model)` always has one key."""
    unmoved = draw_block(model)

    def measured(moves_whole_numbers: bool) -> tuple[Rounding, Bool[np.ndarray, "*stack"]]:
        moved = [draw_block(_moved(model, way, moves_whole_numbers)) for way in (1, -1)]
        log_change = np.maximum(*(_log_change(unmoved, block) for block in moved))
        is_broken = np.maximum(*map(status_codes, moved)) >= Status.MODEL_NAN
        return _LEAST_ROUNDING + _MARGIN * log_change / _ROUNDINGS, is_broken

    rounding, is_broken = measured(moves_whole_numbers=True)
    if np.any(is_broken):
        # A whole number may be a power or a count, without which the model has no value.
        rounding = np.where(is_broken, measured(moves_whole_numbers=False)[0], rounding)
    return rounding


def _moved(model: Any, way: int, moves_whole_numbers: bool) -> Any:
    """The model with each number a little nearer to 0, so that no probability passes 1.

    Of any two numbers, one moves further in one `way` and the other in the other.
    """
    generator = np.random.default_rng(0)

    def move(leaf: Any, stack_axes: int = len(model.stack_shape)) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        if stack_axes and is_repeated(leaf):
            return repeated(move(leaf[0, ...], stack_axes - 1), len(leaf))
        roundings = _ROUNDINGS * (1 + way * generator.uniform(-1, 1, np.shape(leaf)[stack_axes:]))
        moved = leaf * (1 - roundings * float(np.finfo(np.float32).eps))
        is_small_and_whole = (leaf == np.round(leaf)) & (np.abs(leaf) < _ROUNDINGS)
        return (
            np.asarray(moved) if moves_whole_numbers else np.where(is_small_and_whole, leaf, moved)
        )

    return jax.tree.map(move, model)


def _log_change(before: Estimate, after: Estimate) -> Float[np.ndarray, "*stack"]:
    """The largest change in the log of any element of the value."""
    # The values themselves may have underflowed in float32, and their error models have not.
    old = error_model_of(before)
    new = error_model_of(after)
    with np.errstate(all="ignore"):
        to_old_unit = np.exp(new.log_scale - old.log_scale)
        change = np.abs(np.log(new.centre / old.centre) + new.log_scale - old.log_scale)
        gap = np.abs(new.centre * to_old_unit - old.centre)
        # A block with few hits may have none after a move, and that shows nothing.
        is_chance = ~(gap > _SIGNIFICANT_ERRORS * np.hypot(old.error, new.error * to_old_unit))
    change = np.where(np.isfinite(change), change, np.where(is_chance, 0.0, np.inf))
    return change.max(axis=_value_axes(before))


def judged(result: Estimate, rounding: Rounding, method: Method) -> Estimate:
    """`result`, with the status `PRECISION` for each member that float32 may have spoilt."""
    if not np.any(rounding):
        return result
    axes = _value_axes(result)
    error_model = error_model_of(result)
    # A value that is known exactly, such as 0 at the time 0, has no error to compare with.
    is_sampled = result.rel_error > 0
    too_rounded = np.expand_dims(rounding, axes) > _MOST_ROUNDING_IN_ERRORS * result.rel_error
    too_fine = (result.std_error < method.least_float32_error) & (error_model.ceiling == 1)
    is_spoilt = (is_sampled & (too_rounded | too_fine)).any(axis=axes) | np.isinf(rounding)
    return revise(result, status=np.where(is_spoilt, Status.PRECISION, Status.OK))


def _value_axes(result: Estimate) -> tuple[int, ...]:
    return tuple(range(np.ndim(status_codes(result)), np.ndim(result.value)))
