"""`rarejax.read`, which turns a model's files into a `System` or a `Repairable`."""

import math
import os
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from rarejax.core.errors import ModelError, unknown
from rarejax.core.files import PathLike
from rarejax.core.validation import as_float, require
from rarejax.io import assembly, sources
from rarejax.io.entries import (
    Entries,
    Entry,
    ProbabilityOrLaw,
    failure_data,
    merged,
    overridden,
)
from rarejax.io.networks import edge_list, graphml
from rarejax.io.networks.graph import Graph
from rarejax.io.open_psa import reader as open_psa_reader
from rarejax.io.place import Place
from rarejax.io.sources import Sources, StructureSource
from rarejax.io.tables import components as component_tables
from rarejax.io.tables import sets
from rarejax.io.tables.sheets import Sheet
from rarejax.io.tables.table import Kind, Table
from rarejax.io.xml import Element
from rarejax.system.model import System

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable

_NO_HEADER = (
    "A component table needs a header with 'name', and 'probability', 'rate', 'mtbf' or 'law'."
)


def read(
    *paths: PathLike,
    time: float | None = None,
    top: str | None = None,
    components: PathLike | Mapping[Any, Any] | ProbabilityOrLaw | None = None,
    measure: str | None = None,
    crews: int | None = None,
    terminals: Iterable[Hashable] | str | None = None,
    fails: str | None = None,
    directed: bool = False,
    encoding: str | None = None,
) -> "System | Repairable":
    """Read a model from Open-PSA, GraphML, CSV, TSV or xlsx files.

    A model is one structure and any number of component tables. The structure is a fault tree, a
    list of cut sets or path sets, or a network. What each file holds is told from its content.
    There is a warning wherever something is converted, guessed or left out.

    Args:
        *paths: The files of one fault tree, or one list of sets or network, and any component
            tables.
        time: The mission time. For an Open-PSA model it is 8760 by default.
        top: The gate to analyse. It is needed if a fault tree has several that no other gate uses.
        components: Data that replace or complete the files' own: the path of a component table, or
            a mapping from name to probability or lifetime law. For a list of sets or a network, it
            may be one probability or law, which serves every component that has no other.
        measure: What will be estimated. `"unavailability"`, `"unreliability"` and `"mtbf"` need
            repair columns and give a `Repairable`. So does `"mttf"` if there are repair columns.
            `"probability"` leaves them out without a warning.
        crews: How many components of a `Repairable` can be in repair at once. By default, all.
        terminals: The nodes of a network that must stay connected, or `"all"`.
        fails: What can fail in a network: `"edges"`, `"nodes"` or `"both"`. By default, whichever
            have data.
        directed: Whether the edges of a network go one way.
        encoding: The code page of tables that are not Unicode. By default, Windows-1252.

    Returns:
        A `System`, or a `Repairable` if `measure` asks for one. The named parameters and
        common-cause factors of an Open-PSA model are in its `parameters`.

    Raises:
        ModelError: If a file cannot be read or is ambiguous. The message names the file, the line
            or cell, and the cause.

    Examples:
        >>> import pathlib, tempfile
        >>> import rarejax as rj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "cut_sets.csv")
        ...     _ = path.write_text("cut set\\nTank\\nPump1,Pump2\\n")
        ...     model = rj.read(path, components={"Tank": 0.001, "Pump1": 0.1, "Pump2": 0.2})
        >>> model.structure.names
        ('Tank', 'Pump1', 'Pump2')
        >>> print(f"{rj.system.exact(model).value:.4f}")
        0.0210
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ModelError("read needs one or more paths, each as an argument of its own.")
    if time is not None:
        rule = "finite and not negative"
        require("time", as_float("time", time), lambda t: (t >= 0) & (t < math.inf), rule)

    file = Place(os.fspath(paths[0]))
    found = sources.load([os.fspath(path) for path in paths], encoding)
    data = _component_data(found, components, encoding)
    source = _only_structure(found, file)
    has_network_options = terminals is not None or fails is not None or directed
    if has_network_options and not _is_network(source):
        raise file.error(
            "terminals, fails and directed are for GraphML, or a table with 'source' and 'target'."
        )
    if top is not None and source is not None:
        raise file.error("top is for a fault tree, and this is not one.")

    if source is None:
        entries = data.entries()
        system = _fault_tree(found.fault_trees, entries, data.default, time, top)
    elif isinstance(source, Element) or (isinstance(source, Table) and _is_network(source)):
        graph = _graph(source, directed)
        entries = data.entries_of_network(graph)
        structure = graph.structure(terminals, fails, with_data=failure_data(entries))
        _check_overrides_of_network(graph, entries)
        system = assembly.system_of(structure, entries, data.default, graph.places, time)
    else:
        entries = data.entries()
        structure, places = sets.read(source, known=entries)
        system = assembly.system_of(structure, entries, data.default, places, time)
    return assembly.with_repair(system, entries, measure, crews, file)


class _ComponentData(NamedTuple):
    """The data that come from outside the structure's own file."""

    from_paths: Entries
    """Those of the component tables among `paths`."""
    from_argument: Entries
    """Those of `components=`, which override all others."""
    default: ProbabilityOrLaw | None
    """`components=`, if it is one value for all."""

    def entries(self) -> Entries:
        by_text = {_as_text(name): entry for name, entry in self.from_argument.items()}
        return overridden(self.from_paths, by_text)

    def entries_of_network(self, graph: Graph) -> Entries:
        """The graph's own entries and then these, with each edge under its proper name."""
        aliases = graph.aliases()

        def proper_name(name: Hashable) -> Hashable:
            text = _as_text(name)
            return aliases.get(text, text)

        entries: Entries = {}
        for layer in (graph.entries, self.from_paths.items(), self.from_argument.items()):
            renamed = merged((proper_name(name), entry) for name, entry in layer)
            entries = overridden(entries, renamed)
        return entries


