"""Kernels: a structure function, compiled for evaluation on many states at once."""

import abc
import heapq
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Int, Shaped
from rarejax.structure import program, voting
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

# Derived: an OR of three takes up to three operations modulo two, so adders repay themselves only
# if the votes are most of a circuit. They are kept if they at least halve it.
_LEAST_GAIN_FROM_ADDERS = 2

States = Shaped[AnyArray, "components *batch"]


class Kernel(eqx.Module):
    """A structure function. Checkpoints know its subclasses by their names and fields."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """About how many values one evaluation holds, for choosing the size of a batch."""

    @property
    def size_for_bits(self) -> int:
        """The same for `fails` and `may_fail`."""
        return self.size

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
        return self.program(self._inputs(failed, working), ring)[0]

    def _inputs(self, failed: States, working: States | None) -> States:
        if not len(self.negated):
            return failed
        assert working is not None, "only a coherent structure has a lifetime"
        return jnp.concatenate([failed, jnp.asarray(working)[self.negated]])


class CircuitWithAdders(Circuit):
    """A circuit with large votes. For bits, a second program counts their arguments in binary."""

    adders: Program = eqx.field(kw_only=True)

    @property
    def size_for_bits(self) -> int:
        return self.n + self.adders.size

    def may_fail(self, may_be_failed: States, may_be_working: States) -> Shaped[Array, "*batch"]:
        ring = program.bits_modulo_two(may_be_failed.dtype)
        return self.adders(self._inputs(may_be_failed, may_be_working), ring)[0]


def compile_kernel(gates: Gates) -> Circuit:
    """The quickest kernel of `gates`."""
    circuit = compile_gates(gates)
    if not any(voting.adding_is_shorter(k, len(args)) for k, args in gates.gates):
        return circuit
    adders = _compiled(gates, _CodeModuloTwo).program
    if _LEAST_GAIN_FROM_ADDERS * adders.size > circuit.program.size:
        return circuit
    return CircuitWithAdders(circuit.program, circuit.negated, circuit.n, adders=adders)


def compile_gates(gates: Gates) -> Circuit:
    """The circuit of ANDs and ORs, which holds in any ring whose values are ordered."""
    return _compiled(gates, _Code)


def _compiled(gates: Gates, kind: type["_Code"]) -> Circuit:
    gates = gates.positive
    used = set(gates.literals())
    negated = [index for index in range(gates.n) if negation(component(index)) in used]
    inputs = [component(index) for index in range(gates.n)]
    inputs += [negation(component(index)) for index in negated]
    value = {FALSE: ZERO, TRUE: ONE} | {each: FIRST_INPUT + i for i, each in enumerate(inputs)}

    code = kind(len(inputs))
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
        if voting.sorting_is_shorter(k, len(values)):
            return voting.by_sorting(k, values, self._either, self._both)
        reached = [ONE] + [ZERO] * k
        for i, j in counting_steps(k, len(values)):
            reached[j] = self.emit([values[i], reached[j - 1]], [reached[j]]) if i else values[0]
        return reached[k]

    def _either(self, a: int, b: int) -> int:
        return self.emit([a], [b])

    def _both(self, a: int, b: int) -> int:
        return self.emit([a, b], [])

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


class _CodeModuloTwo(_Code):
    """The same operations, in a ring whose sum is XOR."""

    def emit(self, factors: Sequence[int], addends: Sequence[int]) -> int:
        result = factors[0] if len(factors) == 1 else super().emit(factors, [])
        for addend in addends:
            result = super().emit([result, addend], [result, addend])  # a OR b is ab + a + b.
        return result

    def at_least(self, k: int, values: list[int]) -> int:
        if not voting.adding_is_shorter(k, len(values)):
            return super().at_least(k, values)
        return voting.by_adding(k, values, self._full_adder, self._either, self._both)

    def _full_adder(self, a: int, b: int, c: int = ZERO) -> voting.Sum:
        add = super().emit
        a_or_b_alone = add([a], [b])
        carry = add([c, a_or_b_alone], [add([a, b], [])])
        return voting.Sum(digit=add([a], [b, c]), carry=carry)
