"""Joining a structure to its components' data, to make a `System` or a `Repairable`."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from rarejax.core.errors import listing, suggestion
from rarejax.io.entries import Entries, ProbabilityOrLaw, failure_data
from rarejax.io.place import Place
from rarejax.structure.structure import Structure
from rarejax.system.model import System

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable

_MEASURES_THAT_NEED_REPAIR = ("unavailability", "unreliability", "mtbf")


def system_of(
    structure: Structure,
    entries: Entries,
    default: ProbabilityOrLaw | None,
    places: Mapping[str, Place],
    time: float | None,
) -> System:
    """The system in which each component has its entry's data, or else `default`.

    `places` says where the structure first names each component. The entries may list more
    components than it has: a misspelt name still shows, since it leaves a component without data.
    """
    failures = failure_data(entries)
    if default is not None and not failures:
        return System(structure, default, time)

    lacking = [name for name in structure.names if name not in failures]
    if lacking and default is None:
        name = lacking[0]
        if not failures:
            raise places[name].error(
                f"{name!r} has no data. Give a component table, with components= (--components)."
            )
        hint = suggestion(name, failures.keys() - set(structure.names))
        raise places[name].error(f"{name!r} has no probability or lifetime. {hint}".strip())
    return System(structure, {name: failures.get(name, default) for name in structure.names}, time)


def with_repair(
    system: System, entries: Entries, measure: str | None, crews: int | None, file: Place
) -> "System | Repairable":
    """A `Repairable` if `measure` asks for one, and otherwise `system` as it is."""
    names = system.structure.names
    repairs = {
        name: entries[name].repair
        for name in names
        if name in entries and entries[name].repair is not None
    }
    # Both kinds of model have an MTTF, so for that measure the data decide.
    counts_repair = measure in _MEASURES_THAT_NEED_REPAIR or (measure == "mttf" and bool(repairs))
    if not counts_repair:
        if crews is not None:
            raise file.error("crews needs repair columns, and a measure such as 'unavailability'.")
        if repairs and measure is None:
            table = entries[next(iter(repairs))].place.path
            cause = "Repair is left out. To count it, give a measure such as 'unavailability'."
            warnings.warn(f"{table}: {cause}", stacklevel=3)  # It points at the caller of `read`.
        return system

    lacking = [name for name in names if name not in repairs]
    if lacking:
        place = entries[lacking[0]].place if lacking[0] in entries else file
        raise place.error(
            f"The measure {measure!r} needs a repair column, such as 'mttr', for"
            f" {listing(lacking, 5)}."
        )
    # The import is here so that reading a fault tree does not wait for it.
    from rarejax.repairable.model import Repairable

    return Repairable.from_system(system, repairs, crews=crews)
