"""The identifiers and the XML of the definitions in a written file."""

import re
from collections import Counter
from collections.abc import Hashable
from urllib.parse import quote
from xml.sax.saxutils import escape

from rarejax.io.open_psa.elements import NAME_ATTRIBUTE

_IDENTIFIER = re.compile(r"[^\W\d]\w*(-\w+)*")


class Identifiers:
    """Gives out identifiers that the format allows, and that differ in more than letter case."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._last_suffix = Counter[str]()

    def new(self, name: Hashable) -> str:
        """An unused identifier that is as near to `name` as can be."""
        stem = str(name)
        if not _IDENTIFIER.fullmatch(stem):
            stem = "_" + re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
        identifier = stem
        while identifier.casefold() in self._taken:
            self._last_suffix[stem] += 1
            identifier = f"{stem}_{self._last_suffix[stem]}"
        self._taken.add(identifier.casefold())
        return identifier


def definition(kind: str, identifier: str, body: str, name: str | None = None) -> str:
    """The line that defines `identifier`.

    If the model has another `name` for it, that goes in a label for people and in an attribute for
    `rarejax.read`.
    """
    notes = ""
    if name is not None and name != identifier:
        printable = "".join(char if char.isprintable() else " " for char in name)
        label = escape(printable.strip() or identifier)
        notes = f"<label>{label}</label>" + attribute(NAME_ATTRIBUTE, quote(name, errors="replace"))
    return f'    <define-{kind} name="{identifier}">{notes}{body}</define-{kind}>'


def reference(kind: str, identifier: str) -> str:
    return f'<{kind} name="{identifier}"/>'


def attribute(name: str, value: str) -> str:
    return f'<attributes><attribute name="{name}" value="{value}"/></attributes>'
