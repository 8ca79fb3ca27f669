"""The machine that evaluates circuits and decision diagrams: sums of products, in waves.

Values live in a pool of slots: zero, one, the inputs, and then the results of each wave. A wave has
a fixed width. It gathers its operands by a table, and writes its results side by side. One loop
runs all the waves, so compile time does not follow the number of gates. The same tables serve any
semiring: bits, times or probabilities.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import add_at, fusion_barrier, look_up, next_power_of_two
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, Shaped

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


def bits_modulo_two(dtype: Any) -> Semiring:
    """The same words, with XOR as their sum. It gives negation, and so arithmetic."""
    return bits(dtype)._replace(plus=operator.xor)


def times(dtype: Any) -> Semiring:
    """Times of failure, or their ranks. An OR fails with its first argument, an AND its last."""
    if jnp.issubdtype(dtype, jnp.floating):
        return Semiring(jnp.minimum, jnp.maximum, zero=np.inf, one=0.0)
    return Semiring(jnp.minimum, jnp.maximum, zero=np.iinfo(dtype).max, one=0)


Pool = Shaped[Array, "slots *batch"]
Operands = Int[Array, "operands width"]


class _Pass(NamedTuple):
    pool: Pool
    first_slot: Int[Array, ""]
    """Of the wave that is next."""


class Program(eqx.Module):
    """Checkpoints know it by its name and the order of its fields.

    Attributes:
        table: The slots that the operations read.
        outputs: The slots of the results.
        terms: How many of an operation's operands each of its products takes.
    """

    table: Int[AnyArray, "waves operands width"]
    outputs: Int[AnyArray, " outputs"]
    terms: tuple[int, ...] = eqx.field(static=True)

    @property
    def width(self) -> int:
        return self.table.shape[2]

    @property
    def size(self) -> int:
        """The number of slots that the waves fill."""
        return len(self.table) * self.width

    def padded(
        self, inputs: int, waves: int, width: int
    ) -> "tuple[Program, Int[np.ndarray, ' slots']]":
        """The same program with more and wider waves, and the new place of each of its slots."""
        first_result = FIRST_INPUT + inputs
        wave, place = np.divmod(np.arange(self.size), self.width)
        slots = np.concatenate([np.arange(first_result), first_result + wave * width + place])
        slots = slots.astype(np.int32)
        padding = [(0, waves - len(self.table)), (0, 0), (0, width - self.width)]
        return Program(np.pad(slots[self.table], padding), slots[self.outputs], self.terms), slots

    def _factors(self, pool: Pool, operands: Operands) -> list[list[Array]]:
        """Those of each product in a wave."""
        rows = (look_up(pool, slots) for slots in operands)
        return [[next(rows) for _ in range(count)] for count in self.terms]

    def pool(self, inputs: Shaped[Array, " inputs *batch"], ring: Semiring) -> Pool:
        """Every slot's value."""
        batch = inputs.shape[1:]
        constants = [jnp.full((1, *batch), value, inputs.dtype) for value in (ring.zero, ring.one)]
        pool = jnp.concatenate([*constants, inputs, jnp.zeros((self.size, *batch), inputs.dtype)])

        def run_wave(state: _Pass, operands: Operands) -> tuple[_Pass, None]:
            products = (reduce(ring.times, each) for each in self._factors(state.pool, operands))
            pool = jax.lax.dynamic_update_slice_in_dim(
                state.pool,
                reduce(ring.plus, products),
                state.first_slot,
                axis=0,
                allow_negative_indices=False,
            )
            return _Pass(pool, state.first_slot + self.width), None

        start = _Pass(pool, jnp.int32(FIRST_INPUT + len(inputs)))
        last, _ = loops.scan(run_wave, start, self.table)
        return last.pool

    def __call__(
        self, inputs: Shaped[Array, " inputs *batch"], ring: Semiring
    ) -> Shaped[Array, " outputs *batch"]:
        return fusion_barrier(self.pool(inputs, ring)[self.outputs])

    def on_host(self, inputs: Float[np.ndarray, " inputs *batch"]) -> Float[np.ndarray, "*batch"]:
        """The first output over the reals, in NumPy, for an answer that is not worth compiling."""
        batch = inputs.shape[1:]
        constants = [np.zeros((1, *batch)), np.ones((1, *batch))]
        pool = np.concatenate([*constants, inputs, np.empty((self.size, *batch))])
        term_starts = np.cumsum([0, *self.terms[:-1]])
        first_slots = range(FIRST_INPUT + len(inputs), len(pool), self.width)
        for first_slot, operands in zip(first_slots, self.table, strict=True):
            products = np.multiply.reduceat(pool[operands], term_starts)
            pool[first_slot : first_slot + self.width] = products.sum(0)
        return pool[self.outputs[0]]

    def gradient(self, pool: Pool, seed: Pool | None = None) -> Float[Array, " inputs *batch"]:
        """The derivative of the first output in each input, by a pass backwards over the reals.

        With a `seed`, it is that of the sum of the slots, each times its own seed. JAX's own
        reverse mode would store the whole pool at every wave.
        """

        def run_wave_backwards(adjoints: _Pass, operands: Operands) -> tuple[_Pass, None]:
            of_results = jax.lax.dynamic_slice_in_dim(
                adjoints.pool, adjoints.first_slot, self.width, allow_negative_indices=False
            )
            of_results = fusion_barrier(of_results)
            # Each operand gets the result's adjoint, times the other factors of its product.
            of_operands = [
                reduce(operator.mul, factors[:place] + factors[place + 1 :], of_results)
                for factors in self._factors(pool, operands)
                for place in range(len(factors))
            ]
            updated = add_at(adjoints.pool, operands, jnp.stack(of_operands))
            return _Pass(updated, adjoints.first_slot - self.width), None

        if seed is None:
            seed = jnp.zeros_like(pool).at[self.outputs[0]].set(1.0)
        start = _Pass(seed, jnp.int32(len(pool) - self.width))
        adjoints, _ = loops.scan(run_wave_backwards, start, self.table, reverse=True)
        return adjoints.pool[FIRST_INPUT : len(pool) - self.size]

    def draw_term(self, key: Key, pool: Pool) -> Bool[Array, " inputs *batch"]:
        """The factors of one term of a diagram's expanded sum, drawn in proportion to its value.

        A pass backwards takes one of the two products at each operation that the term has reached.
        """

        def run_wave_backwards(
            reached: _Pass, operands_and_draws: tuple[Operands, Array]
        ) -> tuple[_Pass, None]:
            operands, u = operands_and_draws
            is_reached = jax.lax.dynamic_slice_in_dim(
                reached.pool, reached.first_slot, self.width, allow_negative_indices=False
            )
            first, second = (reduce(operator.mul, each) for each in self._factors(pool, operands))
            takes_first = u * second < (1 - u) * first
            is_taken = [takes_first] * self.terms[0] + [~takes_first] * self.terms[1]
            updated = add_at(reached.pool, operands, jnp.stack(is_taken) * is_reached)
            return _Pass(updated, reached.first_slot - self.width), None

        draws = random.uniform(key, (len(self.table), self.width, *pool.shape[1:]))
        seed = jnp.zeros_like(pool).at[self.outputs[0]].set(1.0)
        start = _Pass(seed, jnp.int32(len(pool) - self.width))
        reached, _ = loops.scan(run_wave_backwards, start, (self.table, draws), reverse=True)
        return reached.pool[FIRST_INPUT : len(pool) - self.size] > 0


