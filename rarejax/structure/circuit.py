"""Kernels: a structure compiled for evaluation on many states at once."""

import abc
import heapq
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array
from rarejax.structure import program
from rarejax.structure.gates import Gates
from rarejax.structure.program import FIRST_INPUT, ONE, ZERO, Program, Semiring

_TERMS = (3, 1, 1)  # Every operation is a * b * c + d + e.


class Kernel(eqx.Module):
    """Inputs have components along the first axis, and any batch axes after it."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """About how many values one evaluation holds, for choosing the size of a batch."""

    @abc.abstractmethod
    def evaluate(self, failed: Array, working: Array | None, ring: Semiring) -> Array: ...

    def fails(self, failed: Array) -> Array:
        """Whether the system has failed, from booleans or from unsigned words holding one trial in
        each bit.
        """
        return self.may_fail(failed, ~failed)

    def may_fail(self, may_be_failed: Array, may_be_working: Array) -> Array:
        """False only where the system surely works, when some components' states are still open."""
        return self.evaluate(may_be_failed, may_be_working, program.bits(may_be_failed.dtype))

    def lifetime(self, times: Array) -> Array:
        """When a coherent system fails, from the times at which its components do, or from unsigned
        ranks.
        """
        return self.evaluate(times, None, program.times(times.dtype))


class Circuit(Kernel):
    program: Program
    negated: Array
    """The components that appear negated. They are the last inputs of the program."""
    n: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n + self.program.size

    def evaluate(self, failed: Array, working: Array | None, ring: Semiring) -> Array:
        if len(self.negated):
            assert working is not None, "only a coherent structure has a lifetime"
            failed = jnp.concatenate([failed, jnp.asarray(working)[self.negated]])
        return self.program(failed, ring)[0]


def compile_gates(gates: Gates) -> Circuit:
    gates = gates.positive
    literals = {*gates.outputs, *(a for _, args in gates.gates for a in args)}
    negated = sorted((a >> 1) - 1 for a in literals if a & 1 and a > 1)
    value = {0: ZERO, 1: ONE} | {2 * i + 2: FIRST_INPUT + i for i in range(gates.n)}
    value |= {2 * i + 3: FIRST_INPUT + gates.n + j for j, i in enumerate(negated)}
    code = _Code(gates.n + len(negated))
    parents = gates.parent_counts()
    pending = dict[int, list[int]]()

    def operand(literal: int) -> int:
        return code.emit(pending.pop(literal), []) if literal in pending else value[literal]

    for node, (k, args) in zip(gates.nodes, gates.gates, strict=True):
        if k == len(args):
            factors = code.shorten([operand(a) for a in args], product=True)
            if parents[node] == 1:  # Its parent may have room for this product.
                pending[2 * node] = factors
            else:
                value[2 * node] = code.emit(factors, [])
        elif k == 1:
            inline = next((a for a in args if a in pending), None)
            factors = [] if inline is None else pending.pop(inline)
            rest = code.shorten(
                [operand(a) for a in args if a != inline], product=False, most=2 if factors else 3
            )
            value[2 * node] = code.emit(factors or [rest.pop()], rest)
        else:
            value[2 * node] = code.count_to(k, [operand(a) for a in args])
    outputs = [operand(a) for a in gates.outputs]
    operands = np.array(code.operands, int)
    levels = np.array(code.levels[code.first :], int)
    compiled, _ = program.schedule(
        code.first - FIRST_INPUT, operands, levels, outputs, _TERMS, widest=32
    )
    return Circuit(compiled, np.array(negated, np.int32), gates.n)


class _Code:
    def __init__(self, inputs: int) -> None:
        self.first = FIRST_INPUT + inputs
        self.levels = [0] * self.first
        self.operands: list[list[int]] = []

    def emit(self, factors: Sequence[int], addends: Sequence[int]) -> int:
        row = [*factors, *[ONE] * (3 - len(factors)), *addends, *[ZERO] * (2 - len(addends))]
        self.operands.append(row)
        self.levels.append(1 + max(self.levels[v] for v in row))
        return len(self.levels) - 1

    def shorten(self, values: list[int], product: bool, most: int = 3) -> list[int]:
        """At most `most` values with the same product or sum, joining the earliest ready first."""
        heap = [(self.levels[v], v) for v in values]
        heapq.heapify(heap)
        while len(heap) > most:
            three = [heapq.heappop(heap)[1] for _ in range(3)]
            joined = self.emit(three, []) if product else self.emit(three[:1], three[1:])
            heapq.heappush(heap, (self.levels[joined], joined))
        return [v for _, v in heap]

    def count_to(self, k: int, values: list[int]) -> int:
        """At least `k` of `values`. `reached[j]` says that at least `j` of those so far are true."""
        reached = [ONE] + [ZERO] * k
        for i, v in enumerate(values):
            for j in range(min(i + 1, k), max(k - len(values) + i, 0), -1):
                reached[j] = v if i == 0 else self.emit([v, reached[j - 1]], [reached[j]])
        return reached[k]
