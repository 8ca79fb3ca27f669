"""The expressions of a tree's basic events, as the components of a `System`.

An expression that amounts to a plain probability, or to an exponential or Weibull lifetime, becomes
just that, so that the model is the same as one built in Python. The rest form one group of
`Formulas`.
"""

from collections.abc import Sequence

import numpy as np

from rarejax.dist import Exponential, Weibull
from rarejax.io.entries import Entry, ProbabilityOrLaw
from rarejax.io.open_psa.values import Arithmetic, Value
from rarejax.structure.components import Components, Layout, by_kind, gather
from rarejax.structure.structure import Structure
from rarejax.system.model import System
from rarejax.system.open_psa_formulas.code import flatten
from rarejax.system.open_psa_formulas.deviates import Deviates, Target
from rarejax.system.open_psa_formulas.expression import NUMBER, TIME, Expression
from rarejax.system.open_psa_formulas.formulas import Formulas


def system_of(
    structure: Structure,
    data: Sequence[Value | Entry],
    arithmetic: Arithmetic,
    time: float,
) -> System:
    """The system whose components have these expressions, or the data that override them."""
    parameters, uncertain = parameters_of(arithmetic)
    components, of_components = components_of(structure, data, arithmetic)
    deviates = Deviates.of(uncertain | of_components)
    return System(structure, components, time, parameters=parameters, _deviates=deviates)


def parameters_of(arithmetic: Arithmetic) -> tuple[dict[str, np.float64], dict[Target, Expression]]:
    """The named parameters, and what was written for those that are uncertain."""
    named = arithmetic.parameters.items()
    uncertain: dict[Target, Expression] = {
        ("parameter", name): value.source for name, value in named if value.is_uncertain
    }
    return {name: np.float64(value.number) for name, value in named}, uncertain


def components_of(
    structure: Structure, data: Sequence[Value | Entry], arithmetic: Arithmetic, kind: str = "group"
) -> tuple[Components, dict[Target, Expression]]:
    """The components, and what was written for their uncertain numbers, as targets of a `kind`."""
    plain: dict[int, ProbabilityOrLaw] = {}
    formulas: dict[int, Expression] = {}
    for position, item in enumerate(data):
        if isinstance(item, Entry):
            assert item.failure is not None
            plain[position] = item.failure
            continue
        simplified = _as_probability_or_law(item)
        if simplified is None:
            formulas[position] = item.point
        else:
            plain[position] = simplified
    if not data:
        return gather(structure, {}), {}
    members, groups = by_kind(structure, plain)

    # An uncertain number may be a plain probability, or part of a formula.
    uncertain: dict[Target, Expression] = {}
    for group, positions in enumerate(members):
        for j, position in enumerate(positions):
            item = data[position]
            if isinstance(item, Value) and item.is_uncertain:
                uncertain[kind, group, j] = item.source
            elif isinstance(item, Entry) and item.uncertainty is not None:
                uncertain[kind, group, j] = item.uncertainty
    if formulas:
        code, numbers = flatten(list(formulas.values()))
        for j, number in enumerate(numbers):
            if number in arithmetic.sources:
                uncertain[kind, len(groups), j] = arithmetic.sources[number]
        members.append(tuple(formulas))
        groups.append(Formulas(np.array([number.value for number in numbers], np.float64), code))

    layout = Layout(structure, order=tuple(range(len(data))), members=tuple(members))
    return Components(layout, groups), uncertain


def _as_probability_or_law(value: Value) -> ProbabilityOrLaw | None:
    """The probability or the lifetime that `value` amounts to, if it is that simple."""
    if value.is_constant:
        return value.number
    point = value.point
    if value.is_uncertain or point.op not in ("exponential", "Weibull"):
        return None
    *parameters, time = point.args
    if time.op != TIME or any(parameter.op != NUMBER for parameter in parameters):
        return None
    numbers = [parameter.value for parameter in parameters]
    if point.op == "exponential":
        (rate,) = numbers
        return Exponential(rate) if rate > 0 else None
    scale, shape, start = numbers
    return Weibull(shape, scale) if start == 0 else None
