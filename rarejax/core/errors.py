"""The error that users' mistakes raise, and helpers for wording it."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class ModelError(ValueError):
    """A mistake in a model, a file or an option. The message gives the cause, then the cure."""


class UnknownName(ModelError, KeyError):
    """A failed look-up by name. It is a `KeyError` too, so that `in` and `.get` work on mappings."""

    __str__ = ValueError.__str__


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of `known`, or nothing if none is near."""
    folded = {str(choice).casefold(): str(choice) for choice in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else ""


def unknown(kind: str, name: object, known: Iterable[object]) -> UnknownName:
    """The error for a `name` that is not among `known`, suggesting the nearest."""
    choices = [str(choice) for choice in known]
    otherwise = f"Choose from {listing(choices)}." if choices else "There are none to choose from."
    return UnknownName(f"Unknown {kind} {name!r}. {suggestion(name, choices) or otherwise}")


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quoted names, cut short when there are many."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def as_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer. Whole floats such as `1e6` are accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise ModelError(
            f"{name} must be a whole number of at least {least} (static under jit), not {value!r}."
        )
    return int(value)  # type: ignore[call-overload]


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    """`value`, if it is one of `choices`."""
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value
