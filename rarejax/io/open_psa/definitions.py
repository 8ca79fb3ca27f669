"""What a model's files define, and how names are looked up."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from rarejax.core.errors import suggestion
from rarejax.io.xml import Element

GATE = "gate"
BASIC = "basic-event"
HOUSE = "house-event"
PARAMETER = "parameter"
GROUP = "CCF-group"
EVENTS = (GATE, BASIC, HOUSE)
_KINDS = {f"define-{kind}": kind for kind in (*EVENTS, PARAMETER, GROUP)}
_CONTAINERS = ("define-fault-tree", "define-component")
# What the format has no place for, `write` keeps in attributes that other tools pass over.
NAME_ATTRIBUTE = "rarejax-name"
TIME_ATTRIBUTE = "rarejax-mission-time"


@dataclass(eq=False, slots=True)
class Definition:
    kind: str
    name: str
    """Its own name if it is public, else its dotted path."""
    scope: str
    element: Element
    group: "Definition | None" = None
    """The common-cause group that defines this basic event."""


def content(element: Element) -> list[Element]:
    """The children that bear on the answer."""
    if element.text:
        raise element.place.error(
            f"<{element.tag}> cannot hold the text {element.text.strip()[:40]!r}."
        )
    return [child for child in element.children if child.tag not in ("label", "attributes")]


def attribute(element: Element, name: str) -> Element | None:
    """The entry of this name in the element's <attributes>."""
    entries = (
        entry for child in element.children if child.tag == "attributes" for entry in child.children
    )
    return next((entry for entry in entries if entry.attributes.get("name") == name), None)


def only_child(element: Element, what: str) -> Element:
    children = content(element)
    if len(children) != 1:
        raise element.place.error(
            f"<{element.tag}> must hold exactly one {what}, not {len(children)}."
        )
    return children[0]


def unsupported(element: Element, where: str) -> Exception:
    return element.place.error(f"<{element.tag}> is not supported {where}.")


class Definitions:
    def __init__(self, roots: Iterable[Element]) -> None:
        self.all: list[Definition] = []
        self._public: dict[tuple[str, str], Definition] = {}
        self._paths: dict[tuple[str, str], Definition] = {}
        self._shown: dict[tuple[str, str], Definition] = {}
        self._containers: dict[str, Element] = {}
        for root in roots:
            if root.tag != "opsa-mef":
                raise root.place.error(
                    f"An Open-PSA file starts with <opsa-mef>, not <{root.tag}>."
                )
            self._collect(root, "", public=True)

    def of_kind(self, kind: str) -> list[Definition]:
        return [definition for definition in self.all if definition.kind == kind]

    def _collect(self, container: Element, scope: str, public: bool) -> None:
        for element in content(container):
            role = element.attributes.get("role", "public" if public else "private").strip()
            if role not in ("public", "private"):
                raise element.place.error(f"The role must be 'public' or 'private', not {role!r}.")
            if element.tag in ("model-data", "opsa-mef"):
                self._collect(element, scope, public)
            elif element.tag in _CONTAINERS:
                path = _joined(scope, element["name"])
                if (first := self._containers.setdefault(path, element)) is not element:
                    raise element.place.error(
                        f"{path!r} is defined twice. It was first defined at {first.place}."
                    )
                self._collect(element, path, role == "public")
            elif element.tag in _KINDS:
                definition = self.add(_KINDS[element.tag], element, scope, role == "public")
                if definition.kind == GROUP:
                    for member in members_of(element):
                        self.add(BASIC, member, scope, role == "public").group = definition
            else:
                raise unsupported(element, "here. Only fault trees and their data can be read")

    def add(self, kind: str, element: Element, scope: str, public: bool) -> Definition:
        name = element["name"]
        path = _joined(scope, name)
        definition = Definition(kind, name if public else path, scope, element)
        keys = [(self._paths, path), (self._public, definition.name)]
        if (original := attribute(element, NAME_ATTRIBUTE)) is not None:
            definition.name = unquote(original.attributes.get("value", ""))
        for table, key in (*keys, (self._shown, definition.name)):
            if (first := table.setdefault((_space(kind), key), definition)) is not definition:
                raise element.place.error(
                    f"{name!r} is defined twice. It was first defined at {first.element.place}."
                )
        self.all.append(definition)
        return definition

    def find(self, kind: str, name: str, scope: str) -> Definition | None:
        """In the same container, then among public names, then as a dotted path. `kind` may be
        `"event"`.
        """
        space = _space(kind)
        found = (
            self._paths.get((space, _joined(scope, name))),
            self._public.get((space, name)),
            self._paths.get((space, name)),
            self._shown.get((space, name)),
        )
        return next((d for d in found if d is not None and kind in ("event", d.kind)), None)

    def resolve(self, reference: Element, scope: str) -> Definition:
        kind = reference_kind(reference)
        name = reference["name"]
        if (found := self.find(kind, name, scope)) is not None:
            return found
        if kind in EVENTS and (other := self.find("event", name, scope)) is not None:
            raise reference.place.error(
                f"{name!r} is used as a {kind} but defined as a {other.kind}."
            )
        known = (d.name for d in self.all if _space(d.kind) == _space(kind))
        raise reference.place.error(
            f"The {kind} {name!r} is undefined. {suggestion(name, known)}".strip()
        )


def reference_kind(reference: Element) -> str:
    return reference.attributes.get("type", "event") if reference.tag == "event" else reference.tag


def members_of(group: Element) -> list[Element]:
    members = [
        member for child in content(group) if child.tag == "members" for member in content(child)
    ]
    for member in members:
        if member.tag not in (BASIC, "event"):
            raise unsupported(member, "as a member of a common-cause group")
    if len(members) < 2:
        raise group.place.error(
            f"The common-cause group {group['name']!r} needs at least two <members>."
        )
    return members


def in_dependency_order(
    starts: Iterable[Definition], uses: Callable[[Definition], list[Definition]]
) -> Iterator[Definition]:
    """Each definition that `starts` depend on, after those it uses. A cycle is an error."""
    done: set[Definition] = set()
    for start in starts:
        path = {} if start in done else {start: iter(uses(start))}
        while path:
            current = next(reversed(path))
            if (used := next(path[current], None)) is None:
                del path[current]
                done.add(current)
                yield current
            elif used in path:
                cycle = [d.name for d in list(path)[list(path).index(used) :]] + [used.name]
                shown = cycle if len(cycle) <= 12 else [*cycle[:6], "...", *cycle[-5:]]
                raise current.element.place.error(
                    f"The definitions form a cycle: {' -> '.join(shown)}."
                )
            elif used not in done:
                path[used] = iter(uses(used))


def descendants(element: Element, tags: Iterable[str]) -> Iterator[Element]:
    """The elements with these tags inside `element`, in the order written."""
    stack = content(element)[::-1]
    while stack:
        if (element := stack.pop()).tag in tags:
            yield element
        stack += content(element)[::-1]


def _space(kind: str) -> str:
    return "event" if kind in EVENTS else kind


def _joined(scope: str, name: str) -> str:
    return f"{scope}.{name}" if scope else name
