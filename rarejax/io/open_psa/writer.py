"""`rarejax.write`: a `System` as an Open-PSA file."""

import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.errors import ModelError
from rarejax.core.files import PathLike, replace_text
from rarejax.dist import Exponential, Shifted, Weibull
from rarejax.io import xml
from rarejax.io.open_psa import reader
from rarejax.io.open_psa.definitions import NAME_ATTRIBUTE, TIME_ATTRIBUTE
from rarejax.structure.gates import FALSE, TRUE, Gates
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, deviates_of, failed_and_working_on_host
from rarejax.system.open_psa_formulas.formulas import (
    NUMBER,
    PARAMETER,
    TIME,
    Expression,
    Formulas,
    walk,
)

_IDENTIFIER = re.compile(r"[^\W\d]\w*(-\w+)*")
_DEEPEST = 20


def write(model: System | Structure, path: PathLike) -> None:
    """Write a fault tree, block diagram or small network as Open-PSA, for other tools or for
    `read`.

    Parameters, formulas and deviates are kept. Common-cause groups appear as the events they expand
    to.
    """
    if (
        not isinstance(model, System | Structure)
        or not is_concrete(model)
        or (isinstance(model, System) and model.stack_shape)
    ):
        raise ModelError(
            f"write takes one System or Structure and then a path, not {type(model).__name__}."
        )
    text = _document(model, deviates=True)
    if (
        isinstance(model, System)
        and deviates_of(model) is not None
        and not _reads_back(text, model)
    ):
        warnings.warn(
            f"{path}: Uncertain numbers have been changed, so the deviates are left out.",
            stacklevel=2,
        )
        text = _document(model, deviates=False)
    replace_text(path, text)


def _reads_back(text: str, model: System) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        replace_text(path := Path(folder) / "model.xml", text)
        again = reader.read([xml.parse(str(path))], None, None, {}, {})
    p, new = (
        dict(zip(map(str, m.structure.names), failed_and_working_on_host(m)[0], strict=True))
        for m in (model, again)
    )  # type: ignore[index]
    return all(np.isclose(value, p[name], rtol=1e-10, atol=0) for name, value in new.items())


class _Names:
    """Identifiers that the format allows, distinct in any letter case."""

    def __init__(self) -> None:
        self._taken = set[str]()
        self._tries = Counter[str]()

    def new(self, name: Hashable) -> str:
        text = str(name)
        stem = made = (
            text
            if _IDENTIFIER.fullmatch(text)
            else "_" + re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
        )
        while made.casefold() in self._taken:
            self._tries[stem] += 1
            made = f"{stem}_{self._tries[stem]}"
        self._taken.add(made.casefold())
        return made


def _definition(kind: str, identifier: str, name: Hashable, body: str) -> str:
    text = str(name)
    notes = ""
    if text != identifier:
        label = escape("".join(c if c.isprintable() else " " for c in text).strip() or identifier)
        notes = f"<label>{label}</label>{_attribute(NAME_ATTRIBUTE, quote(text, errors='replace'))}"
    return f'    <define-{kind} name="{identifier}">{notes}{body}</define-{kind}>'


def _attribute(name: str, value: str) -> str:
    return f'<attributes><attribute name="{name}" value="{value}"/></attributes>'


def _document(model: System | Structure, deviates: bool) -> str:
    structure = model if isinstance(model, Structure) else model.structure
    names = _Names()
    if len(set(map(str, structure.names))) < len(structure.names):
        raise ModelError("Two components have names that are the same as text. Rename one.")
    events = [names.new(name) for name in structure.names]
    parameters, bodies = (
        ([], [""] * len(events))
        if isinstance(model, Structure)
        else _data(to_host(model), deviates)
    )
    time = getattr(model, "time", None)
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        "<opsa-mef>" + ("" if time is None else _attribute(TIME_ATTRIBUTE, repr(float(time)))),
        '  <define-fault-tree name="Model">',
        *_gates(analysis_of(structure).gates, events, names),
        "  </define-fault-tree>\n  <model-data>",
        *parameters,
        *(
            _definition("basic-event", *each)
            for each in zip(events, structure.names, bodies, strict=True)
        ),
        "  </model-data>\n</opsa-mef>\n",
    ]
    return "\n".join(lines)


