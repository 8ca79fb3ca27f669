"""Common-cause groups, expanded into one independent event for each subset of their members."""

import itertools
import math

from rarejax.io import limits
from rarejax.io.open_psa.definitions import Definition, content, unsupported
from rarejax.io.open_psa.expressions import Expressions, Value
from rarejax.io.xml import Element
from rarejax.system.open_psa_formulas.formulas import Fixed

_MODELS = ("beta-factor", "MGL", "alpha-factor", "phi-factor")


def expand(
    group: Definition, members: list[Definition], expressions: Expressions, so_far: int
) -> list[tuple[tuple[Definition, ...], Value]]:
    """Each subset that can fail together, with its probability."""
    element = group.element
    n = len(members)
    if (model := element["model"]) not in _MODELS:
        raise element.place.error(
            f"The common-cause model {model!r} is not supported. Use {', '.join(_MODELS)}."
        )
    parts = [
        part
        for child in content(element)
        for part in (content(child) if child.tag == "factors" else [child])
    ]
    for part in parts:
        if part.tag not in ("members", "distribution", "factor"):
            raise unsupported(part, "in a common-cause group")
    totals = [part for part in parts if part.tag == "distribution"]
    if len(totals) != 1:
        raise element.place.error(
            f"The common-cause group {group.name!r} needs one <distribution>."
        )

    def read(part: Element, name: str) -> Value:
        value = expressions.inside(part, group.scope)
        if not 0 <= value.number <= 1:
            raise part.place.error(
                f"The <{part.tag}> of {group.name!r} is {value.number:g}, outside [0, 1]."
            )
        return expressions.named(f"{group.name}.{name}", value)

    total = read(totals[0], "total")
    levels = _levels(group, model, n, [part for part in parts if part.tag == "factor"])
    factors = {level: read(part, f"factor{level}") for level, part in levels.items()}
    if model == "phi-factor" and abs(sum(f.number for f in factors.values()) - 1) > 1e-4:
        raise element.place.error(f"The phi factors of {group.name!r} must sum to 1.")
    if model == "alpha-factor" and not any(f.number for f in factors.values()):
        raise element.place.error(f"The alpha factors of {group.name!r} are all 0.")
    shares = _shares(model, n, factors, expressions)
    if so_far + sum(math.comb(n, k) for k in shares) > limits.COMMON_CAUSE_EVENTS:
        raise element.place.error(
            f"{group.name!r} expands past the limit of {limits.COMMON_CAUSE_EVENTS:,} common-cause"
            " events. "
            "Use fewer members or levels, or the beta-factor model."
        )
    probabilities = {k: expressions.apply("mul", share, total) for k, share in shares.items()}
    return [
        (subset, p)
        for k, p in probabilities.items()
        for subset in itertools.combinations(members, k)
    ]


def _levels(group: Definition, model: str, n: int, factors: list[Element]) -> dict[int, Element]:
    first = 1 if model in ("alpha-factor", "phi-factor") else 2
    levels: dict[int, Element] = {}
    for factor in factors:
        text = factor.attributes.get("level", str(max(levels, default=first - 1) + 1)).strip()
        level = int(text) if text.isdecimal() and len(text) < 9 else 0
        if not first <= level <= n or level in levels:
            raise factor.place.error(
                f"The level {text!r} is repeated, or is not from {first} to {n}."
            )
        levels[level] = factor
    if model == "beta-factor" and len(levels) == 1 and levels.keys() <= {2, n}:
        return {n: factors[0]}
    if (
        model == "beta-factor"
        or not levels
        or sorted(levels) != list(range(first, first + len(levels)))
    ):
        wanted = (
            f"one <factor>, of level {n}"
            if model == "beta-factor"
            else f"a <factor> for each level from {first} up"
        )
        raise group.element.place.error(f"The {model} group {group.name!r} needs {wanted}.")
    return dict(sorted(levels.items()))


def _shares(
    model: str, n: int, factors: dict[int, Value], expressions: Expressions
) -> dict[int, Value]:
    """For each size of subset, the probability of one such event divided by a member's total."""
    apply = expressions.apply
    if model == "phi-factor":
        return factors
    if model == "beta-factor":
        return {1: apply("sub", 1, factors[n]), n: factors[n]}
    if model == "alpha-factor":
        weighted = {k: apply("mul", k, alpha) for k, alpha in factors.items()}
        total = expressions.fold("add", list(weighted.values()))
        shares = {k: apply("div", value, total) for k, value in weighted.items()}
    else:
        shares = {}
        reached = expressions.constant(Fixed(1))
        for k, rho in factors.items():
            shares[k - 1] = apply("mul", reached, apply("sub", 1, rho))
            reached = apply("mul", reached, rho)
        shares[max(factors)] = reached
    return {
        k: apply("div", share, min(math.comb(n - 1, k - 1), 1e300)) for k, share in shares.items()
    }
