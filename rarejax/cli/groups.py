"""What `--group` asks of an event tree."""

from collections.abc import Sequence

from rarejax.core.errors import ModelError
from rarejax.event_tree.model import EventTree
from rarejax.event_tree.terms import default_measure, lacking_frequency

ALL = "all"


def total_of(tree: EventTree, text: str) -> tuple[str, EventTree]:
    """The name and the model of `all`, a file's group, `S1,S2` or `Damage=S1,Leak:S2`."""
    if text in tree.groups:
        return text, tree.total(text)
    if text.casefold() == ALL:
        return ALL, tree.total()
    name, _, listed = text.rpartition("=")
    members = [_member(tree, each.strip()) for each in listed.split(",") if each.strip()]
    return name.strip() or text, tree.total(members)


def _member(tree: EventTree, text: str) -> str | tuple[str, str]:
    initiator, _, sequence = text.partition(":")
    return (initiator, sequence) if (initiator, sequence) in tree.sequences else text


def measure_of_total(total: EventTree) -> str:
    """A risk is stated as a frequency, wherever the initiators have one."""
    return default_measure(total) if lacking_frequency(total) else "frequency"


def names_of(sequences: Sequence[tuple[str, str]]) -> list[str]:
    """The sequences as `--group` takes them, with their initiators if there are several."""
    has_one_initiator = len({initiator for initiator, _ in sequences}) == 1
    return [name if has_one_initiator else f"{first}:{name}" for first, name in sequences]


def require_event_tree(model: object) -> EventTree:
    if not isinstance(model, EventTree):
        raise ModelError("--group is for an event tree, and this is not one.")
    return model
