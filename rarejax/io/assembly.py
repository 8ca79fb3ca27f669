"""Joining a structure to its components' data, to make a `System` or a `Repairable`."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

from rarejax.core.errors import ModelError, listing
from rarejax.io import harmless
from rarejax.io.component_data import ComponentData
from rarejax.io.entries import Entries, failure_data
from rarejax.io.place import Place
from rarejax.io.tables import unread
from rarejax.io.tables.sheets import Cell
from rarejax.structure.components import gather, groups_of
from rarejax.structure.structure import Structure
from rarejax.system.model import System, deviates_of
from rarejax.system.open_psa_formulas.deviates import Deviates
from rarejax.system.restored import Restored

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable

MEASURES_THAT_NEED_REPAIR = ("unavailability", "unreliability", "mtbf")


class LacksData(ModelError):
    """A component has no probability or lifetime. Its structure can still be analysed.

    Attributes:
        nothing_has_data: Whether no other component has any either.
    """

    nothing_has_data = False

    @classmethod
    def at(cls, place: Place, cause: str, nothing_has_data: bool) -> "LacksData":
        error = cls(f"{place}: {cause}".strip())
        error.nothing_has_data = nothing_has_data
        return error


def system_of(
    structure: Structure,
    entries: Entries,
    data: ComponentData,
    places: Mapping[str, Place],
    time: float | None,
) -> System:
    """The system in which each component has its entry's data, or else the default.

    `places` says where the structure first names each component. The entries may list more
    components than it has: a misspelt name still shows, since it leaves a component without data.
    """
    failures = failure_data(entries)
    lacking = [name for name in structure.names if name not in failures]
    if lacking and data.default is None:
        raise _lacks_data(lacking[0], structure, entries, data, places)
    if data.default is not None:
        warn_of_default(structure, entries, lacking, places[structure.names[0]])
        if not failures:
            return System(structure, data.default, time)

    components = gather(
        structure, {name: failures.get(name, data.default) for name in structure.names}
    )
    uncertain = {}
    for group, (positions, _) in enumerate(groups_of(components)):
        for j, position in enumerate(positions):
            entry = entries.get(structure.names[position])
            if entry is not None and entry.uncertainty is not None:
                uncertain["group", group, j] = entry.uncertainty
    return System(structure, components, time, _deviates=Deviates.of(uncertain))


def _lacks_data(
    name: str,
    structure: Structure,
    entries: Entries,
    data: ComponentData,
    places: Mapping[str, Place],
) -> LacksData:
    failures = failure_data(entries)
    nothing_has_data = not failures and not data.tables
    if nothing_has_data:
        cause = (
            f"{name!r} has no data. Give a component table with components=, or one probability"
            " for all with probability=."
        )
        return LacksData.at(places[name], cause, nothing_has_data)
    cause = f"{name!r} has no probability or lifetime."
    if name in entries:
        cure = "Fill in its row, or give probability=."
        return LacksData.at(entries[name].place, f"{cause} {cure}", nothing_has_data)
    hint = data.hint_for(name, failures.keys() - set(structure.names))
    cure = hint or "Add it to a component table, or give probability=."
    return LacksData.at(places[name], f"{cause} {cure}", nothing_has_data)


def warn_of_default(
    structure: Structure, entries: Entries, lacking: list[str], place: Place
) -> None:
    """Say if one value for all serves nothing, or may be hiding a misspelt name."""
    if not lacking:
        Place(place.path).warn(
            "Every component that can fail has its own data, so the one value for all is not used."
        )
        return
    names = set(structure.names)
    spare = [name for name in failure_data(entries) if name not in names]
    if spare:
        entries[spare[0]].place.warn(
            f"The data of {listing(spare, 5)} are not used, since the model has no such component."
            f" The one value for all goes to {listing(lacking, 5)}."
        )


def warn_of_rows_without_data(entries: Entries, is_known: Mapping[str, object]) -> None:
    """Name the rows that have no data and are no component's, such as the heading of a section."""
    cells = [
        Cell(str(name), entry.place)
        for name, entry in entries.items()
        if not entry.has_data and name not in is_known and not harmless.is_text(str(name))
    ]
    unread.warn_of_cells(cells, "is no component of the model and has no data, so it is not read")


def warn_of_repair_left_out(entries: Entries, names: Iterable[Hashable]) -> None:
    repaired = [name for name in names if name in entries and entries[name].repair is not None]
    if repaired:
        entries[repaired[0]].place.warn(f"The repair of {listing(repaired, 5)} is left out.")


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
    counts_repair = measure in MEASURES_THAT_NEED_REPAIR or (measure == "mttf" and bool(repairs))
    has_tests = any(isinstance(group.data, Restored) for group in groups_of(system.components))
    if has_tests and (counts_repair or measure == "mttf"):
        raise file.error(
            f"A model with proof tests has no {measure!r}. Give measure='pfd' or measure='pfh', or"
            " leave the tests out with ignore=."
        )
    if not counts_repair:
        if crews is not None:
            raise file.error(
                "crews= needs repair columns, and a measure such as measure='unavailability'."
            )
        if repairs and measure is None:
            Place(entries[next(iter(repairs))].place.path).warn(
                "Repair is left out. To count it, give a measure such as measure='unavailability'."
            )
        elif measure != "probability":
            warn_of_repair_left_out(entries, names)
        return system

    lacking = [name for name in names if name not in repairs]
    if lacking:
        place = entries[lacking[0]].place if lacking[0] in entries else file
        cure = ""
        if measure == "unavailability" and not repairs:
            cure = " If the data are unavailabilities already, leave out measure=."
        raise place.error(
            f"The measure {measure!r} needs a repair column, such as 'mttr', for"
            f" {listing(lacking, 5)}.{cure}"
        )
    if deviates_of(system) is not None:
        file.warn("A model with repair takes each uncertain number at its mean.")
    # The import is here so that reading a fault tree does not wait for it.
    from rarejax.repairable.model import Repairable

    return Repairable.from_system(system, repairs, crews=crews)
