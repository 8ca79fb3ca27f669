"""Running one JAX function on many rows of arrays, in chunks that fit the device.

The rows of a *tile* run side by side under `vmap`. A *chunk* is one call of a compiled loop over
tiles. The number of its trips is an argument, so chunks shrink as a stack's members finish, with
nothing more to compile, and only the last tile of all has idle lanes.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, profile
from rarejax.core.arrays import ceil_div, narrowed, next_power_of_two, to_host
from rarejax.core.compiled import Layout, arrays_in, jitted
from rarejax.core.graph import cost
from rarejax.core.graph.nodes import Value
from rarejax.core.staged import Part, traced
from rarejax.core.trees import is_repeated, member
from rarejax.core.types import AnyArray, Array, Int, PyTree, UInt
from rarejax.driver.workers import Tasks, on_any_host, results, worker_count

# These affect speed and memory alone. A call costs the host about as much as a small block does.
_MOST_TILES_IN_CHUNK = 32
# NumPy pays for every call, so its tiles grow until their elements take this many times as long.
_ELEMENTS_OVER_CALLS = 8
_NUMPY_TILE_BYTES = 2**28
_MOST_IN_NUMPY_TILE = 256

Places = Int[np.ndarray, " rows"]
RowFunction = Callable[[PyTree, PyTree, UInt[AnyArray, ""]], PyTree]
"""`function(shared, row, number)`. The number tells apart several calls for one row."""


class Tiling(NamedTuple):
    """The fewest and the most rows in a tile. Between them, the device's memory decides."""

    fewest: int
    most: int


class _Fixed(NamedTuple):
    """What all rows share, the arrays that they only repeat included."""

    function: RowFunction
    shared: PyTree
    repeated: PyTree
    own_layout: Layout


def _one_row(fixed: _Fixed, arrays: Sequence[AnyArray]) -> PyTree:
    *own, number = arrays
    row = eqx.combine(fixed.own_layout.filled(own), fixed.repeated)
    result = fixed.function(fixed.shared, row, number)
    # A Python float would be part of the result's layout, which pooling does not keep.
    return jax.tree.map(lambda x: jnp.asarray(x, float) if isinstance(x, float) else x, result)


# A row and a tile of them then share one trace.
_jitted_row = jitted(_one_row)


def _one_tile(fixed: _Fixed, arrays: Sequence[AnyArray]) -> list[AnyArray]:
    return jax.vmap(lambda row: arrays_in(_jitted_row(fixed, row)))(arrays)


class _Chunk(NamedTuple):
    tiles: Int[AnyArray, ""]
    """How many of the tiles in `arrays` are to be run."""
    arrays: list[AnyArray]
    """With the axes of tiles and of their rows first."""


def _one_chunk(shared: tuple[Part, list[AnyArray]], chunk: _Chunk) -> list[Array]:
    """The outputs of every row, packed into one array of each type so that few are copied."""
    part, fixed = shared
    by_type = _by_type(part.graph.outputs)
    room, tile = chunk.arrays[0].shape[:2]

    def packed(own: Sequence[AnyArray]) -> list[Array]:
        outputs = part.on_jax(fixed, own)
        return [jnp.concatenate([jnp.ravel(outputs[i]) for i in each]) for each in by_type.values()]

    def add_tile(index: Int[Array, ""], made: list[Array]) -> list[Array]:
        own = [array[index] for array in chunk.arrays]
        # Mapping turns each conditional into both its branches, so a single row is not mapped.
        if tile == 1:
            new = [array[None] for array in packed([array[0] for array in own])]
        else:
            new = jax.vmap(packed)(own)
        return [old.at[index].set(array) for old, array in zip(made, new, strict=True)]

    empty = [
        jnp.zeros((room, tile, sum(part.graph.outputs[i].size for i in each)), dtype)
        for dtype, each in by_type.items()
    ]
    return loops.fori_loop(jnp.int32(0), chunk.tiles, add_tile, empty)


def _by_type(outputs: Sequence[Value]) -> dict[Any, list[int]]:
    places: dict[Any, list[int]] = {}
    for place, value in enumerate(outputs):
        places.setdefault(value.dtype, []).append(place)
    return places


