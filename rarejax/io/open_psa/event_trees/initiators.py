"""Initiating events with their trees and frequencies, and the consequences that group sequences."""

from typing import NamedTuple

from rarejax.core.errors import listing
from rarejax.io.open_psa.definitions import EVENT_REFERENCES, PARAMETER, Definition
from rarejax.io.open_psa.elements import content, only_child, unsupported
from rarejax.io.open_psa.event_trees.catalogue import (
    CONSEQUENCE,
    CONSEQUENCE_GROUP,
    INITIATOR,
    INITIATOR_GROUP,
    SEQUENCE,
    TREE,
    Catalogue,
)
from rarejax.io.xml import Element

Ending = tuple[str, Definition]
"""An initiator's name, and a sequence."""


class Initiator(NamedTuple):
    name: str
    tree: Definition
    event: Element | None
    """The reference to the basic event or gate that it is, if any."""
    frequency: Element | None
    """The expression of its frequency, if any."""


def initiators_of(catalogue: Catalogue) -> list[Initiator]:
    """Those that have a tree, of their own or from a group."""
    trees: dict[Definition, Definition] = {}
    for definition in (*catalogue.of_kind(INITIATOR), *catalogue.of_kind(INITIATOR_GROUP)):
        element = definition.element
        members = catalogue.members(definition, (INITIATOR, INITIATOR_GROUP))
        if TREE in element.attributes:
            tree = catalogue.find(TREE, element[TREE], "", element)
            for member in members:
                if trees.setdefault(member, tree) is not tree:
                    raise element.place.error(f"{member.name!r} is given two event trees.")

    idle = [each for each in catalogue.of_kind(INITIATOR) if each not in trees]
    if idle and trees:
        names = listing((each.name for each in idle), 5)
        idle[0].element.place.warn(f"{names} names no event tree, so it has no sequences.")
    return [_initiator(each, trees[each]) for each in catalogue.of_kind(INITIATOR) if each in trees]


def _initiator(definition: Definition, tree: Definition) -> Initiator:
    if not content(definition.element):
        return Initiator(definition.name, tree, event=None, frequency=None)
    held = only_child(definition.element, "event or frequency")
    if held.tag in EVENT_REFERENCES:
        return Initiator(definition.name, tree, event=held, frequency=None)
    if held.tag == "frequency":  # This is OpenPRA's extension.
        return Initiator(
            definition.name, tree, event=None, frequency=only_child(held, "expression")
        )
    if held.tag == PARAMETER:
        return Initiator(definition.name, tree, event=None, frequency=held)
    raise unsupported(held, "in an initiating event. To chain trees, link them from a sequence")


def groups_of(catalogue: Catalogue, endings: list[Ending]) -> dict[str, tuple[int, ...]]:
    """The positions among `endings` of each consequence, and of each group of them."""
    by_name: dict[tuple[str, str], list[int]] = {}
    for position, (initiator, sequence) in enumerate(endings):
        by_name.setdefault((initiator, sequence.name), []).append(position)

    positions: dict[Definition, list[int]] = {}
    for consequence in catalogue.of_kind(CONSEQUENCE):
        parts = content(consequence.element)
        if [part.tag for part in parts] != [INITIATOR, SEQUENCE]:
            raise consequence.element.place.error(
                "A consequence needs an <initiating-event>, and then a <sequence>."
            )
        name = (catalogue.resolve(parts[0]).name, parts[1]["name"])
        if name not in by_name:
            raise parts[1].place.error(f"No path from {name[0]!r} ends in {name[1]!r}.")
        positions[consequence] = by_name[name]

    groups = {}
    for group in (*catalogue.of_kind(CONSEQUENCE_GROUP), *catalogue.of_kind(CONSEQUENCE)):
        members = catalogue.members(group, (CONSEQUENCE, CONSEQUENCE_GROUP))
        if group.name in groups:
            raise group.element.place.error(
                f"{group.name!r} names a consequence and a group of them."
            )
        if members:
            groups[group.name] = tuple(
                sorted({each for member in members for each in positions[member]})
            )
    return groups
