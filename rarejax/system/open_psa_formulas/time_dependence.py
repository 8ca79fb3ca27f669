"""How each slot of some `Code` depends on the time, which an integral over time must know."""

import enum
import functools
from typing import NamedTuple

from rarejax.system.open_psa_formulas.code import TIME_SLOT, Code, Operation
from rarejax.system.open_psa_formulas.operations import BUILT_INS, PERIODIC_TESTS

ARITHMETIC = ("add", "sub", "mul", "div", "neg", "ite")
"""The operations through which a failure intensity can be carried."""
INEQUALITIES = ("lt", "gt", "leq", "geq")
_DISCONTINUOUS = ("ceil", "floor", "mod", "eq", "df", "not", "and", "or", *INEQUALITIES)
_LOGICAL = ("not", "and", "or")


class Dependence(enum.IntEnum):
    """Each kind includes those before it."""

    CONSTANT = 0
    AFFINE = 1
    """Of the form a t + b."""
    OF_BUILT_INS = 2
    """Arithmetic on built-in models, which says when it fails as well as when it is down."""
    FORESEEN = 3
    """Continuous, but for jumps at instants that can be listed."""
    UNFORESEEN = 4


class TimeDependence(NamedTuple):
    of_slots: tuple[Dependence, ...]
    jumping: tuple[int, ...]
    """The slots of the operations in which the foreseen jumps and kinks arise."""
    truths: tuple[int, ...]
    """The slots that hold 0 or 1, and change only at those instants."""


@functools.lru_cache(maxsize=64)
def time_dependence(code: Code) -> TimeDependence:
    kinds = [Dependence.CONSTANT] * code.first_operation
    kinds[TIME_SLOT] = Dependence.AFFINE
    jumping = []
    truths = set()
    for slot, operation in enumerate(code.operations, code.first_operation):
        op, args = operation
        of_args = [kinds[arg] for arg in args]
        is_steady = [kinds[arg] == Dependence.CONSTANT or arg in truths for arg in args]
        if max(of_args) == Dependence.CONSTANT:
            kinds.append(Dependence.CONSTANT)
        elif op in INEQUALITIES and max(of_args) == Dependence.AFFINE:
            kinds.append(Dependence.FORESEEN)
            jumping.append(slot)
            truths.add(slot)
        elif op in _LOGICAL and all(is_steady):
            kinds.append(Dependence.FORESEEN)
            truths.add(slot)
        elif op in _DISCONTINUOUS or (op == "ite" and not is_steady[0]):
            kinds.append(Dependence.UNFORESEEN)
        elif op in BUILT_INS and _is_plain_built_in(of_args):
            kinds.append(Dependence.OF_BUILT_INS)
            if op == "Weibull" or op in PERIODIC_TESTS.values():
                jumping.append(slot)
        else:
            kinds.append(_of_continuous(operation, of_args))
    return TimeDependence(tuple(kinds), tuple(jumping), tuple(sorted(truths)))


def _is_plain_built_in(of_args: list[Dependence]) -> bool:
    *of_parameters, of_time = of_args
    return max(of_parameters) == Dependence.CONSTANT and of_time == Dependence.AFFINE


def _of_continuous(operation: Operation, of_args: list[Dependence]) -> Dependence:
    """That of any other operation, some of whose arguments depend on the time."""
    if operation.op in PERIODIC_TESTS.values():
        return Dependence.UNFORESEEN
    if operation.op not in ARITHMETIC or (operation.op == "div" and of_args[1]):
        return max(*of_args, Dependence.FORESEEN)
    if operation.op == "mul" and all(of_args):
        return max(*of_args, Dependence.OF_BUILT_INS)
    return max(of_args)