def _gates(gates: Gates, events: list[str], names: _Names) -> Iterator[str]:
    top = gates.top >> 1
    titles = {
        node: names.new(gates.titles.get(node, "top" if node == top else f"G{node - gates.n}"))
        for node in gates.nodes
    }

    def reference(literal: int) -> str:
        node = literal >> 1
        plain = (
            f'<gate name="{titles[node]}"/>'
            if node > gates.n
            else f'<basic-event name="{events[node - 1]}"/>'
        )
        return f"<not>{plain}</not>" if literal & 1 else plain

    def define(name: str, body: str) -> str:
        return _definition("gate", name, name, body)

    if gates.top in (FALSE, TRUE):
        tag = "or" if gates.top == TRUE else "and"
        yield define(names.new("top"), f"<{tag}>{reference(2)}{reference(3)}</{tag}>")
    elif gates.top & 1 or top <= gates.n:
        yield define(names.new("top"), reference(gates.top))
    for node in reversed(gates.nodes):
        k, args = gates[node]
        parts = []
        seen = set()
        for literal in args:
            parts.append(reference(literal))
            if literal in seen:  # A gate may name an argument once, so a second vote needs a proxy.
                yield define(proxy := names.new(f"{titles[node]}-again"), parts[-1])
                parts[-1] = f'<gate name="{proxy}"/>'
            seen.add(literal)
        tag, more = (
            ("or", "") if k == 1 else ("and", "") if k == len(args) else ("atleast", f' min="{k}"')
        )
        yield define(titles[node], f"<{tag}{more}>{''.join(parts)}</{tag}>")


def _number(value: Any) -> Expression:
    return Expression(NUMBER, value=float(value))


def _of_law(law: Any, name: Hashable) -> Expression:
    start, law = (law.by, law.law) if isinstance(law, Shifted) else (0.0, law)
    if isinstance(law, Exponential) and start == 0:
        return Expression("exponential", (_number(law.rate), Expression(TIME)))
    if isinstance(law, Exponential | Weibull) and start >= 0:
        scale, shape = (law.scale, law.shape) if isinstance(law, Weibull) else (1 / law.rate, 1.0)
        return Expression("Weibull", (*map(_number, (scale, shape, start)), Expression(TIME)))
    raise ModelError(
        f"Open-PSA has no form for the {type(law).__name__} lifetime of {name!r}."
        " To write the probabilities at one "
        "time, give System(model.structure, model.probabilities())."
    )


def _data(model: System, deviates: bool) -> tuple[list[str], list[str]]:
    """The definitions of the parameters, and each component's expression."""
    sources = {}
    stated = deviates_of(model)
    if deviates and stated is not None:
        sources = dict(
            zip(
                stated.targets,
                stated.code.expressions(lambda j: _number(stated.numbers[j])),
                strict=True,
            )
        )
    names = model.structure.names
    components = model.components
    roots = dict[int, Expression]()
    for g, (group, members) in enumerate(
        zip(components._groups, components._layout.members, strict=True)
    ):
        numbers = group.numbers if isinstance(group, Formulas) else group
        if isinstance(numbers, np.ndarray):
            made = [sources.get(("group", g, j)) or _number(x) for j, x in enumerate(numbers)]
            made = group.code.expressions(made.__getitem__) if isinstance(group, Formulas) else made
        else:
            made = [_of_law(components[names[i]], names[i]) for i in members]
        roots.update(zip(members, made, strict=True))
    parameters = {
        name: sources.get(("parameter", name)) or _number(x) for name, x in model.parameters.items()
    }
    return _expressions(parameters, [roots[i] for i in range(len(names))])


def _expressions(
    parameters: dict[str, Expression], roots: list[Expression]
) -> tuple[list[str], list[str]]:
    """An operation that is shared, as a deviate must stay, or that nests deeply becomes a
    parameter.
    """
    names = _Names()
    every = [*parameters.values(), *roots]
    identifiers = {name: names.new(name) for name in parameters}
    nodes = list(walk(every))
    uses = Counter([*every, *(arg for node in nodes for arg in node.args)])
    text = dict[Expression, str]()
    depth = dict[Expression, int]()
    lines = []
    for node in nodes:
        text[node] = _element(node, [text[arg] for arg in node.args], identifiers)
        depth[node] = max((depth[arg] + 1 for arg in node.args), default=0)
        if node.args and (uses[node] > 1 or depth[node] > _DEEPEST):
            lines.append(_definition("parameter", name := names.new("shared"), name, text[node]))
            text[node] = f'<parameter name="{name}"/>'
            depth[node] = 0
    lines += [
        _definition("parameter", identifiers[name], name, text[node])
        for name, node in parameters.items()
    ]
    return lines, [text[root] for root in roots]


def _element(node: Expression, args: list[str], identifiers: dict[str, str]) -> str:
    if node.op in (NUMBER, PARAMETER):
        return (
            f'<float value="{node.value!r}"/>'
            if node.op == NUMBER
            else f'<parameter name="{identifiers[node.value]}"/>'
        )
    if node.op == TIME:
        return "<system-mission-time/>"
    if node.op == "histogram":
        args = [
            args[0],
            *(f"<bin>{a}{b}</bin>" for a, b in zip(args[1::2], args[2::2], strict=True)),
        ]
    tag = node.op.removesuffix("-repair")
    return f"<{tag}>{''.join(args)}</{tag}>"
