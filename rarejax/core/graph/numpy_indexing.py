"""The NumPy functions for the primitives that move elements: shapes, slices, gathers and scatters.

They follow XLA's operation semantics. In particular, a slice that would start out of range is moved
back into it, unless a gather is to fill it. A scatter drops it, unless it is to clip.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rarejax.core.graph.nodes import Node
from rarejax.core.graph.numpy_rules import Function, Rule


def _along(axis: int, rank: int, size: int) -> np.ndarray:
    """0 to `size - 1` along one axis of `rank`."""
    return np.arange(size).reshape([size if each == axis else 1 for each in range(rank)])


def _broadcast(node: Node) -> Function:
    shape = node.outputs[0].shape
    sizes = dict(zip(node.params["broadcast_dimensions"], node.inputs[0].shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == shape:
        return lambda x: x.reshape(shape)
    return lambda x: np.broadcast_to(x.reshape(aligned), shape)


def _iota(node: Node) -> Function:
    axis = node.params["dimension"]
    shape = node.outputs[0].shape
    dtype = node.outputs[0].dtype
    return lambda: np.broadcast_to(_along(axis, len(shape), shape[axis]).astype(dtype), shape)


def _reshape(node: Node) -> Function:
    order = node.params.get("dimensions")
    shape = node.outputs[0].shape
    return lambda x: (x if order is None else x.transpose(order)).reshape(shape)


def _bitcast(node: Node) -> Function:
    shape = node.outputs[0].shape
    dtype = node.outputs[0].dtype
    if dtype.itemsize == node.inputs[0].dtype.itemsize:
        return lambda x: x.view(dtype)
    return lambda x: np.ascontiguousarray(x).view(dtype).reshape(shape)


def _slice(node: Node) -> Function:
    starts = node.params["start_indices"]
    ends = node.params["limit_indices"]
    index = tuple(map(slice, starts, ends, node.params["strides"] or [1] * len(starts)))
    return lambda x: x[index]


def _split(node: Node) -> Function:
    cuts = np.cumsum(node.params["sizes"])[:-1]
    axis = node.params["axis"]
    return lambda x: np.split(x, cuts, axis)


def _pad(node: Node) -> Function:
    """Each axis has padding before, after and between its elements. Negative padding cuts."""
    spread_shape = []
    places = []
    kept = []
    for size, (before, after, between) in zip(
        node.inputs[0].shape, node.params["padding_config"], strict=True
    ):
        length = max((size - 1) * (between + 1) + 1, 0)
        start = max(before, 0)
        spread_shape.append(start + length + max(after, 0))
        places.append(slice(start, start + length, between + 1))
        kept.append(slice(start - before, start + length + after))

    def pad(x: Any, filler: Any) -> Any:
        spread = np.full(spread_shape, filler, x.dtype)
        spread[tuple(places)] = x
        return spread[tuple(kept)]

    return pad


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    firsts = (
        min(max(int(start), 0), n - size)
        for n, size, start in zip(shape, sizes, starts, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(node: Node) -> Function:
    shape = node.inputs[0].shape
    sizes = node.params["slice_sizes"]
    if shape and tuple(sizes[1:]) == shape[1:]:  # Only the first start matters.
        last = shape[0] - sizes[0]
        size = sizes[0]
        return lambda x, start, *_: x[(first := min(max(int(start), 0), last)) : first + size]
    return lambda x, *starts: x[_window(shape, sizes, starts)]


def update_in_place(x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    x[_window(x.shape, update.shape, starts)] = update
    return x


def _starts(
    indices: Any, axes: Sequence[int], lasts: Sequence[int], checked: bool
) -> tuple[dict[int, Any], Any]:
    """The start along each indexed axis, moved into range. If `checked`, also where none moved."""
    starts = {}
    inside = None
    for column, axis in enumerate(axes):
        start = indices[..., column]
        starts[axis] = np.minimum(np.maximum(start, 0), min(lasts[axis], np.iinfo(start.dtype).max))
        if checked:
            inside = (starts[axis] == start) & (True if inside is None else inside)
    return starts, inside


def _batch_positions(
    operand_axes: Sequence[int], index_axes: Sequence[int], shape: Sequence[int]
) -> Any:
    """Along an axis that the operand shares with the indices, each index reads its own row."""
    pairs = zip(operand_axes, index_axes, strict=True)
    return {own: _along(shared, len(shape), shape[shared]) for own, shared in pairs}


def takes_rows(gather: Node) -> bool:
    """Whether it looks up whole rows, or single elements, of a table. Most gathers do."""
    numbers = gather.params["dimension_numbers"]
    sizes = tuple(gather.params["slice_sizes"])
    batch_rank = len(gather.inputs[1].shape) - 1
    return (
        tuple(numbers.start_index_map) == (0,)
        and sizes == (1, *gather.inputs[0].shape[1:])
        and not numbers.operand_batching_dims
        and all(axis >= batch_rank for axis in numbers.offset_dims)
        and gather.params["mode"].name != "FILL_OR_DROP"
    )


def _gather(node: Node) -> Function:
    numbers = node.params["dimension_numbers"]
    sizes = node.params["slice_sizes"]
    mode = node.params["mode"].name
    shape = node.inputs[0].shape
    batch_shape = node.inputs[1].shape[:-1]
    result = node.outputs[0]
    lasts = [n - size for n, size in zip(shape, sizes, strict=True)]
    shared = _batch_positions(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, batch_shape
    )
    batch_axes = [axis for axis in range(len(result.shape)) if axis not in numbers.offset_dims]
    order = np.argsort([*batch_axes, *numbers.offset_dims])
    slice_shape = tuple(result.shape[axis] for axis in numbers.offset_dims)
    if takes_rows(node):
        return lambda x, indices: x.take(indices, 0, mode="clip").reshape(result.shape)
    takes_elements = (
        mode == "PROMISE_IN_BOUNDS"
        and math.prod(sizes) == 1
        and tuple(numbers.start_index_map) == (len(shape) - 1,)
    )
    row_starts = sum(row * math.prod(shape[axis + 1 :]) for axis, row in shared.items())

    def gather(x: Any, indices: Any) -> Any:
        if takes_elements and x.flags.c_contiguous:
            # This is a table for each row of a `vmap`, and one flat look-up is much the quickest.
            places = row_starts + indices[..., 0]
            return x.reshape(-1).take(places, mode="clip").reshape(result.shape)
        starts, inside = _starts(indices, numbers.start_index_map, lasts, mode == "FILL_OR_DROP")
        # A view of every slice: its first axes choose the start, and the rest run over the slice.
        every = np.lib.stride_tricks.as_strided(
            x, (*(last + 1 for last in lasts), *sizes), x.strides * 2, writeable=False
        )
        chosen = every[tuple((shared | starts).get(axis, 0) for axis in range(len(shape)))]
        chosen = np.broadcast_to(chosen, (*batch_shape, *sizes)).reshape(batch_shape + slice_shape)
        if inside is not None:
            filler = np.array(node.params["fill_value"]).astype(result.dtype)
            chosen = np.where(
                np.reshape(inside, batch_shape + (1,) * len(slice_shape)), chosen, filler
            )
        return chosen.transpose(order)

    return gather


def _scatter(combine: np.ufunc | None) -> Rule:
    def rule(node: Node) -> Function:
        numbers = node.params["dimension_numbers"]
        mode = node.params["mode"].name
        shape = node.inputs[0].shape
        batch_shape = node.inputs[1].shape[:-1]
        update_shape = node.inputs[2].shape
        pointwise = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        window_axes = [axis for axis in range(len(shape)) if axis not in pointwise]
        sizes = dict(
            zip(
                window_axes,
                (update_shape[axis] for axis in numbers.update_window_dims),
                strict=True,
            )
        )
        lasts = [n - sizes.get(axis, 1) for axis, n in enumerate(shape)]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        shared = _batch_positions(
            numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, batch_shape
        )
        batch_axes = [
            axis for axis in range(len(update_shape)) if axis not in numbers.update_window_dims
        ]

        def scatter(x: Any, indices: Any, updates: Any) -> Any:
            starts, inside = _starts(
                indices, numbers.scatter_dims_to_operand_dims, lasts, mode != "CLIP"
            )
            # Positions in the flattened operand, with a row for each index and a column for each
            # window element.
            corners = np.zeros(batch_shape, np.intp)
            for axis, start in (shared | starts).items():
                corners = corners + start.astype(np.intp) * strides[axis]
            within = np.zeros(1, np.intp)
            for axis in window_axes:
                within = np.add.outer(within, np.arange(sizes[axis]) * strides[axis]).ravel()
            places = np.reshape(corners, (-1, 1)) + within
            updates = updates.transpose([*batch_axes, *numbers.update_window_dims]).reshape(
                places.shape
            )
            if inside is not None:
                places = places[np.ravel(inside)]
                updates = updates[np.ravel(inside)]
            flat = x.flatten()
            if combine is None:
                flat[places] = updates
            else:
                combine.at(flat, places.ravel(), updates.ravel())
            return flat.reshape(shape)

        return scatter

    return rule


def _empty(node: Node) -> Function:
    return lambda: np.zeros(node.outputs[0].shape, node.outputs[0].dtype)


INDEXING: dict[str, Rule] = {
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda node: lambda *parts: np.concatenate(parts, node.params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda node: lambda x, *rest: update_in_place(np.array(x), *rest),
    "empty": _empty,
    "empty2": _empty,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda node: lambda x: np.flip(x, tuple(node.params["dimensions"])),
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
    "scatter-mul": _scatter(np.multiply),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda node: lambda x: x.squeeze(tuple(node.params["dimensions"])),
    "stack": lambda node: lambda *parts: np.stack(parts, node.params["axis"]),
    "tile": lambda node: lambda x: np.tile(x, node.params["reps"]),
    "transpose": lambda node: lambda x: x.transpose(node.params["permutation"]),
    "unstack": lambda node: lambda x: list(np.moveaxis(x, node.params["axis"], 0)),
}
