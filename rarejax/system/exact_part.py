"""The part of Q that a few cut sets cause, which a small decision diagram gives exactly.

`bound` and `splitting` add it to a sampled remainder. A cut set is a `Cube`, so that it can require
a component to work in a structure with negations.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import next_power_of_two
from rarejax.core.types import AnyArray, Array, Float, Int, Key, UInt
from rarejax.structure import bdd
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import Diagram, Walk
from rarejax.structure.dominant_cut_sets import MOST_CUBES, Cube, any_cube
from rarejax.structure.gates import Builder, Gates
from rarejax.system import birnbaum, bitsliced

# Tuned: more nodes make more of Q exact, and take longer to build and to walk. Checked on the
# industrial trees and the networks of `bench.rare`.
SMALL_DIAGRAM = 60_000

_NARROWEST_TABLE = 16


def as_cube(members: Sequence[int]) -> Cube:
    """The cube in which all of `members` have failed."""
    return tuple(2 * member for member in members)


def union(components: int, cubes: Sequence[Cube]) -> Gates:
    builder = Builder(components)
    return builder.finish([any_cube(builder, cubes)])


def as_table(components: int, cubes: Sequence[Cube]) -> Int[np.ndarray, "cubes longest"]:
    """A row of literals for each cube, filled out with one that is always true.

    Unlike a circuit it comes in few shapes, so an edit that changes the cubes seldom compiles.
    """
    width = next_power_of_two(max([_NARROWEST_TABLE, *map(len, cubes)]))
    rows = [[*cube, *[2 * components] * (width - len(cube))] for cube in cubes]
    # The rows repeat to fill the table. A very large vote has a single row, which is long.
    return np.resize(np.array(rows, np.int32), (MOST_CUBES if len(rows) > 1 else len(rows), width))


def stacked_tables(
    components: int, tables: Sequence[Int[AnyArray, "_cubes _longest"]]
) -> Int[np.ndarray, "tables cubes longest"]:
    """Results of `as_table`, filled out to one shape."""
    width = max(table.shape[1] for table in tables)
    stacked = np.full((len(tables), MOST_CUBES, width), 2 * components, np.int32)
    for filled, table in zip(stacked, tables, strict=True):
        # Where there is no cube, one that needs a component both failed and working stands in.
        rows = table if len(table) else np.array([[0, 1]])
        filled[:, : rows.shape[1]] = np.resize(rows, (MOST_CUBES, rows.shape[1]))
    return stacked


def in_any_cube(
    table: Int[AnyArray, "cubes longest"], states: UInt[Array, "components words"]
) -> UInt[Array, " words"]:
    """Which states are in one of the cubes of `as_table`."""
    literals = jnp.stack([states, ~states], axis=1).reshape(2 * len(states), -1)
    always = ~jnp.zeros_like(states[:1])
    in_cube = jnp.bitwise_and.reduce(jnp.concatenate([literals, always])[table], axis=1)
    return jnp.bitwise_or.reduce(in_cube, axis=0)


def as_many_as_fit(
    cubes: Sequence[Cube], gates_of: Callable[[Sequence[Cube]], Gates]
) -> tuple[Sequence[Cube], Diagram]:
    """The first of `cubes`, halved until `gates_of` them has a small diagram, and that diagram."""
    while True:
        try:
            return cubes, bdd.build(gates_of(cubes), SMALL_DIAGRAM, split=False)
        except bdd.DiagramTooLarge:
            if not cubes:
                raise
            cubes = cubes[: len(cubes) // 2]


def importances(
    p: Float[Array, " components"],
    log_unit: Float[Array, ""],
    q: Float[Array, " components"],
    key: Key,
    kernel: Kernel,
    exact_part: Walk,
    states: UInt[Array, "components words"],
    log_weights: Float[Array, " trials"],
) -> Float[Array, " components"]:
    """dQ/dp, from weighted `states` of the remainder and as many drawn from the exact part."""
    walk_key, gradient_key = jax.random.split(key)
    size = len(log_weights)
    drawn = bitsliced.pack(exact_part(walk_key, p, q, size))
    states = jnp.concatenate([states, drawn], axis=1)
    log_weight_of_drawn = jnp.log(exact_part.total(p, q)) - np.log(size)
    log_weights = jnp.concatenate([log_weights, jnp.full(size, log_weight_of_drawn)])
    weights = jnp.exp(log_weights - log_unit)
    return birnbaum.from_failed_states(gradient_key, kernel, p, q, states, weights)