@jax.custom_jvp
def sum_product(program: Program, inputs: Float[Array, " inputs *batch"]) -> Float[Array, "*batch"]:
    """The first output over the reals. Its derivative in every input costs one more pass."""
    return program(inputs, REALS)[0]


@sum_product.defjvp
def _sum_product_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    program, inputs = primals
    _, inputs_tangent = tangents
    pool = program.pool(inputs, REALS)
    return pool[program.outputs[0]], jnp.sum(program.gradient(pool) * inputs_tangent, axis=0)


def schedule(
    inputs: int,
    operands: Int[np.ndarray, "operations operands"],
    levels: Int[np.ndarray, " operations"],
    outputs: Sequence[int],
    terms: tuple[int, ...],
    widest: int,
) -> tuple[Program, Int[np.ndarray, " values"]]:
    """A program, and the slot of each value in it.

    Values are numbered like slots, operation `i` being `FIRST_INPUT + inputs + i`. It reads the
    values `operands[i]`, which are constants, inputs or operations of a lower level.
    """
    _, level_sizes = np.unique(levels, return_counts=True)
    # Each level is padded to whole waves. At half the mean size of a level, little is wasted.
    mean_size = len(levels) / max(len(level_sizes), 1)
    width = min(max(next_power_of_two(mean_size) // 2, 2), widest)
    padding = -level_sizes % width
    padding_before = np.repeat(np.cumsum(padding) - padding, level_sizes)
    place = np.empty(len(levels), np.int64)
    place[np.argsort(levels, kind="stable")] = np.arange(len(levels)) + padding_before

    first_result = FIRST_INPUT + inputs
    slots = np.concatenate([np.arange(first_result), first_result + place]).astype(np.int32)
    table = np.zeros((max(len(levels) + int(padding.sum()), width), sum(terms)), np.int32)
    table[place] = slots[operands].reshape(-1, sum(terms))
    table = np.ascontiguousarray(table.reshape(-1, width, sum(terms)).transpose(0, 2, 1))
    return Program(table, slots[np.asarray(outputs, int)], terms), slots
