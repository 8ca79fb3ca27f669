"""Kernels: a structure function, compiled for evaluation on many states at once."""

import abc
import heapq
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Int, Shaped
from rarejax.structure import program
from rarejax.structure.gates import (
    FALSE,
    TRUE,
    Gates,
    component,
    counting_steps,
    literal_of,
    negation,
)
from rarejax.structure.program import FIRST_INPUT, ONE, ZERO, Program, Semiring

# Every operation is a * b * c + d + e, which is an AND or an OR of three, or a step of a vote.
_FACTORS = 3
_ADDENDS = 2
_WIDEST_WAVE = 32

States = Shaped[AnyArray, "components *batch"]


class Kernel(eqx.Module):
    """A structure function. Checkpoints know its subclasses by their names and fields."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """About how many values one evaluation holds, for choosing the size of a batch."""

    @abc.abstractmethod
    def evaluate(
        self, failed: States, working: States | None, ring: Semiring
    ) -> Shaped[Array, "*batch"]:
        """The function in `ring`. Only a structure with negations reads `working`."""

    def fails(self, failed: States) -> Shaped[Array, "*batch"]:
        """Whether the system has failed, from Booleans or from words with a trial in each bit."""
        return self.may_fail(failed, ~failed)

    def may_fail(self, may_be_failed: States, may_be_working: States) -> Shaped[Array, "*batch"]:
        """False only where the system surely works, when some components' states are still open."""
        return self.evaluate(may_be_failed, may_be_working, program.bits(may_be_failed.dtype))

    def lifetime(self, times: States) -> Shaped[Array, "*batch"]:
        """When a coherent system fails, from its components' times of failure or their ranks."""
        return self.evaluate(times, None, program.times(times.dtype))


class Circuit(Kernel):
    """The kernel of a list of gates."""

    program: Program
    negated: Int[AnyArray, " negated"]
    """The components that appear negated. They are the last inputs of the program."""
    n: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n + self.program.size

    def evaluate(
        self, failed: States, working: States | None, ring: Semiring
    ) -> Shaped[Array, "*batch"]:
        if len(self.negated):
            assert working is not None, "only a coherent structure has a lifetime"
            failed = jnp.concatenate([failed, jnp.asarray(working)[self.negated]])
        return self.program(failed, ring)[0]


def compile_gates(gates: Gates) -> Circuit:
    gates = gates.positive
    used = set(gates.literals())
    negated = [index for index in range(gates.n) if negation(component(index)) in used]
    inputs = [component(index) for index in range(gates.n)]
    inputs += [negation(component(index)) for index in negated]
    value = {FALSE: ZERO, TRUE: ONE} | {each: FIRST_INPUT + i for i, each in enumerate(inputs)}

    code = _Code(len(inputs))
    parents = gates.parent_counts()
    # An AND that has one parent waits here, since an OR has room for its factors at no cost.
    deferred: dict[int, list[int]] = {}

    def operand(literal: int) -> int:
        return code.emit(deferred.pop(literal), []) if literal in deferred else value[literal]

    for node, (k, args) in gates.items():
        literal = literal_of(node)
        if k == len(args):
            factors = code.shortened([operand(arg) for arg in args], _FACTORS, product=True)
            if parents[node] == 1:
                deferred[literal] = factors
            else:
                value[literal] = code.emit(factors, [])
        elif k == 1:
            inlined = next((arg for arg in args if arg in deferred), None)
            factors = [] if inlined is None else deferred.pop(inlined)
            others = [operand(arg) for arg in args if arg != inlined]
            # With no product to inline, one of the addends takes its place.
            addends = code.shortened(others, _ADDENDS if factors else _ADDENDS + 1, product=False)
            value[literal] = code.emit(factors or [addends.pop()], addends)
        else:
            value[literal] = code.at_least(k, [operand(arg) for arg in args])

    outputs = [operand(output) for output in gates.outputs]
    return Circuit(code.scheduled(outputs), np.array(negated, np.int32), gates.n)


class _Code:
    """Operations as they are emitted. A value's level is the length of the longest chain to it."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._levels = [0] * (FIRST_INPUT + inputs)
        self._operands: list[list[int]] = []

    def emit(self, factors: Sequence[int], addends: Sequence[int]) -> int:
        """The value of the product of `factors` plus the `addends`."""
        row = [*factors, *[ONE] * (_FACTORS - len(factors))]
        row += [*addends, *[ZERO] * (_ADDENDS - len(addends))]
        self._operands.append(row)
        self._levels.append(1 + max(self._levels[value] for value in row))
        return len(self._levels) - 1

    def shortened(self, values: list[int], most: int, product: bool) -> list[int]:
        """At most `most` values with the same product or sum, joining the earliest ready first."""
        heap = [(self._levels[value], value) for value in values]
        heapq.heapify(heap)
        while len(heap) > most:
            three = [heapq.heappop(heap)[1] for _ in range(3)]
            joined = self.emit(three, []) if product else self.emit(three[:1], three[1:])
            heapq.heappush(heap, (self._levels[joined], joined))
        return [value for _, value in heap]

    def at_least(self, k: int, values: list[int]) -> int:
        reached = [ONE] + [ZERO] * k
        for i, j in counting_steps(k, len(values)):
            reached[j] = self.emit([values[i], reached[j - 1]], [reached[j]]) if i else values[0]
        return reached[k]

    def scheduled(self, outputs: list[int]) -> Program:
        compiled, _ = program.schedule(
            self._inputs,
            operands=np.array(self._operands, int),
            levels=np.array(self._levels[FIRST_INPUT + self._inputs :], int),
            outputs=outputs,
            terms=(_FACTORS, *[1] * _ADDENDS),
            widest=_WIDEST_WAVE,
        )
        return compiled
