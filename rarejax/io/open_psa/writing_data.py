"""A system's parameters, probabilities and lifetimes as Open-PSA expressions."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple, SupportsFloat

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.types import Float
from rarejax.dist import Distribution, Exponential, Shifted, Weibull
from rarejax.io.open_psa import markup
from rarejax.structure.components import groups_of
from rarejax.system import restored
from rarejax.system.model import System, deviates_of
from rarejax.system.open_psa_formulas.deviates import Target
from rarejax.system.open_psa_formulas.expression import NUMBER, PARAMETER, TIME, Expression, walk
from rarejax.system.open_psa_formulas.formulas import Formulas
from rarejax.system.open_psa_formulas.operations import PERIODIC_TESTS

# A deeper expression is cut into parameters, to stay well within any reader's limit on nesting.
_DEEPEST = 20


class ModelData(NamedTuple):
    parameter_definitions: list[str]
    event_bodies: list[str]
    """The XML of each component's expression, in the structure's order."""


def model_data(model: System, with_deviates: bool) -> ModelData:
    """The data of a model whose numbers are on the host."""
    sources = _uncertain_sources(model) if with_deviates else {}
    events = _event_expressions(model, sources)
    parameters = {
        name: sources.get(("parameter", name), _number(value))
        for name, value in model.parameters.items()
    }
    return _as_xml(parameters, events)


def _number(value: SupportsFloat) -> Expression:
    return Expression(NUMBER, value=float(value))


def _uncertain_sources(model: System) -> dict[Target, Expression]:
    """The expression that the model's file had for each uncertain number."""
    deviates = deviates_of(model)
    if deviates is None:
        return {}
    expressions = deviates.code.expressions(lambda j: _number(deviates.numbers[j]))
    return dict(zip(deviates.targets, expressions, strict=True))


def _event_expressions(model: System, sources: dict[Target, Expression]) -> list[Expression]:
    """Each component's probability of failure, in the structure's order."""

    def numbers_of(group: int, values: Float[np.ndarray, " numbers"]) -> list[Expression]:
        return [sources.get(("group", group, j), _number(x)) for j, x in enumerate(values)]

    names = model.structure.names
    by_position: dict[int, Expression] = {}
    for group, (positions, data) in enumerate(groups_of(model.components)):
        if isinstance(data, Formulas):
            expressions = data.code.expressions(numbers_of(group, data.numbers).__getitem__)
        elif isinstance(data, np.ndarray):
            expressions = numbers_of(group, data)
        elif isinstance(data, Exponential):
            rates = numbers_of(group, data.rate)
            expressions = [Expression("exponential", (rate, Expression(TIME))) for rate in rates]
        elif isinstance(data, restored.Restored):
            given = restored.numbers_of(data)
            columns = {name: list(map(_number, values)) for name, values in given.items()}
            columns["rate"] = numbers_of(group, np.asarray(given["rate"]))
            rows = (
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            )
            expressions = [restored.unavailability(type(data), row) for row in rows]
        else:
            expressions = [_of_lifetime(model.components[names[i]], names[i]) for i in positions]
        by_position.update(zip(positions, expressions, strict=True))
    return [by_position[position] for position in range(len(names))]


def _of_lifetime(law: Distribution, name: Hashable) -> Expression:
    """The distribution function of a component's lifetime, at the mission time."""
    start = 0.0
    if isinstance(law, Shifted):
        start = law.by
        law = law.law
    time = Expression(TIME)
    if isinstance(law, Exponential) and start == 0:
        return Expression("exponential", (_number(law.rate), time))
    # Only the format's Weibull law can start late. With a shape of 1 it is exponential.
    if isinstance(law, Exponential) and start >= 0:
        return Expression("Weibull", (_number(1 / law.rate), _number(1), _number(start), time))
    if isinstance(law, Weibull) and start >= 0:
        return Expression("Weibull", (_number(law.scale), _number(law.shape), _number(start), time))
    raise ModelError(
        f"Open-PSA has no form for the {type(law).__name__} lifetime of {name!r}. To write the"
        " probabilities at one time, give System(model.structure, model.probabilities())."
    )


def _as_xml(parameters: dict[str, Expression], events: list[Expression]) -> ModelData:
    """Write out a graph of expressions, as XML's trees.

    An operation with several uses becomes a parameter. If it were written out at each use, one
    deviate within it would turn into several independent ones.
    """
    identifiers = markup.Identifiers()
    parameter_identifiers = {name: identifiers.new(name) for name in parameters}
    roots = [*parameters.values(), *events]
    nodes = list(walk(roots))
    uses = Counter(roots)
    uses.update(arg for node in nodes for arg in node.args)

    lines = []
    text: dict[Expression, str] = {}
    depth: dict[Expression, int] = {}
    for node in nodes:
        text[node] = _element(node, [text[arg] for arg in node.args], parameter_identifiers)
        depth[node] = max((depth[arg] + 1 for arg in node.args), default=0)
        if node.args and (uses[node] > 1 or depth[node] > _DEEPEST):
            identifier = identifiers.new("shared")
            lines.append(markup.definition(PARAMETER, identifier, text[node]))
            text[node] = markup.reference(PARAMETER, identifier)
            depth[node] = 0
    for name, node in parameters.items():
        identifier = parameter_identifiers[name]
        lines.append(markup.definition(PARAMETER, identifier, text[node], name=str(name)))
    return ModelData(lines, [text[event] for event in events])


def _element(node: Expression, args: list[str], parameter_identifiers: dict[str, str]) -> str:
    """The XML of one node, given that of its arguments."""
    if node.op == NUMBER:
        return f'<float value="{node.value!r}"/>'
    if node.op == PARAMETER:
        return markup.reference(PARAMETER, parameter_identifiers[node.value])
    if node.op == TIME:
        return "<system-mission-time/>"
    if node.op == "histogram":
        bins = zip(args[1::2], args[2::2], strict=True)
        args = [args[0], *(f"<bin>{edge}{weight}</bin>" for edge, weight in bins)]
    tag = "periodic-test" if node.op in PERIODIC_TESTS.values() else node.op
    return f"<{tag}>{''.join(args)}</{tag}>"