class Mapped:
    """A function of one row, for any of `rows`, which lie along the first axis of every array.

    It keeps the device profile that it was made under.

    Attributes:
        tile: How many rows compiled code runs side by side.
    """

    def __init__(
        self,
        function: RowFunction,
        shared: PyTree,
        rows: PyTree,
        tiling: Tiling,
        in_float32: bool = False,
    ) -> None:
        repeated, own = eqx.partition(rows, is_repeated)
        self._own = [np.asarray(array) for array in arrays_in(own)]
        self._count = len(arrays_in(rows)[0])
        self._in_float32 = in_float32
        self._profile = profile.current()
        self._fixed = _Fixed(function, shared, member(repeated, 0), Layout(own))
        first = [array[0, ...] for array in self._arrays(np.zeros(1, int), np.zeros(1))]
        with jax.enable_x64(not in_float32):
            self._row = traced(_jitted_row, *narrowed((self._fixed, first)))

        graph = self._row.whole.graph
        carried = (*graph.inputs[-len(first) :], *graph.outputs)
        carried_bytes = sum(value.size * value.dtype.itemsize for value in carried)
        self._row_bytes = cost.working_bytes(graph) + carried_bytes
        self.tile = self._tile_within(self._profile.tile_bytes, tiling)
        room = self._profile.tile_bytes // (self.tile * carried_bytes)
        self._room = int(np.clip(room, 1, _MOST_TILES_IN_CHUNK))

    def _tile_within(self, memory: int, tiling: Tiling) -> int:
        fitting = next_power_of_two(memory // self._row_bytes + 1) // 2
        if tiling.fewest == tiling.most:
            return tiling.most
        wanted = min(max(next_power_of_two(self._count), tiling.fewest), tiling.most)
        return max(min(wanted, fitting), 1)

    def _arrays(self, places: Places, numbers: np.ndarray) -> list[np.ndarray]:
        return [*(array[places] for array in self._own), numbers.astype(np.uint32)]

    def __call__(
        self,
        places: Places,
        numbers: np.ndarray | None = None,
        *,
        foreseen: float = math.inf,
        expired: Callable[[], bool] = lambda: False,
    ) -> PyTree:
        """The results for the rows at `places`, along a first axis.

        Args:
            numbers: The last argument of each call.
            foreseen: About how many calls there will be in all. If they are too few to repay
                compiling, NumPy makes them.
            expired: Once this is true, the results end with those that are already made.
        """
        numbers = np.zeros(len(places)) if numbers is None else numbers
        with profile.using(self._profile):
            route = self._on_numpy if self._suits_numpy(foreseen) else self._compiled
            pieces = route(places, numbers, expired)
        return to_host(
            self._row.result([np.concatenate(each) for each in zip(*pieces, strict=True)])
        )

    def of_every_row(self) -> PyTree:
        return self(np.arange(self._count), foreseen=self._count)

    def _suits_numpy(self, calls: float) -> bool:
        part = self._row.whole
        if self._in_float32 or calls == math.inf or part.numpy_seconds == math.inf:
            return False
        for_elements, for_operations = self._numpy_seconds
        seconds = calls * for_elements + math.ceil(calls / self._numpy_tile) * for_operations
        return seconds < part.compile_seconds

    @cached_property
    def _numpy_seconds(self) -> tuple[float, float]:
        """NumPy's time for the elements of one row, and for the calls that a tile's rows share."""
        part = self._row.whole
        for_elements = sum(cost.node_seconds(node, overhead=0.0) for node in part.graph.nodes)
        return for_elements, part.numpy_seconds - for_elements

    @cached_property
    def _numpy_tile(self) -> int:
        """Enough rows to outweigh the cost of the calls. More would only leave the cache."""
        for_elements, for_operations = self._numpy_seconds
        enough = _ELEMENTS_OVER_CALLS * for_operations / max(for_elements, 1e-9)
        most = next_power_of_two(min(enough, _MOST_IN_NUMPY_TILE))
        return self._tile_within(_NUMPY_TILE_BYTES, Tiling(1, max(most, 2)))

    def _padded(self, places: Places, numbers: np.ndarray, size: int) -> list[np.ndarray]:
        """The arrays of `size` rows. The last is repeated, so that there is one shape to trace."""
        filled = np.minimum(np.arange(size), len(places) - 1)
        return self._arrays(places[filled], numbers[filled])

    def _on_numpy(
        self, places: Places, numbers: np.ndarray, expired: Callable[[], bool]
    ) -> list[list[np.ndarray]]:
        size = self._numpy_tile
        program = traced(_one_tile, self._fixed, self._padded(places, numbers, size))
        if program.whole.numpy_seconds == math.inf:
            return self._compiled(places, numbers, expired)
        pieces = []
        for start in range(0, len(places), size):
            own = slice(start, start + size)
            arguments = self._fixed, self._padded(places[own], numbers[own], size)
            outputs = program.whole.on_numpy(*program.inputs(arguments))
            pieces.append([output[: len(places[own])] for output in outputs])
            if on_any_host(expired()):
                break
        return pieces

    def _compiled(
        self, places: Places, numbers: np.ndarray, expired: Callable[[], bool]
    ) -> list[list[np.ndarray]]:
        # Few tiles are spread over all the workers, and many over the fewest chunks.
        tiles = ceil_div(len(places), self.tile)
        workers = worker_count()
        chunks = ceil_div(tiles, self._room * workers) * workers
        size = ceil_div(tiles, chunks) * self.tile
        spans = [slice(start, start + size) for start in range(0, len(places), size)]

        def chunk(index: int) -> _Chunk:
            own = spans[index]
            arrays = self._padded(places[own], numbers[own], self._room * self.tile)
            shaped = [array.reshape(self._room, self.tile, *array.shape[1:]) for array in arrays]
            return _Chunk(np.int32(ceil_div(len(places[own]), self.tile)), shaped)

        part = self._row.whole
        fixed = self._row.inputs(self._fixed, part.graph.inputs[: len(arrays_in(self._fixed))])
        tasks = Tasks(
            _one_chunk, (part, fixed), chunk, 0, lambda: len(spans), in_float32=self._in_float32
        )
        with contextlib.closing(results(tasks, expired)) as made:
            pairs = zip(made, spans, strict=False)
            return [self._unpacked(packed, len(places[own])) for packed, own in pairs]

    def _unpacked(self, packed: Sequence[np.ndarray], rows: int) -> list[np.ndarray]:
        outputs = self._row.whole.graph.outputs
        arrays = {}
        for array, places in zip(packed, _by_type(outputs).values(), strict=True):
            table = array.reshape(self._room * self.tile, -1)[:rows]
            start = 0
            for place in places:
                end = start + outputs[place].size
                arrays[place] = table[:, start:end].reshape(rows, *outputs[place].shape)
                start = end
        return [arrays[place] for place in range(len(outputs))]
