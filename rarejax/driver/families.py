"""The registered model families, and finding the one that a request means."""

import importlib
from typing import Any

from rarejax.core.errors import ModelError, listing, unknown
from rarejax.core.estimator import check_options, option_names
from rarejax.core.registry import AUTOMATIC, Family, Options

# The packages that serve each kind of model. Each has a `methods.FAMILY`, imported when it is first
# needed.
_PACKAGES = {
    "System": ("system", "lifetime", "safety"),
    "EventTree": ("event_tree",),
    "Repairable": ("repairable",),
    "Degradation": ("degradation",),
    "LimitState": ("limit_state",),
    "DynamicTree": ("dynamic",),
    "Process": ("process",),
}


def _families(kind: str) -> list[Family]:
    return [
        importlib.import_module(f"rarejax.{package}.methods").FAMILY
        for package in _PACKAGES.get(kind, ())
    ]


def all_families() -> list[Family]:
    return [family for kind in _PACKAGES for family in _families(kind)]


def is_of_kind(model: Any, kind: str) -> bool:
    """`isinstance` by the name of a model's class, which spares importing its family."""
    return any(base.__name__ == kind for base in type(model).__mro__)


def resolve(model: Any, measure: str | None, method: str, options: Options) -> tuple[Family, str]:
    """The family and measure of a request, once its names have been checked."""
    # A user's subclass of a model is served by the families of its base.
    classes = [kind.__name__ for kind in type(model).__mro__]
    families = [family for kind in classes for family in _families(kind)]
    families = [family for family in families if isinstance(model, family.model)]
    if not families:
        raise ModelError(
            f"The model must be one of {listing(_PACKAGES)}, not {type(model).__name__}."
        )
    kind = type(model).__name__
    measures = dict.fromkeys(name for family in families for name in family.measures)
    if measure is not None and measure not in measures:
        raise unknown(f"measure of a {kind}:", measure, measures)
    methods = [*AUTOMATIC, *(m.name for family in families for m in family.methods)]
    if method not in methods:
        raise unknown(f"method for a {kind}:", method, dict.fromkeys(methods))

    offering = [family for family in families if measure is None or measure in family.measures]
    able = [family for family in offering if method in AUTOMATIC or method in family]
    if not able:
        others = listing(m.name for family in offering for m in family.methods)
        raise ModelError(
            f"Method {method!r} does not give the measure {measure!r}. Choose from {others}."
        )

    # Where several families could serve, an option that only one of them knows decides.
    claiming = [family for family in able if any(name in options for name in family.claims)]
    family = (claiming or able)[0]
    candidates = family.methods if method in AUTOMATIC else [family[method]]
    known: list[str] = []
    for candidate in candidates:
        known += [*option_names(candidate.estimator), *candidate.driver_options]
    check_options(f"method {method!r}", options, dict.fromkeys(known))

    if measure is None:
        measure = family.default(model) if family.default else family.measures[0]
    return family, measure
