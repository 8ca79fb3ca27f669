"""`rarejax.read`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from rarejax.core.errors import ModelError, listing, suggestion, unknown
from rarejax.core.files import PathLike
from rarejax.core.validation import as_float, require
from rarejax.io import graphs, sources
from rarejax.io.open_psa import reader
from rarejax.io.tables import components as component_tables
from rarejax.io.tables import sets
from rarejax.io.tables.headers import Table
from rarejax.io.tables.laws import Entry
from rarejax.io.tables.sheets import Sheet
from rarejax.io.text import Place
from rarejax.io.xml import Element
from rarejax.structure.structure import Structure
from rarejax.system.model import System

_ONLY_WITH_REPAIR = ("unavailability", "unreliability", "mtbf")
_NO_HEADER = (
    "A component table needs a header with 'name', and 'probability', 'rate', 'mtbf' or 'law'."
)


def read(
    *paths: PathLike,
    time: float | None = None,
    top: str | None = None,
    components: Any = None,
    measure: str | None = None,
    crews: int | None = None,
    terminals: Any = None,
    fails: str | None = None,
    directed: bool = False,
    encoding: str | None = None,
) -> Any:
    """The `System` or `Repairable` in Open-PSA, GraphML, CSV, TSV or xlsx files.

    Args:
        paths: A fault tree's files, or one list of cut sets or network, and any component tables.
        time: The mission time. For an Open-PSA model it is 8760 by default.
        top: The gate to analyse, if a fault tree has several that no other uses.
        components: Data that replaces or completes the files' own: the path of a component table,
            or a mapping from name to probability or lifetime law. For a list of sets or a network,
            one value may serve for all.
        measure: What will be estimated. With repair columns, a measure of a `Repairable` gives one.
        crews: How many components of a `Repairable` can be in repair at once. By default, all.
        terminals: The nodes of a network that must stay connected, or `"all"`.
        fails: `"edges"`, `"nodes"` or `"both"`. By default, whichever have data.
        directed: Whether the edges of an edge list go one way.
        encoding: The code page of tables that are not Unicode, by default Windows-1252.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ModelError("read needs one or more paths, each as an argument of its own.")
    if time is not None:
        require(
            "time",
            as_float("time", time),
            lambda t: (t >= 0) & (t < float("inf")),
            "finite and not negative",
        )
    file = Place(os.fspath(paths[0]))
    found = sources.sort([os.fspath(path) for path in paths], encoding)
    own = _entries(found.components)
    given = _given(components, encoding)
    common = None if given is not None or components is None else components
    source = _one_structure(found, file)
    is_network = isinstance(source, Element) or (
        isinstance(source, Table) and source.kind == "edges"
    )
    if not is_network and (terminals is not None or fails is not None or directed):
        raise file.error(
            "terminals, fails and directed are for GraphML, or a table with 'source' and 'target'."
        )
    if source is not None and top is not None:
        raise file.error("top is for a fault tree, and this is not one.")

    if isinstance(source, Element | Table) and is_network:
        graph = (
            graphs.from_graphml(source, directed)
            if isinstance(source, Element)
            else graphs.from_edge_list(source, directed)
        )
        aliases = graph.aliases
        data = dict[Any, Entry]()
        for layer in (graph.entries, own.items(), (given or {}).items()):
            data = _overlaid(
                data,
                component_tables.joined((aliases.get(_text(k), _text(k)), e) for k, e in layer),
            )
        structure = graph.structure(terminals, fails, _lives(data))
        places = graph.nodes | {edge.name: edge.place for edge in graph.edges}
        if any(entry.life is not None for _, entry in graph.entries):
            _check_known(data, places)
        system = _system(structure, data, common, places, time)
    else:
        data = _overlaid(own, {_text(name): entry for name, entry in (given or {}).items()})
        if source is not None:
            structure, places = sets.read(source, data)  # type: ignore[arg-type]
            system = _system(structure, data, common, places, time)
        elif common is not None:
            raise ModelError(
                "components must be a table's path or a mapping by name, not"
                f" {type(common).__name__}."
            )
        else:
            system = reader.read(
                found.trees,
                time,
                top,
                _lives(data),
                {k: e.place for k, e in data.items() if _has_data(e)},
            )
    for name in system.structure.names:
        if name in data and not _has_data(data[name]) and source is None:
            warnings.warn(
                f"{data[name].place}: {name!r} has no data here, so it keeps the tree's.",
                stacklevel=2,
            )
    return _with_repair(system, data, measure, crews, file)