def _as_text(name: Hashable) -> Hashable:
    """Names in files are text, so the 1 of a mapping means the "1" of a file."""
    return tuple(map(str, name)) if isinstance(name, tuple) else str(name)


def _component_data(found: Sources, components: Any, encoding: str | None) -> _ComponentData:
    from_paths = component_tables.read(found.component_tables)
    if isinstance(components, Mapping):
        place = Place("components")
        given = {name: Entry(value, None, place) for name, value in components.items()}
        return _ComponentData(from_paths, given, default=None)
    if isinstance(components, str | os.PathLike):
        given = _read_component_file(os.fspath(components), encoding)
        return _ComponentData(from_paths, given, default=None)
    return _ComponentData(from_paths, {}, default=components)


def _read_component_file(path: str, encoding: str | None) -> Entries:
    tables = sources.load([path], encoding).component_tables
    if not tables:
        raise Place(path).error(_NO_HEADER)
    entries = component_tables.read(tables)
    if not any(entry.has_data for entry in entries.values()):
        raise Place(path).error("The table has no data below its header.")
    return entries


def _only_structure(found: Sources, file: Place) -> StructureSource | None:
    """The one list of sets or network, or `None` if the model is a fault tree."""
    others = found.other_structures
    if not found.fault_trees and not others:
        raise file.error(
            "There is only a component table."
            " Give a fault tree, a list of cut sets or a network too."
        )
    extras = others if found.fault_trees else others[1:]
    if extras:
        # A component table whose header was not recognised passes for a second list of sets.
        headless = [source for source in others if isinstance(source, Sheet)]
        if headless:
            raise headless[-1].place.error(_NO_HEADER)
        raise extras[0].place.error(
            "This is a second structure. Give one fault tree, list of sets or network."
        )
    return None if found.fault_trees else others[0]


def _is_network(source: StructureSource | None) -> bool:
    return isinstance(source, Element) or (isinstance(source, Table) and source.kind is Kind.EDGES)


def _graph(source: Element | Table, directed: bool) -> Graph:
    if isinstance(source, Element):
        return graphml.read(source, directed)
    return edge_list.read(source, directed)


def _check_overrides_of_network(graph: Graph, entries: Entries) -> None:
    """Refuse an unknown name if the graph has data of its own, as the override would be lost."""
    if all(entry.failure is None for _, entry in graph.entries):
        return
    known = graph.places
    for name, entry in entries.items():
        if entry.has_data and name not in known:
            raise entry.place.error(unknown("component", name, known))


def _fault_tree(
    roots: list[Element],
    entries: Entries,
    default: ProbabilityOrLaw | None,
    time: float | None,
    top: str | None,
) -> System:
    if default is not None:
        raise ModelError(
            f"components must be a table's path or a mapping by name, not {type(default).__name__}."
        )
    system = open_psa_reader.read(roots, time=time, top=top, overrides=entries)
    for name in system.structure.names:
        if name in entries and not entries[name].has_data:
            warnings.warn(
                f"{entries[name].place}: {name!r} has no data here, so it keeps the tree's.",
                stacklevel=3,  # It points at the caller of `read`.
            )
    return system
