"""The stack of saved states from which RESTART's trials are run, many at a time.

An entry is a state with a number of pending trials. Trial 0 is the trajectory that reached the
state, and the others are its retrials. Each step pops the top trials, one to a lane, and pushes
back those that survive. So no lane idles while there is work, and the order is depth first, in
which the stack grows only with the number of thresholds.

Pending trials are numbered from the bottom of the stack. An entry stores the number of its first
trial, and owns all those up to the first of the next entry.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import add_at, float_type, fusion_barrier
from rarejax.core.types import Array, Bool, Float, Int, Shaped
from rarejax.simulation.lanes import take_lanes
from rarejax.simulation.process import State

# Trials are numbered in 32 bits, with room to spare for the sums.
_MOST_PENDING_TRIALS = 2**30
# The side of the matrices by which `_cumulative_sum` works.
_TILE = 32


class Entry(NamedTuple):
    """A saved state, and what RESTART knows of the trajectory that reached it.

    Attributes:
        state: The state of the process.
        cell: The cell of the importance function in which the state lies.
        group: The group of the replication from which it descends.
        kill_level: The trajectory ends when its r is no longer above this. It is 0 for an original.
        r_previous: The r of the trajectory's previous state. It is 0 for a starting state, each of
            whose trials is an original.
    """

    state: State
    cell: Int[Array, " entries"]
    group: Int[Array, " entries"]
    kill_level: Float[Array, " entries"]
    r_previous: Float[Array, " entries"]


class _Packed(NamedTuple):
    """Entries as the columns of two matrices, which take fewer operations to move than the leaves.

    The first row of `integers` is the number of each entry's first trial.
    """

    integers: Int[Array, "integer_rows entries"]
    floats: Float[Array, "float_rows entries"]


class Stack(NamedTuple):
    """The stack itself.

    Attributes:
        entries: The storage, of a fixed size.
        top: The first free column.
        pending_trials: How many trials all the entries have between them.
        is_full: Whether the next push might not fit.
    """

    entries: _Packed
    top: Int[Array, ""]
    pending_trials: Int[Array, ""]
    is_full: Bool[Array, ""]


class Trials(NamedTuple):
    """The trials that the lanes are to run.

    Attributes:
        entry: The entry of each.
        number: Its number within that entry, where 0 is the trajectory that reached the state.
        mask: Whether the lane got a trial at all.
    """

    entry: Entry
    number: Int[Array, " lanes"]
    mask: Bool[Array, " lanes"]


def new_stack(starts: Entry, trials: int, lanes: int, capacity: int) -> Stack:
    """A stack of `trials` originals, with room for `capacity` more entries.

    `starts` is one entry for them all or one for each, and `starts.group` counts from 0.
    """
    packed = _pack(starts.group, starts)
    # Below the bottom lie blank entries for idle lanes to read, and above the top there is always
    # room for one push. The blanks' numbers lie below any that a pop can ask for.
    padding = [(0, 0), (lanes, capacity + lanes)]
    integers = jnp.pad(packed.integers, padding)
    floats = jnp.pad(packed.floats, padding)
    return Stack(
        entries=_Packed(integers.at[0, :lanes].set(-2 * lanes), floats),
        top=jnp.int32(lanes + len(starts.group)),
        pending_trials=jnp.int32(trials),
        is_full=jnp.zeros((), bool),
    )


def pop(stack: Stack, lanes: int, like: Entry) -> tuple[Stack, Trials]:
    """Take the top `lanes` trials. The entries have the structure and the types of `like`."""
    lowest_trial = stack.pending_trials - lanes
    # Every entry has a trial, so the top `lanes` entries hold all those wanted. A gather from the
    # whole stack would spare this copy, but XLA spreads it over threads and doubles its cost.
    lowest_column = stack.top - lanes

    def top_columns(rows: Shaped[Array, "rows entries"]) -> Shaped[Array, "rows lanes"]:
        return jax.lax.dynamic_slice_in_dim(
            rows, lowest_column, lanes, 1, allow_negative_indices=False
        )

    candidates = fusion_barrier(jax.tree.map(top_columns, stack.entries))

    # Mark the lane at which each entry's trials begin. A lane's entry is the last to have begun.
    begun = jnp.zeros(lanes, jnp.int32)
    begun = add_at(begun, jnp.clip(candidates.integers[0] - lowest_trial, 0, lanes - 1), 1)
    column = _cumulative_sum(begun) - 1
    packed = take_lanes(candidates, column)
    entry = _unpack(packed, like)
    first_trial = packed.integers[0]
    trial = lowest_trial + np.arange(lanes, dtype=np.int32)
    number = trial - first_trial

    # The lowest of these entries stays on the stack if some of its trials were not taken.
    top = jnp.where(lowest_trial > 0, lowest_column + column[0] + (number[0] > 0), lanes)
    rest = stack._replace(top=top, pending_trials=jnp.maximum(lowest_trial, 0))
    return rest, Trials(entry, number, mask=trial >= 0)


def push(stack: Stack, entry: Entry, n_trials: Float[Array, " lanes"]) -> Stack:
    """Add the entries that have at least one trial, in the order of their lanes."""
    lanes = len(n_trials)
    is_kept = n_trials > 0
    # The sum is in floats, which cannot overflow, and the negation catches a NaN too.
    too_many_trials = ~(stack.pending_trials + n_trials.sum() <= _MOST_PENDING_TRIALS)
    kept_so_far = _cumulative_sum(is_kept)
    trials_so_far = _cumulative_sum(n_trials)

    # Move the kept lanes to the front. All the others write to one spare place at the end.
    places = jnp.zeros(lanes + 1, jnp.int32).at[jnp.where(is_kept, kept_so_far - 1, lanes)]
    lane_at = places.set(
        np.arange(lanes, dtype=np.int32), mode="promise_in_bounds", wrap_negative_indices=False
    )
    first_trial = stack.pending_trials + trials_so_far - n_trials.astype(jnp.int32)
    pushed = take_lanes(fusion_barrier(_pack(first_trial, entry)), lane_at[:lanes])

    def write(
        rows: Shaped[Array, "rows entries"], new: Shaped[Array, "rows lanes"]
    ) -> Shaped[Array, "rows entries"]:
        return jax.lax.dynamic_update_slice_in_dim(
            rows, new, stack.top, 1, allow_negative_indices=False
        )

    entries = jax.tree.map(write, stack.entries, pushed)
    top = stack.top + kept_so_far[-1]
    return Stack(
        entries=entries,
        top=top,
        pending_trials=stack.pending_trials + trials_so_far[-1],
        is_full=too_many_trials | (top + lanes > entries.integers.shape[1]),
    )


def _cumulative_sum(counts: Shaped[Array, " lanes"]) -> Int[Array, " lanes"]:
    """The cumulative sum of whole numbers."""
    by_matrices = profile.current().matrix_sums and float_type() == np.float64
    if not by_matrices or len(counts) % _TILE:
        integers = fusion_barrier(counts.astype(jnp.int32))
        return fusion_barrier(jnp.cumsum(integers, dtype=jnp.int32))
    # Float64 holds the sums exactly, and a CPU multiplies by triangular matrices faster than it
    # runs `cumsum`.
    within_tile = counts.astype(float).reshape(-1, _TILE) @ np.triu(np.ones((_TILE, _TILE)))
    tiles = len(within_tile)
    before_tile = np.tril(np.ones((tiles, tiles)), -1) @ within_tile[:, -1]
    return fusion_barrier((within_tile + before_tile[:, None]).astype(jnp.int32).ravel())


def _pack(first_trial: Int[Array, " entries"], entry: Entry) -> _Packed:
    integers = []
    floats = []
    for leaf in jax.tree.leaves((first_trial, entry)):
        rows = jnp.atleast_2d(leaf) if leaf.ndim <= 2 else leaf.reshape(-1, leaf.shape[-1])
        if leaf.dtype.kind == "f":
            floats.append(rows)
        elif leaf.dtype == np.uint32:
            integers.append(rows.view(jnp.int32))
        else:
            integers.append(rows.astype(jnp.int32))
    return _Packed(jnp.concatenate(integers), jnp.concatenate(floats))


def _unpack(packed: _Packed, like: Entry) -> Entry:
    templates, structure = jax.tree.flatten(like)
    integers_used = 1  # The first row holds the numbers of the trials.
    floats_used = 0
    leaves = []
    for template in templates:
        height = math.prod(template.shape[:-1])
        if template.dtype.kind == "f":
            rows = packed.floats[floats_used : floats_used + height]
            floats_used += height
        else:
            rows = packed.integers[integers_used : integers_used + height]
            integers_used += height
        rows = rows.view(np.uint32) if template.dtype == np.uint32 else rows.astype(template.dtype)
        leaves.append(rows.reshape(*template.shape[:-1], -1))
    return jax.tree.unflatten(structure, leaves)
