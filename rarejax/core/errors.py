"""The error that users' mistakes raise, and helpers for wording it."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """A mistake in a model, a file or an option. It is a `ValueError`.

    The message gives the cause, then the cure. A fault that shows only while an estimator runs is
    not raised, but is the `Status` of its result.

    Examples:
        >>> import rarejax as rj
        >>> try:
        ...     rj.System(rj.series("tank", "pump"), {"tank": 1e-6, "pmup": 1e-3})
        ... except rj.ModelError as error:
        ...     print(error)
        Unknown component 'pmup'. Did you mean 'pump'?
    """


class UnknownName(ModelError, KeyError):
    """A failed look-up by name. It is a `KeyError` too, so that `.get` works on mappings."""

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
