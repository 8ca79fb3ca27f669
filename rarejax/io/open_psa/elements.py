"""The rules that Open-PSA elements have in common, and their literal values."""

import math
import re
from collections.abc import Collection, Iterator

from rarejax.core.errors import ModelError
from rarejax.io.place import Place
from rarejax.io.xml import Element

# What the format has no place for, `write` keeps in attributes that other tools pass over.
NAME_ATTRIBUTE = "rarejax-name"
TIME_ATTRIBUTE = "rarejax-mission-time"

BOOLEAN_TAGS = ("bool", "constant")
LITERAL_TAGS = ("float", "int", "pi", *BOOLEAN_TAGS)

# Python's `float` would also take "nan", "inf" and "1_000".
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Unsupported(ModelError):
    """A construct that cannot be worked out. It does no harm in data that nothing needs."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(f"{place}: {cause}")
        self.place = place
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[Place, str]]:
        return Unsupported, (self.place, self.cause)


def content(element: Element) -> list[Element]:
    """The children that bear on the answer, which are all but labels and attributes."""
    if element.text:
        raise element.place.error(
            f"<{element.tag}> cannot hold the text {element.text.strip()[:40]!r}."
        )
    return [child for child in element.children if child.tag not in ("label", "attributes")]


def only_child(element: Element, what: str) -> Element:
    """The element's one child, which the error calls `what`."""
    children = content(element)
    if len(children) != 1:
        raise element.place.error(
            f"<{element.tag}> must hold exactly one {what}, not {len(children)}."
        )
    return children[0]


def descendants(element: Element, tags: Collection[str]) -> Iterator[Element]:
    """The elements with these tags inside `element`, in the order written."""
    stack = content(element)[::-1]
    while stack:
        current = stack.pop()
        if current.tag in tags:
            yield current
        stack += content(current)[::-1]


def attribute(element: Element, name: str) -> Element | None:
    """The entry of this name among the element's <attributes>."""
    for attributes in element.children_tagged("attributes"):
        for entry in attributes.children:
            if entry.attributes.get("name") == name:
                return entry
    return None


def label_of(element: Element) -> str:
    """The text of the element's <label> on one line, or nothing."""
    return " ".join(
        word for label in element.children_tagged("label") for word in label.text.split()
    )


def unsupported(element: Element, where: str) -> Unsupported:
    return Unsupported(element.place, f"<{element.tag}> is not supported {where}.")


def boolean(element: Element) -> bool:
    """The value of a <bool> or a <constant>."""
    text = element["value"].lower()
    if text not in ("true", "false", "1", "0"):
        raise element.place.error(
            f"<{element.tag}> must be 'true' or 'false', not {element['value']!r}."
        )
    return text in ("true", "1")


def literal_number(element: Element) -> float:
    """The value of a literal, with 1 for true and 0 for false."""
    if element.tag == "pi":
        return math.pi
    if element.tag in BOOLEAN_TAGS:
        return float(boolean(element))
    return decimal(element, "value")


def decimal(element: Element, attribute: str) -> float:
    """The number in an attribute."""
    text = element[attribute]
    if not _DECIMAL.fullmatch(text):
        raise element.place.error(f"{text!r} is not a number. Write it like 0.001 or 1e-3.")
    return float(text)
