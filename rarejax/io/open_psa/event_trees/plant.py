"""Alignments and substitutions, which hold for every path and every gate.

An alignment divides the time into phases, each of which sets house events and parameters. A
substitution with no source says that its hypothesis implies its target. One with a source rewrites
lists of cut sets, and has no meaning for the logic itself.
"""

from typing import NamedTuple

from rarejax.core.errors import listing, unknown
from rarejax.event_tree.model import PHASE_SUM_TOLERANCE
from rarejax.io.open_psa.elements import content, decimal, only_child, unsupported
from rarejax.io.open_psa.spelling import SETTINGS
from rarejax.io.place import Place
from rarejax.io.xml import Element


class Phase(NamedTuple):
    name: str
    """Its alignment's name, a slash, and its own."""
    fraction: float
    instructions: list[Element]


def phases_of(
    alignments: list[Element], chosen: str | None, file: Place
) -> tuple[list[Phase], str | None]:
    """The phases of the one alignment that is meant, and the name of the phase that is `chosen`.

    The user may choose an alignment, or a phase by its own name or its whole one.
    """
    by_alignment = {each["name"]: _phases(each) for each in alignments}
    if len(by_alignment) < len(alignments):
        raise alignments[-1].place.error("Two alignments have the same name.")
    if chosen is None:
        if len(alignments) > 1:
            raise alignments[1].place.error(
                f"There are several alignments: {listing(by_alignment)}. Choose one, or one of its"
                f" phases, as with phase={next(iter(by_alignment))!r}."
            )
        return next(iter(by_alignment.values()), []), None
    if chosen in by_alignment:
        return by_alignment[chosen], None
    found = [
        (phases, phase.name)
        for phases in by_alignment.values()
        for phase in phases
        if chosen in (phase.name, phase.name.partition("/")[2])
    ]
    if len(found) != 1:
        names = [phase.name for phases in by_alignment.values() for phase in phases]
        raise file.error(unknown("phase", chosen, names))
    return found[0]


def _phases(alignment: Element) -> list[Phase]:
    phases = []
    for element in content(alignment):
        if element.tag != "define-phase":
            raise unsupported(element, "in an alignment")
        for instruction in content(element):
            if instruction.tag not in SETTINGS:
                raise unsupported(instruction, "in a phase, which may only set")
        fraction = decimal(element, "time-fraction")
        if not 0 < fraction <= 1:
            raise element.place.error(f"The time-fraction is {fraction:g}, outside (0, 1].")
        phases.append(Phase(f"{alignment['name']}/{element['name']}", fraction, content(element)))
    total = sum(phase.fraction for phase in phases)
    if abs(total - 1) > PHASE_SUM_TOLERANCE or len({phase.name for phase in phases}) < len(phases):
        raise alignment.place.error(
            f"The phases of {alignment['name']!r} need distinct names, and fractions that sum to 1."
            f" They sum to {total:g}."
        )
    return phases


def constraint_of(substitution: Element) -> Element:
    """The formula that says that the hypothesis implies the target."""
    parts = {}
    for element in content(substitution):
        if element.tag == "source":
            raise element.place.error(
                f"The substitution {substitution['name']!r} has a <source>, so it rewrites cut sets"
                " and has no exact meaning. Put the exchange into the fault tree."
            )
        if element.tag not in ("hypothesis", "target") or element.tag in parts:
            raise unsupported(element, "here in a substitution")
        parts[element.tag] = only_child(element, "formula")
    if len(parts) < 2:
        raise substitution.place.error("A substitution needs a <hypothesis> and a <target>.")
    return Element("imply", {}, substitution.place, [parts["hypothesis"], parts["target"]])
