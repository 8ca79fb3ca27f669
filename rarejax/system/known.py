"""The part of a system's failure that a few of its cut sets cause, which can be computed exactly."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key
from rarejax.structure import bdd
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import Diagram, Walk
from rarejax.structure.gates import Builder, Gates
from rarejax.structure.leading import Cube
from rarejax.system import birnbaum, words

SMALL_DIAGRAM = 60_000


def any_cube(builder: Builder, cubes: Sequence[Cube]) -> int:
    return builder.any_of([builder.all_of(a + 2 for a in cube) for cube in cubes])


def union(n: int, cubes: Sequence[Cube]) -> Gates:
    builder = Builder(n)
    return builder.finish([any_cube(builder, cubes)])


def fitting(
    cubes: Sequence[Cube], make: Callable[[Sequence[Cube]], Gates]
) -> tuple[Sequence[Cube], Diagram]:
    """As many of the first `cubes` as give `make(cubes)` a small diagram, and that diagram."""
    while True:
        try:
            return cubes, bdd.build(make(cubes), SMALL_DIAGRAM, split=False)
        except bdd.DiagramTooLarge:
            if not cubes:
                raise
            cubes = cubes[: len(cubes) // 2]


def slopes(
    p: Array,
    log_unit: Array,
    q: Array,
    key: Key,
    kernel: Kernel,
    known: Walk,
    states: Array,
    log_weights: Array,
) -> Array:
    """The derivatives, from weighted `states` of the sampled part and as many drawn from the
    `known` part.
    """
    walk_key, slope_key = jax.random.split(key)
    size = len(log_weights)
    states = jnp.concatenate([states, words.pack(known(walk_key, p, q, size))], axis=1)
    log_weights = jnp.concatenate(
        [log_weights, jnp.full(size, jnp.log(known.total(p, q)) - np.log(size))]
    )
    return birnbaum.from_failures(slope_key, kernel, p, q, states, jnp.exp(log_weights - log_unit))
