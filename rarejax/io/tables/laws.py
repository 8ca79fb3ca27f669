"""Making the law of a lifetime or a repair time from the name and the numbers in a row.

The errors here give only the cause. `data_columns` adds the place.
"""

import functools
import inspect
import math
import re
from collections.abc import Callable, Collection
from typing import Any

from rarejax import dist
from rarejax.core.errors import ModelError, listing, unknown
from rarejax.io.entries import ProbabilityOrLaw
from rarejax.io.tables.sheets import Cell

Parameters = dict[str, float]
"""A row's numbers by field, such as `{"shape": 2.0, "scale": 100.0}`."""

_LAWS: dict[str, Any] = {
    "constant": dist.Constant,
    "erlang": dist.Erlang,
    "exponential": dist.Exponential,
    "frechet": dist.Frechet,
    "gamma": dist.Gamma,
    "gumbel": dist.Gumbel,
    "lognormal": dist.LogNormal,
    "lomax": dist.Lomax,
    "normal": dist.Normal,
    "pareto": dist.Pareto,
    "uniform": dist.Uniform,
    "weibull": dist.Weibull,
}
_LAW_ALIASES = {
    "exp": "exponential",
    "expon": "exponential",
    "lognorm": "lognormal",
    "logn": "lognormal",
    "ln": "lognormal",
    "l": "lognormal",
    "gaussian": "normal",
}
_PARAMETER_ALIASES = {"weibull": {"beta": "shape"}, "normal": {"mu": "mean", "sigma": "std"}}
_CALL = re.compile(r"(?P<name>[^()]+)\((?P<arguments>.*)\)")
# A rate and a mean time may both be given, and rounded, if their product is this near to 1.
_RATE_AND_MEAN_TOLERANCE = 0.01


def read_law_cell(cell: Cell) -> tuple[str, dict[str, Cell]]:
    """The name in a cell, and by field the arguments of one like `Weibull(2, 9)`."""
    call = _CALL.fullmatch(cell.text)
    written = call["name"] if call else cell.text
    name = re.sub(r"[\W_]", "", written.casefold().replace("é", "e"))
    name = _LAW_ALIASES.get(name, name)
    if not call:
        return name, {}
    check_is_known(name, cell.text)

    # Semicolons between the arguments leave commas free to be part of the numbers.
    separator = ";" if ";" in call["arguments"] else ","
    positional = _parameter_names(_LAWS[name])
    arguments = {}
    for index, argument in enumerate(call["arguments"].split(separator)):
        keyword, _, text = argument.rpartition("=")
        keyword = keyword.strip().casefold()
        if not keyword and index < len(positional):
            keyword = positional[index]
        if not keyword or keyword in arguments:
            raise ModelError(f"{cell.text!r} has too many arguments, or one that is given twice.")
        arguments[keyword] = Cell(text.strip(), cell.place)
    return name, arguments


def check_is_known(name: str, written: str) -> None:
    if name not in _LAWS:
        raise unknown("law", written, _LAWS)


def own_field(name: str | None, field: str) -> str:
    """What a law calls a field. The beta of a Weibull law is its shape."""
    return _PARAMETER_ALIASES.get(name or "", {}).get(field, field)


def is_complete(name: str | None, fields: Collection[str]) -> bool:
    """Whether the fields are just those of a law of this name, or with none an exponential law."""
    if name in (None, "exponential") and fields and set(fields) <= {"rate", "mean"}:
        return True
    return name in _LAWS and any(set(fields) == set(each) for each in _constructors(name))


def law(name: str | None, parameters: Parameters, *, is_repair: bool) -> ProbabilityOrLaw:
    """The law of this name. With no name, an exponential law."""
    if name in (None, "exponential") and is_complete(name, parameters):
        rate = _rate(parameters)
        never_fails = rate == 0 and not is_repair
        return 0.0 if never_fails else dist.Exponential(rate)
    if name is not None:
        return _named_law(name, parameters)
    raise ModelError(
        f"The row has {listing(parameters)} but names no law. Add a 'law' column, with Weibull,"
        " say, or leave a column out with ignore=."
    )


def _rate(parameters: Parameters) -> float:
    """The rate of an exponential law that is given by its rate, its mean, or both."""
    if "mean" not in parameters:
        return parameters["rate"]
    mean = parameters["mean"]
    if mean <= 0:
        raise ModelError(f"A mean time must be positive, not {mean:g}.")
    rate = parameters.get("rate", 1 / mean)
    if abs(rate * mean - 1) > _RATE_AND_MEAN_TOLERANCE:
        raise ModelError(
            f"The rate {rate:g} and the mean time {mean:g} disagree. Leave one of them empty."
        )
    return rate


def _named_law(name: str, parameters: Parameters) -> dist.Distribution:
    constructors = _constructors(name)
    for fields, construct in constructors.items():
        if parameters.keys() == set(fields):
            return construct(**parameters)
    wanted = ", or ".join(" and ".join(fields) for fields in constructors)
    raise ModelError(
        f"The {name} law takes {wanted}, but the row has {listing(parameters) or 'nothing'}."
    )


@functools.cache
def _constructors(name: str) -> dict[tuple[str, ...], Callable[..., dist.Distribution]]:
    """The ways to make a law, by the fields that each needs: its parameters, or its moments."""
    law = _LAWS[name]
    constructors = {_parameter_names(law): law}
    if name == "erlang":
        constructors["stages", "mean"] = _erlang_with_mean
    elif name == "constant":
        constructors[("mean",)] = law.from_moments
    else:
        constructors["mean", "std"] = law.from_moments
    return constructors


def _erlang_with_mean(stages: Any, mean: float) -> dist.Distribution:
    # The law itself checks that the stages are whole, and refuses an infinite rate.
    return dist.Erlang(stages, stages / mean if mean else math.inf)


def _parameter_names(law: type) -> tuple[str, ...]:
    return tuple(inspect.signature(law).parameters)
