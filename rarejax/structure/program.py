"""The machine that evaluates circuits and decision diagrams: sums of products, in fixed-width
waves.

Values live in a pool of slots: zero, one, the inputs, and then the results of each wave. A wave
gathers its operands by a table and writes its results side by side. One loop runs all the waves, so
compile time does not follow the number of gates. The same tables serve any semiring: bits, times or
probabilities.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, add_at, fusion_barrier, look_up, next_power_of_two

ZERO = 0
ONE = 1
FIRST_INPUT = 2


class Semiring(NamedTuple):
    plus: Callable[[Array, Array], Array]
    times: Callable[[Array, Array], Array]
    zero: Any
    one: Any


REALS = Semiring(operator.add, operator.mul, 0.0, 1.0)


def bits(dtype: Any) -> Semiring:
    """Words of independent trials, a set bit meaning failed."""
    zero = np.zeros((), dtype)
    return Semiring(operator.or_, operator.and_, zero, ~zero)


def times(dtype: Any) -> Semiring:
    """Times of failure, or their ranks: an OR fails with its first argument, and an AND with its
    last.
    """
    ends = (np.inf, 0.0) if jnp.issubdtype(dtype, jnp.floating) else (np.iinfo(dtype).max, 0)
    return Semiring(jnp.minimum, jnp.maximum, *ends)


class Program(eqx.Module):
    table: Array
    """The slots of the operands, by wave, operand and place in the wave."""
    outputs: Array
    terms: tuple[int, ...] = eqx.field(static=True)
    """How many of the operands each product takes."""

    @property
    def size(self) -> int:
        """The number of slots that the waves fill."""
        return self.table.shape[0] * self.table.shape[2]

    def _products(self, pool: Array, operands: Array) -> list[list[Array]]:
        rows = (look_up(pool, row) for row in operands)
        return [[next(rows) for _ in range(count)] for count in self.terms]

    def pool(self, inputs: Array, ring: Semiring) -> Array:
        """Every slot's value, for inputs of shape `(inputs, *batch)`."""
        batch = inputs.shape[1:]
        width = self.table.shape[2]
        constants = [jnp.full((1, *batch), value, inputs.dtype) for value in (ring.zero, ring.one)]
        pool = jnp.concatenate([*constants, inputs, jnp.zeros((self.size, *batch), inputs.dtype)])

        def wave(carry: tuple[Array, Array], operands: Array) -> tuple[tuple[Array, Array], None]:
            pool, start = carry
            result = reduce(
                ring.plus, (reduce(ring.times, rows) for rows in self._products(pool, operands))
            )
            pool = jax.lax.dynamic_update_slice_in_dim(
                pool, result, start, 0, allow_negative_indices=False
            )
            return (pool, start + width), None

        return loops.scan(wave, (pool, jnp.int32(FIRST_INPUT + len(inputs))), self.table)[0][0]

    def __call__(self, inputs: Array, ring: Semiring) -> Array:
        """The outputs, along the first axis."""
        return fusion_barrier(self.pool(inputs, ring)[self.outputs])

    def on_host(self, inputs: np.ndarray) -> np.ndarray:
        """The first output over the reals, in NumPy, for a single answer that is not worth a
        compilation.
        """
        batch = inputs.shape[1:]
        width = self.table.shape[2]
        pool = np.concatenate(
            [np.zeros((1, *batch)), np.ones((1, *batch)), inputs, np.empty((self.size, *batch))]
        )
        starts = np.cumsum([0, *self.terms[:-1]])
        for start, operands in zip(
            range(len(pool) - self.size, len(pool), width), self.table, strict=True
        ):
            pool[start : start + width] = np.multiply.reduceat(pool[operands], starts).sum(0)
        return pool[self.outputs[0]]

    def slopes(self, pool: Array) -> Array:
        """The derivative of the first output in each input, by one pass backwards over a pool of
        reals.
        """
        width = self.table.shape[2]
        first = len(pool) - self.size

        def wave(carry: tuple[Array, Array], operands: Array) -> tuple[tuple[Array, Array], None]:
            slope, start = carry
            above = fusion_barrier(
                jax.lax.dynamic_slice_in_dim(slope, start, width, allow_negative_indices=False)
            )
            shares = [
                reduce(operator.mul, rows[:i] + rows[i + 1 :], above)
                for rows in self._products(pool, operands)
                for i in range(len(rows))
            ]
            return (add_at(slope, operands, jnp.stack(shares)), start - width), None

        start = jnp.zeros_like(pool).at[self.outputs[0]].set(1.0), jnp.int32(len(pool) - width)
        return loops.scan(wave, start, self.table, reverse=True)[0][0][FIRST_INPUT:first]


@jax.custom_jvp
def sum_product(program: Program, inputs: Array) -> Array:
    """The first output over the reals. Its derivative costs one more pass, whatever the number of
    inputs.
    """
    return program(inputs, REALS)[0]


@sum_product.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    program, inputs = primals
    pool = program.pool(inputs, REALS)
    return pool[program.outputs[0]], jnp.sum(program.slopes(pool) * tangents[1], axis=0)


def schedule(
    inputs: int,
    operands: np.ndarray,
    levels: np.ndarray,
    outputs: Any,
    terms: tuple[int, ...],
    widest: int,
) -> tuple[Program, np.ndarray]:
    """A program, and the slot of each value in it.

    Values are numbered like slots, operation `i` being `FIRST_INPUT + inputs + i`. It reads the
    values `operands[i]`, which are constants, inputs or operations of a lower level.
    """
    first = FIRST_INPUT + inputs
    order = np.argsort(levels, kind="stable")
    counts = np.unique(levels, return_counts=True)[1]
    width = min(max(next_power_of_two(len(levels) / max(len(counts), 1)) // 2, 2), widest)
    padded = -(-counts // width) * width
    place = np.empty(len(levels), np.int64)
    place[order] = np.arange(len(levels)) + np.repeat(
        np.cumsum(padded - counts) - (padded - counts), counts
    )
    slots = np.concatenate([np.arange(first), first + place]).astype(np.int32)
    table = np.zeros((max(int(padded.sum()), width), sum(terms)), np.int32)
    table[place] = slots[operands].reshape(-1, sum(terms))
    table = np.ascontiguousarray(table.reshape(-1, width, sum(terms)).transpose(0, 2, 1))
    return Program(table, slots[np.asarray(outputs, int)], terms), slots
