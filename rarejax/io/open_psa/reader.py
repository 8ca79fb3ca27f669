"""From Open-PSA files to a `System`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rarejax.core.errors import listing, unknown
from rarejax.dist import Exponential, Weibull
from rarejax.io.open_psa import common_cause
from rarejax.io.open_psa.definitions import (
    BASIC,
    EVENTS,
    GATE,
    GROUP,
    HOUSE,
    TIME_ATTRIBUTE,
    Definition,
    Definitions,
    attribute,
    content,
    descendants,
    in_dependency_order,
    only_child,
    reference_kind,
    unsupported,
)
from rarejax.io.open_psa.expressions import Expressions, Value, boolean, literal
from rarejax.io.text import Place
from rarejax.io.xml import Element
from rarejax.structure.components import Components, Layout, by_kind
from rarejax.structure.gates import Builder, component
from rarejax.structure.structure import Structure
from rarejax.system.model import System
from rarejax.system.open_psa_formulas.deviates import Deviates
from rarejax.system.open_psa_formulas.formulas import NUMBER, TIME, Expression, Formulas

DEFAULT_TIME = 8760.0
_REFERENCES = ("event", *EVENTS)
_ARITY = {"not": 1, "null": 1, "iff": 2, "imply": 2}
_CONNECTIVES = (*_ARITY, "and", "or", "nand", "nor", "xor", "atleast", "cardinality")


def read(
    roots: Sequence[Element],
    time: float | None,
    top: str | None,
    overrides: Mapping[Any, Any],
    places: Mapping[Any, Place],
) -> System:
    """The model of one top gate.

    `overrides` gives probabilities or laws that replace or complete the files'. `places` has every
    name that came from outside the files, with where.
    """
    if time is None:
        stated = (attribute(root, TIME_ATTRIBUTE) for root in roots)
        time = next((literal(entry) for entry in stated if entry is not None), DEFAULT_TIME)
    definitions = Definitions(roots)
    uses = _uses(definitions, overrides)
    for _ in in_dependency_order(uses, lambda d: uses.get(d, [])):  # A cycle anywhere is an error.
        pass
    needed = list(
        in_dependency_order(
            [_top(definitions, uses, top, Place(roots[0].place.path))], lambda d: uses.get(d, [])
        )
    )
    expressions = Expressions(definitions, time)
    causes, values = _basic_events(definitions, expressions)

    names = list(dict.fromkeys(name for d in needed if d.kind == BASIC for name in causes[d]))
    if not names:
        raise needed[-1].element.place.error(
            f"The gate {needed[-1].name!r} depends on no basic event."
        )
    _check_overrides(definitions, places, values.keys() | names)
    for d in needed:
        if d.kind == BASIC and d.group is None and d.name not in values and d.name not in overrides:
            raise d.element.place.error(
                f"The basic event {d.name!r} has no probability. Give it one, or components=."
            )
    structure = _structure(definitions, needed, causes, names)
    return _system(
        structure, [overrides[n] if n in overrides else values[n] for n in names], expressions, time
    )


def _uses(
    definitions: Definitions, overrides: Mapping[Any, Any]
) -> dict[Definition, list[Definition]]:
    """The events that each gate refers to. One that only `overrides` knows is defined on the way."""
    uses: dict[Definition, list[Definition]] = {}
    for gate in definitions.of_kind(GATE):
        uses[gate] = []
        for reference in descendants(gate.element, _REFERENCES):
            name = reference["name"]
            basic = reference_kind(reference) in ("event", BASIC)
            if basic and name in overrides and definitions.find("event", name, gate.scope) is None:
                definitions.add(BASIC, reference, "", public=True)
            uses[gate].append(definitions.resolve(reference, gate.scope))
    return uses


def _top(
    definitions: Definitions, uses: dict[Definition, list[Definition]], top: str | None, file: Place
) -> Definition:
    if top is not None:
        if (gate := definitions.find(GATE, top, "")) is None:
            raise file.error(unknown("top gate", top, (d.name for d in uses)))
        return gate
    used = {d for children in uses.values() for d in children}
    tops = [gate for gate in uses if gate not in used]
    if not tops:
        raise file.error("No gate is defined. Give the file that holds the fault tree as well.")
    if len(tops) > 1:
        names = listing(gate.name for gate in tops)
        raise tops[1].element.place.error(
            f"There are several top gates: {names}. Choose one with top= (--top)."
        )
    return tops[0]


def _basic_events(
    definitions: Definitions, expressions: Expressions
) -> tuple[dict[Definition, list[str]], dict[str, Value]]:
    """The independent events that make up each basic event, and the probability of each of those."""
    causes = {}
    values = {}
    groups = {group: list[Definition]() for group in definitions.of_kind(GROUP)}
    for d in definitions.of_kind(BASIC):
        causes[d] = [] if d.group else [d.name]
        if d.group:
            groups[d.group].append(d)
        elif content(d.element):
            values[d.name] = expressions.inside(d.element, d.scope)
            if not 0 <= (p := values[d.name].number) <= 1:
                place = only_child(d.element, "expression").place
                raise place.error(f"The probability of {d.name!r} is {p:g}, outside [0, 1].")
    plain = len(values)
    for group, members in groups.items():
        for subset, value in common_cause.expand(group, members, expressions, len(values) - plain):
            name = f"[{' '.join(d.name for d in subset)}]"
            if values.setdefault(name, value) is not value:
                raise group.element.place.error(
                    f"The common-cause event {name!r} has the name of another event."
                )
            for d in subset:
                causes[d].append(name)
    return causes, values


def _check_overrides(
    definitions: Definitions, places: Mapping[Any, Place], names: set[str]
) -> None:
    for name in (name for name in places if name not in names):
        found = definitions.find(BASIC, str(name), "")
        if found is None or found.name != name:
            raise places[name].error(unknown("basic event", name, sorted(names)))
        if found.group is not None:
            cause = (
                f"{name!r} takes its probability from the common-cause group {found.group.name!r}."
            )
            raise found.element.place.error(f"{cause} Change the group, or its event '[{name}]'.")


def _structure(
    definitions: Definitions,
    needed: list[Definition],
    causes: dict[Definition, list[str]],
    names: list[str],
) -> Structure:
    builder = Builder(len(names))
    failed = {name: component(i) for i, name in enumerate(names)}
    literals: dict[Definition, int] = {}

    def formula(element: Element, scope: str) -> int:
        if element.tag in _REFERENCES:
            return literals[definitions.resolve(element, scope)]
        if element.tag in ("constant", "bool"):
            return int(boolean(element))
        if element.tag not in _CONNECTIVES:
            raise unsupported(element, "in a gate's formula")
        return _connect(builder, element, [formula(child, scope) for child in content(element)])

    for d in needed:
        if d.kind == BASIC:
            literals[d] = builder.any_of(failed[name] for name in causes[d])
        elif d.kind == HOUSE:
            literals[d] = _house_state(d.element)
        else:
            literals[d] = formula(only_child(d.element, "formula"), d.scope)
        builder.title(literals[d], d.name)
    return Structure(names, builder.finish([literals[needed[-1]]]))


def _house_state(element: Element) -> int:
    if not content(element):
        return 0
    if (state := only_child(element, "constant")).tag not in ("constant", "bool"):
        raise unsupported(state, "as the state of a house event")
    return int(boolean(state))


def _connect(builder: Builder, element: Element, args: list[int]) -> int:
    tag = element.tag
    if not args or len(args) != _ARITY.get(tag, len(args)):
        raise element.place.error(
            f"<{tag}> needs {_ARITY.get(tag, 'at least one')} argument(s), not {len(args)}."
        )
    if tag in ("and", "nand", "null", "not"):
        return builder.all_of(args) ^ (tag in ("nand", "not"))
    if tag in ("or", "nor"):
        return builder.any_of(args) ^ (tag == "nor")
    if tag == "imply":
        return builder.any_of([args[0] ^ 1, args[1]])
    if tag in ("xor", "iff"):
        return builder.xor(args) ^ (tag == "iff")
    named = [child["name"] for child in content(element) if child.tag in _REFERENCES]
    if len(set(named)) < len(named):
        raise element.place.error(f"<{tag}> names an argument twice, so what it counts is unclear.")

    def bound(name: str) -> int:
        text = element[name]
        if not (text.isdecimal() and len(text) < 10 and int(text) <= len(args)):
            raise element.place.error(
                f"{name}={text!r} must be a whole number from 0 to {len(args)}."
            )
        return int(text)

    enough = builder.at_least(bound("min"), args)
    return (
        enough
        if tag == "atleast"
        else builder.all_of([enough, builder.at_least(bound("max") + 1, args) ^ 1])
    )


def _plain(value: Value) -> Any:
    """The probability or lifetime law that `value` amounts to, if it is that simple."""
    point = value.point
    if point.op == NUMBER:
        return value.number
    if (
        value.random
        or not point.args
        or point.args[-1].op != TIME
        or any(a.op != NUMBER for a in point.args[:-1])
    ):
        return None
    x = [a.value for a in point.args[:-1]]
    if point.op == "exponential" and x[0] > 0:
        return Exponential(x[0])
    return Weibull(x[1], x[0]) if point.op == "Weibull" and x[2] == 0 else None


def _system(
    structure: Structure, values: list[Any], expressions: Expressions, time: float
) -> System:
    simple = {i: _plain(v) if isinstance(v, Value) else v for i, v in enumerate(values)}
    members, groups = by_kind(structure, {i: v for i, v in simple.items() if v is not None})
    sources: dict[tuple[Any, ...], Expression] = {}
    for name, leaf in expressions.leaves.items():
        if leaf.random:
            sources["parameter", name] = leaf.source
    for g, positions in enumerate(members):
        for j, i in enumerate(positions):
            if isinstance(values[i], Value) and values[i].random:
                sources["group", g, j] = values[i].source
    if rest := tuple(i for i, v in simple.items() if v is None):
        formulas, numbers = Formulas.of([values[i].point for i in rest])
        sources |= {
            ("group", len(groups), j): expressions.sources[x]
            for j, x in enumerate(numbers)
            if x in expressions.sources
        }
        members = [*members, rest]
        groups = [*groups, formulas]
    components = Components(Layout(structure, tuple(range(len(values))), tuple(members)), groups)
    parameters = {name: np.float64(leaf.number) for name, leaf in expressions.leaves.items()}
    return System(
        structure, components, time, parameters=parameters, _deviates=Deviates.of(sources)
    )
