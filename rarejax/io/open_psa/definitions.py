"""What a model's files define, and how names are looked up.

Fault trees and components are containers, and may nest. The scope of a definition is the dotted
path of its container, such as `Plant.Pumps`. A public definition is known everywhere by its own
name, and a private one only within its container or by its whole path. Gates, basic events and
house events share one namespace. Parameters have another, and common-cause groups a third.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from rarejax.core.errors import ModelError, listing, suggestion
from rarejax.io.open_psa.elements import NAME_ATTRIBUTE, attribute, content, unsupported
from rarejax.io.open_psa.spelling import ALIGNMENT, EVENT_TREE_TAGS, ROOT, SUBSTITUTION
from rarejax.io.xml import Element

# Each kind of definition is also the tag of a reference to it.
GATE = "gate"
BASIC_EVENT = "basic-event"
HOUSE_EVENT = "house-event"
PARAMETER = "parameter"
CCF_GROUP = "CCF-group"
EVENT_KINDS = (GATE, BASIC_EVENT, HOUSE_EVENT)
ANY_EVENT = "event"
"""The tag of a reference that does not say which kind of event it means."""
EVENT_REFERENCES = (ANY_EVENT, *EVENT_KINDS)

_KINDS_BY_TAG = {f"define-{kind}": kind for kind in (*EVENT_KINDS, PARAMETER, CCF_GROUP)}
_CONTAINER_TAGS = ("define-fault-tree", "define-component")
# These only wrap definitions. The second is the root of an included file.
_WRAPPER_TAGS = ("model-data", ROOT)
_LONGEST_CYCLE_SHOWN = 12


@dataclass(eq=False, slots=True)
class Definition:
    """A gate, an event, a parameter or a common-cause group."""

    kind: str
    name: str
    """What the model calls it: its own name if it is public, and otherwise its dotted path."""
    scope: str
    element: Element
    group: "Definition | None" = None
    """For a basic event, the common-cause group that defines it."""


_Index = dict[tuple[str, str], Definition]
"""Definitions by their namespace and a name."""


class Definitions:
    """Everything that a model's files define.

    If a gate, an event or a parameter is defined twice, the format says to warn and keep the last.

    Attributes:
        event_trees: The elements that belong to event trees, which are set aside.
        alignments: Likewise.
        substitutions: Likewise, each with its scope.
    """

    def __init__(self, roots: Iterable[Element]) -> None:
        self.event_trees: list[Element] = []
        self.alignments: list[Element] = []
        self.substitutions: list[tuple[Element, str]] = []
        self._in_order: dict[Definition, None] = {}
        self._by_path: _Index = {}
        self._by_public_name: _Index = {}
        # This differs from the last for the names that `write` had to change.
        self._by_model_name: _Index = {}
        self._replaced: list[tuple[Definition, Definition]] = []
        for root in roots:
            if root.tag != ROOT:
                raise root.place.error(
                    f"An Open-PSA file starts with <opsa-mef>, not <{root.tag}>."
                )
            self._collect(root, scope="", public=True)
        self._warn_of_replaced()

    def _warn_of_replaced(self) -> None:
        if not self._replaced:
            return
        (first, last), *others = self._replaced
        likewise = f" Likewise {listing((each.name for each, _ in others), 5)}." if others else ""
        last.element.place.warn(
            f"{last.name!r} is defined twice. This definition replaces the one at"
            f" {first.element.place}.{likewise}"
        )

    def of_kind(self, kind: str) -> list[Definition]:
        """The definitions of one kind, in the order written."""
        return [definition for definition in self._in_order if definition.kind == kind]

    def _collect(self, container: Element, scope: str, public: bool) -> None:
        """Add all that a container holds. `public` is the role that its contents inherit."""
        for element in content(container):
            is_public = _is_public(element, by_default=public)
            if element.tag in _WRAPPER_TAGS:
                self._collect(element, scope, public)
            elif element.tag in _CONTAINER_TAGS:
                self._collect(element, _path(scope, element["name"]), is_public)
            elif element.tag in _KINDS_BY_TAG:
                definition = self.add(_KINDS_BY_TAG[element.tag], element, scope, is_public)
                if definition.kind == CCF_GROUP:
                    for member in _members(element):
                        self.add(BASIC_EVENT, member, scope, is_public, group=definition)
            elif element.tag in EVENT_TREE_TAGS:
                self.event_trees.append(element)
            elif element.tag == ALIGNMENT:
                self.alignments.append(element)
            elif element.tag == SUBSTITUTION:
                self.substitutions.append((element, scope))
            else:
                raise unsupported(element, "here")

    def add(
        self, kind: str, element: Element, scope: str, public: bool, group: Definition | None = None
    ) -> Definition:
        """Define what `element` names."""
        name = element["name"]
        path = _path(scope, name)
        public_name = name if public else path
        original = attribute(element, NAME_ATTRIBUTE)
        if original is None:
            model_name = public_name
        else:
            model_name = unquote(original.attributes.get("value", ""))

        definition = Definition(kind, model_name, scope, element, group)
        namespace = _namespace(kind)
        for index, key in (
            (self._by_path, path),
            (self._by_public_name, public_name),
            (self._by_model_name, model_name),
        ):
            first = index.get((namespace, key))
            if first is not None and first in self._in_order:
                self._replace(first, definition)
            index[namespace, key] = definition
        self._in_order[definition] = None
        return definition

    def _replace(self, first: Definition, last: Definition) -> None:
        # To drop a member of a common-cause group would change the others' probabilities too.
        is_in_group = first.kind == CCF_GROUP or first.group is not None or last.group is not None
        if first.kind != last.kind or first.name != last.name or is_in_group:
            raise _defined_twice(last.element["name"], last.element, first.element)
        del self._in_order[first]
        self._replaced.append((first, last))

    def find(self, kind: str, name: str, scope: str) -> Definition | None:
        """Look in the container `scope`, then among public names, then among dotted paths.

        `kind` may be `ANY_EVENT`.
        """
        namespace = _namespace(kind)
        candidates = (
            self._by_path.get((namespace, _path(scope, name))),
            self._by_public_name.get((namespace, name)),
            self._by_path.get((namespace, name)),
            self._by_model_name.get((namespace, name)),
        )
        for candidate in candidates:
            # A definition that has been replaced may still be known by its path.
            if candidate is not None and candidate not in self._in_order:
                candidate = self._by_model_name[namespace, candidate.name]
            if candidate is not None and kind in (ANY_EVENT, candidate.kind):
                return candidate
        return None

    def resolve(self, reference: Element, scope: str) -> Definition:
        """What a reference within the container `scope` refers to. It must be defined."""
        kind = reference_kind(reference)
        name = reference["name"]
        found = self.find(kind, name, scope)
        if found is not None:
            return found
        other = self.find(ANY_EVENT, name, scope) if kind in EVENT_KINDS else None
        if other is not None:
            raise reference.place.error(
                f"{name!r} is used as a {kind} but defined as a {other.kind}."
            )
        known = (each.name for each in self._in_order if _namespace(each.kind) == _namespace(kind))
        raise reference.place.error(
            f"The {kind} {name!r} is undefined. {suggestion(name, known)}".strip()
        )


def reference_kind(reference: Element) -> str:
    """The kind of definition that a reference asks for."""
    if reference.tag == ANY_EVENT:
        return reference.attributes.get("type", "").strip().lower() or ANY_EVENT
    return reference.tag


def in_dependency_order(
    starts: Iterable[Definition], uses: Callable[[Definition], list[Definition]]
) -> Iterator[Definition]:
    """Yield `starts` and all that they depend on, each after those it uses. A cycle is an error.

    The search is depth first. It keeps its own stack, since a chain of gates may be deeper than
    Python can recurse.
    """
    done: set[Definition] = set()
    for start in starts:
        if start in done:
            continue
        # The path from `start` to the current definition, with the uses that each has left.
        path = {start: iter(uses(start))}
        while path:
            current = next(reversed(path))
            used = next(path[current], None)
            if used is None:
                del path[current]
                done.add(current)
                yield current
            elif used in path:
                raise _cycle(list(path), used)
            elif used not in done:
                path[used] = iter(uses(used))


def _cycle(path: list[Definition], repeated: Definition) -> ModelError:
    cycle = [*path[path.index(repeated) :], repeated]
    names = [definition.name for definition in cycle]
    if len(names) > _LONGEST_CYCLE_SHOWN:
        names = [*names[:6], "...", *names[-5:]]
    return path[-1].element.place.error(f"The definitions form a cycle: {' -> '.join(names)}.")


def _defined_twice(name: str, element: Element, first: Element) -> ModelError:
    return element.place.error(f"{name!r} is defined twice. It was first defined at {first.place}.")


def _is_public(element: Element, by_default: bool) -> bool:
    role = element.attributes.get("role")
    if role is None:
        return by_default
    role = role.strip()
    if role not in ("public", "private"):
        raise element.place.error(f"The role must be 'public' or 'private', not {role!r}.")
    return role == "public"


def _members(group: Element) -> list[Element]:
    """The references to the members of a common-cause group, which also define them."""
    members = [
        member for child in content(group) if child.tag == "members" for member in content(child)
    ]
    for member in members:
        if member.tag not in (BASIC_EVENT, ANY_EVENT):
            raise unsupported(member, "as a member of a common-cause group")
    if len(members) < 2:
        raise group.place.error(
            f"The common-cause group {group['name']!r} needs at least two <members>."
        )
    return members


def _namespace(kind: str) -> str:
    return ANY_EVENT if kind in EVENT_KINDS else kind


def _path(scope: str, name: str) -> str:
    return f"{scope}.{name}" if scope else name