def _text(name: Any) -> Any:
    """Names in files are text, so the 1 of a mapping means the "1" of a file."""
    return tuple(map(str, name)) if isinstance(name, tuple) else str(name)


def _has_data(entry: Entry) -> bool:
    return entry.life is not None or entry.repair is not None


def _lives(data: Mapping[Any, Entry]) -> dict[Any, Any]:
    return {name: entry.life for name, entry in data.items() if entry.life is not None}


def _entries(tables: Iterable[Table]) -> dict[str, Entry]:
    return component_tables.joined(
        pair for table in tables for pair in component_tables.entries(table)
    )


def _given(components: Any, encoding: str | None) -> dict[Any, Entry] | None:
    """The entries of `components=`, unless it is one value for all."""
    if isinstance(components, Mapping):
        return {name: Entry(value, None, Place("components")) for name, value in components.items()}
    if not isinstance(components, str | os.PathLike):
        return None
    place = Place(os.fspath(components))
    if not (tables := sources.sort([place.path], encoding).components):
        raise place.error(_NO_HEADER)
    if not any(map(_has_data, (entries := _entries(tables)).values())):
        raise place.error("The table has no data below its header.")
    return entries


def _overlaid(under: dict[Any, Entry], over: Mapping[Any, Entry]) -> dict[Any, Entry]:
    def mixed(old: Entry, new: Entry) -> Entry:
        return Entry(
            old.life if new.life is None else new.life,
            old.repair if new.repair is None else new.repair,
            new.place,
        )

    return under | {name: mixed(under.get(name, entry), entry) for name, entry in over.items()}


def _one_structure(found: sources.Sources, file: Place) -> Element | Table | Sheet | None:
    """The list of sets or the network, or `None` for a fault tree."""
    if not found.trees and not found.structures:
        raise file.error(
            "There is only a component table."
            " Give a fault tree, a list of cut sets or a network too."
        )
    for extra in found.structures[0 if found.trees else 1 :]:
        bare = next((s for s in reversed(found.structures) if isinstance(s, Sheet)), None)
        if bare is not None:
            raise bare.place.error(_NO_HEADER)
        place = extra.sheet.place if isinstance(extra, Table) else extra.place
        raise place.error(
            "This is a second structure. Give one fault tree, list of sets or network."
        )
    return None if found.trees else found.structures[0]


def _check_known(data: Mapping[Any, Entry], names: Mapping[str, Place]) -> None:
    for name in (name for name, entry in data.items() if name not in names and _has_data(entry)):
        raise data[name].place.error(unknown("component", name, names))


def _system(
    structure: Structure,
    data: Mapping[Any, Entry],
    common: Any,
    places: Mapping[str, Place],
    time: float | None,
) -> System:
    """A table may list more components than the structure has, since a misspelt one leaves another
    lacking.
    """
    lives = _lives(data)
    if common is not None and not lives:
        return System(structure, common, time)
    for name in (name for name in structure.names if name not in lives and common is None):
        if not lives:
            raise places[name].error(
                f"{name!r} has no data. Give a component table, with components= (--components)."
            )
        hint = suggestion(name, lives.keys() - set(structure.names))
        raise places[name].error(f"{name!r} has no probability or lifetime. {hint}".strip())
    return System(structure, {name: lives.get(name, common) for name in structure.names}, time)


def _with_repair(
    system: System, data: Mapping[Any, Entry], measure: str | None, crews: int | None, file: Place
) -> Any:
    names = system.structure.names
    repair = {
        name: data[name].repair for name in names if name in data and data[name].repair is not None
    }
    if measure not in _ONLY_WITH_REPAIR and not (repair and measure == "mttf"):
        if crews is not None:
            raise file.error("crews needs repair columns, and a measure such as 'unavailability'.")
        if repair and measure is None:
            cause = "Repair is left out. To count it, give a measure such as 'unavailability'."
            warnings.warn(f"{data[next(iter(repair))].place.path}: {cause}", stacklevel=3)
        return system
    if lacking := [name for name in names if name not in repair]:
        place = data[lacking[0]].place if lacking[0] in data else file
        raise place.error(
            f"The measure {measure!r} needs a repair column, such as 'mttr', for"
            f" {listing(lacking, 5)}."
        )
    from rarejax.repairable.model import Repairable

    return Repairable.from_system(system, repair, crews=crews)
