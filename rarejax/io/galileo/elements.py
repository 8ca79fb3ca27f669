"""The elements other than events: what each type means, and the gate or rule that it makes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from rarejax.core.errors import ModelError, unknown
from rarejax.dist import Exponential
from rarejax.dynamic import gates
from rarejax.dynamic.logic import PRIORITY_AND, PRIORITY_OR, SPARE, VOTE
from rarejax.io import limits
from rarejax.io.galileo.syntax import NUMBER, Statement, Word, missing_semicolon, number

DEPENDENCY = "fdep"
INSPECTION = "inspection"
_CREW = "crew"

_KINDS = {
    **dict.fromkeys(("and", "or"), VOTE),
    **dict.fromkeys(("pand", "pand-incl", "pand<="), PRIORITY_AND),
    **dict.fromkeys(("por", "por-incl", "por<="), PRIORITY_OR),
    **dict.fromkeys(("wsp", "csp", "hsp", "spare"), SPARE),
    **dict.fromkeys(("fdep", "pdep"), DEPENDENCY),
    **dict.fromkeys(("ru", "ru_f", "ru_p", "rbox"), _CREW),
    "seq": "seq",
    "mutex": "mutex",
}
_EXCLUSIVE = "Storm reads it but does not implement it. Use the inclusive gate"
_REFUSED = {
    **dict.fromkeys(("pand-excl", "pand<", "por-excl", "por<"), _EXCLUSIVE),
    "sand": "Use and, with a seq over the same inputs",
    "rdep": "Use a spare gate whose spare has the other rate",
    "ru_nd": "It leaves the order of repairs open. Use ru_f or ru_p",
}
_VOTE = re.compile(r"([0-9]{1,9})of([0-9]{1,9})|vot([0-9]{1,9})")
_INSPECTION = re.compile(f"([0-9]{{1,9}})?insp({NUMBER})")
_REPLACEMENT = re.compile(f"[0-9]*rep{NUMBER}")


class Element(NamedTuple):
    """A gate or a rule, as its statement gives it.

    Attributes:
        name: Its name.
        type: The word for its type.
        kind: What that means.
        inputs: The names of its inputs.
        setting: The k of a vote if it is stated, the probability of a dependency, or the order of
            a repair unit.
    """

    name: Word
    type: Word
    kind: str
    inputs: Statement
    setting: Any = None

    @property
    def is_gate(self) -> bool:
        return self.kind in (VOTE, PRIORITY_AND, PRIORITY_OR, SPARE)


def read(statement: Statement, parameters: Mapping[str, float]) -> Element:
    if len(statement) < 3:
        raise statement[0].place.error(
            f"{statement[0]!r} needs a type and inputs, as in 'and A B', or keys like lambda=1."
        )
    name, type_word, *inputs = statement
    keyword = type_word.keyword
    kind = _kind_of(type_word)
    setting: Any = None
    if keyword == "pdep":
        if len(inputs) < 2 or inputs[0].keyword != "=":
            raise type_word.place.error("pdep needs its probability, as in pdep=0.2.")
        setting = number(inputs[1], "pdep", parameters)
        inputs = inputs[2:]
    elif keyword == "rbox":
        if inputs[0].keyword != "prio":
            raise type_word.place.error(f"Only 'rbox prio' is read, and this is {inputs[0]!r}.")
        setting = "listed"
        inputs = inputs[1:]
    elif kind == _CREW:
        setting = "listed" if keyword == "ru_p" else "arrival"
        if keyword != "ru_f":
            meaning = "in the order of its list" if keyword == "ru_p" else "as they arrive"
            name.place.warn(
                f"{keyword} has no agreed order. {name!r} repairs its events {meaning}."
            )

    for word in inputs:
        if word.is_sign:
            cause = missing_semicolon(statement, word) or " Names are separated by spaces alone."
            raise word.place.error(f"{word!r} is out of place among the inputs of {name!r}.{cause}")
    limit = limits.DYNAMIC_ELEMENTS if kind == VOTE else limits.DYNAMIC_INPUTS
    limits.check(len(inputs), limit, f"inputs to {name!r}", name.place)
    if vote := _VOTE.fullmatch(keyword):
        setting = int(vote[1] or vote[3])
        if vote[2] and int(vote[2]) != len(inputs):
            raise type_word.place.error(
                f"{name!r} is {keyword}, but it has {len(inputs)} inputs."
                f"{missing_semicolon(statement, inputs[-1])}"
            )
    return Element(name, type_word, kind, inputs, setting)


def _kind_of(word: Word) -> str:
    keyword = word.keyword
    if keyword in _KINDS:
        return _KINDS[keyword]
    if _VOTE.fullmatch(keyword):
        return VOTE
    if _INSPECTION.fullmatch(keyword):
        return INSPECTION
    if keyword in _REFUSED or _REPLACEMENT.fullmatch(keyword):
        cure = _REFUSED.get(keyword, "Use an inspection")
        raise word.place.error(f"The type {word!r} has no agreed meaning. {cure}.")
    raise word.place.error(unknown("type of gate", word.text, [*_KINDS, "2of3", "2insp4"]))


def build(element: Element, inputs: list[Any]) -> gates.Gate | gates.Rule:
    """The gate or rule, given the events and gates that are left as its inputs."""
    try:
        return _gate(element, inputs) if element.is_gate else _rule(element, inputs)
    except ModelError as error:
        raise element.name.place.error(f"For {element.name!r}: {error}") from None


def _gate(element: Element, inputs: list[Any]) -> gates.Gate:
    if not inputs:
        raise ModelError("None of its inputs has an output.")
    k = 0
    if element.kind == VOTE:
        k = {"and": len(inputs), "or": 1}.get(element.type.keyword, element.setting)
        if not 1 <= k <= len(inputs):
            raise ModelError(f"It needs {k} failed inputs, and has {len(inputs)} that can fail.")
    return gates.Gate(element.kind, tuple(inputs), element.name.text, k)


def _rule(element: Element, inputs: list[Any]) -> gates.Rule:
    name = element.name.text
    if element.kind == DEPENDENCY:
        if len(inputs) < 2:
            raise ModelError("A dependency needs a trigger and at least one dependent.")
        return gates.dependency(inputs[0], inputs[1:], probability=element.setting, name=name)
    if element.kind == _CREW:
        return gates.repair_unit(inputs, order=element.setting)
    if element.kind != INSPECTION:
        return (gates.in_sequence if element.kind == "seq" else gates.mutually_exclusive)(inputs)
    match = _INSPECTION.fullmatch(element.type.keyword)
    assert match is not None
    phases, value = match.groups()
    if phases is None:
        return gates.inspection(inputs, every=float(value), name=name)
    return gates.inspection(inputs, every=Exponential(float(value)), phases=int(phases), name=name)
