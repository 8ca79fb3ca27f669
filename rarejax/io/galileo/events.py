"""The keys of a basic event, such as `lambda=1e-3 dorm=0` or FIG's `fail~exponential(1e-3)`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rarejax.core.errors import ModelError, unknown
from rarejax.dist import Distribution, Exponential, LogNormal, Uniform, Weibull
from rarejax.io.galileo.syntax import Statement, Word, missing_semicolon, number

_NUMBER_KEYS = (
    *("lambda", "dorm", "prob", "phases", "interval", "repair", "res"),
    *("rate", "shape", "mean", "stddev", "cov", "repl"),
)
_LAW_KEYS = ("fail", "repair", "dorm")
# The other laws of FIG are not read, since tools differ in the order and meaning of their numbers.
_LAWS = {"exponential": (Exponential, 1), "uniform": (Uniform, 2)}
_REFUSED_KEYS = {
    "aph": "a phase-type law in another file. Use phases=, or give a law in components=",
    "prio": "a priority that has no agreed meaning. List the events of an ru_p in their order",
}


class EventData(NamedTuple):
    """What a statement says of an event.

    Attributes:
        arguments: Those of `BasicEvent`, but for its threshold.
        interval: The phases of wear that an inspection notices, or 0 if it notices none.
        susceptibility: If the event has both a life and `prob`, the chance that the end of that
            life fails it.
    """

    arguments: dict[str, Any]
    interval: int
    susceptibility: float | None


def is_event(statement: Statement) -> bool:
    has_key = len(statement) > 2 and statement[2].keyword in ("=", "~")
    return has_key and statement[1].keyword not in ("pdep", "rdep")


def read(statement: Statement, parameters: Mapping[str, float]) -> EventData:
    name = statement[0]
    keys = _keys(statement, parameters)
    try:
        return _event(name, keys)
    except ModelError as error:
        raise name.place.error(f"For {name!r}: {error}") from None


def _keys(statement: Statement, parameters: Mapping[str, float]) -> dict[str, Any]:
    """A number for each `key=`, and a law for each `key~`."""
    keys: dict[str, Any] = {}
    rest = statement[1:]
    while rest:
        key = rest[0]
        if key.keyword == ",":
            raise key.place.error(
                "A comma is out of place. Write decimals with a point, as in 0.5."
            )
        if len(rest) < 3 or rest[1].keyword not in ("=", "~"):
            raise key.place.error(
                f"Expected key=value, and found {key!r}.{missing_semicolon(statement, key)}"
            )
        if key.keyword in _REFUSED_KEYS:
            raise key.place.error(f"{key!r} is {_REFUSED_KEYS[key.keyword]}.")
        known = _NUMBER_KEYS if rest[1].keyword == "=" else _LAW_KEYS
        if key.keyword not in known:
            raise key.place.error(unknown("key", key.text, known))
        if key.keyword in keys:
            raise key.place.error(f"{key!r} is given twice for {statement[0]!r}.")
        if rest[1].keyword == "=":
            keys[key.keyword] = number(rest[2], key.text, parameters)
            rest = rest[3:]
        else:
            keys[key.keyword], rest = _law(rest[2:], parameters)
    return keys


def _law(words: Statement, parameters: Mapping[str, float]) -> tuple[Distribution, Statement]:
    """The law that the words begin with, and the words after it."""
    name = words[0]
    if name.keyword not in _LAWS:
        raise name.place.error(
            f"The law {name!r} is not read, since tools differ in the meaning of its numbers."
            " Only exponential(rate) and uniform(low, high) are. Give others in components=."
        )
    kind, count = _LAWS[name.keyword]
    end = 2 * count + 2
    if [word.keyword for word in words[1:end:2]] != ["(", *[","] * (count - 1), ")"]:
        raise name.place.error(f"{name!r} takes {count} number(s) in brackets.")
    try:
        values = [number(word, name.text, parameters) for word in words[2:end:2]]
        return kind(*values), words[end:]
    except ModelError as error:
        message = str(error).removeprefix(f"{name.place}: ")
        raise name.place.error(message) from None


def _event(name: Word, keys: dict[str, Any]) -> EventData:
    for key in ("cov", "repl"):
        if keys.get(key, 1) != 1:
            raise ModelError(
                f"{key}={keys[key]:g} has no agreed meaning, and only 1 is read."
                " Write out the events that it stands for."
            )
    for key in ("lambda", "repair", "dorm", "interval"):
        if isinstance(keys.get(key), float) and keys[key] < 0:
            raise ModelError(f"{key} must not be negative, and is {keys[key]:g}.")
    if not {"lambda", "prob", "rate", "shape", "mean", "stddev", "fail"} & keys.keys():
        raise ModelError("Nothing says how it fails. Give lambda=, or lambda=0 if it never does.")

    life = _life(name, keys)
    repair = keys.get("repair")
    arguments: dict[str, Any] = {
        "life": life,
        "dormancy": _dormancy(keys.get("dorm"), life),
        "phases": 1 if life is None else keys.get("phases", 1),
        "repair": Exponential(repair) if isinstance(repair, float) and repair else repair or None,
    }
    interval = keys.get("interval", 0)
    if interval % 1 or interval > keys.get("phases", 1):
        raise ModelError(
            f"interval is a number of phases, not a time, so it cannot be {interval:g}."
        )
    interval = int(min(interval, arguments["phases"]))
    if life is None or "prob" not in keys:
        return EventData({**arguments, "probability": keys.get("prob")}, interval, None)

    if arguments["repair"] is not None:
        raise ModelError("prob beside a life and a repair has no agreed meaning.")
    name.place.warn(
        f"{name!r} has both a life and prob. As in DFTCalc, the end of its life fails it with that"
        " chance, and otherwise nothing does. Storm refuses this."
    )
    return EventData(arguments, interval, keys["prob"])


def _life(name: Word, keys: dict[str, Any]) -> Distribution | None:
    ways = [("lambda",), ("rate", "shape"), ("mean", "stddev"), ("fail",)]
    given = [way for way in ways if keys.keys() & way]
    if len(given) > 1:
        raise ModelError(f"{given[0][0]} and {given[1][0]} are two lives. Give one.")
    if given and not keys.keys() >= set(given[0]):
        raise ModelError(f"{' and '.join(given[0])} must be given together.")
    for key, usual in (("phases", 1), ("res", 0)):
        if keys.get(key, usual) != usual and "lambda" not in keys:
            raise ModelError(f"{key} has a meaning only beside lambda.")

    if "rate" in keys:
        return Weibull(shape=keys["shape"], scale=keys["rate"])
    if "mean" in keys:
        return LogNormal(keys["mean"], keys["stddev"])
    if "lambda" not in keys:
        return keys.get("fail")

    restored = keys.get("res", 0)
    if not 0 <= restored <= 1:
        raise ModelError(f"res must be between 0 and 1, not {restored:g}.")
    if restored and keys.get("phases", 1) != 1:
        raise ModelError("res beside phases has no agreed meaning.")
    if restored:
        name.place.warn(
            f"The rate of {name!r} is lambda (1 - res), as in DFTCalc. Storm ignores res."
        )
    rate = keys["lambda"] * (1 - restored)
    return Exponential(rate) if rate else None


def _dormancy(given: float | Distribution | None, life: Distribution | None) -> float | None:
    if not isinstance(given, Distribution):
        return given
    if isinstance(given, Exponential) and isinstance(life, Exponential):
        return float(given.rate / life.rate)
    raise ModelError(
        "A dormant law of its own has an agreed meaning only if it and the life are exponential."
        " Give dorm= as the pace at which the spare ages."
    )
