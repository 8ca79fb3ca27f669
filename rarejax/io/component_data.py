"""The data that come from outside the structure's own file, in their order of rank."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from rarejax.core.errors import ModelError, suggestion
from rarejax.core.validation import as_float, require
from rarejax.io import sources
from rarejax.io.entries import Entries, Entry, ProbabilityOrLaw, merged, overridden
from rarejax.io.networks.graph import Graph
from rarejax.io.place import Place
from rarejax.io.sources import Loader, Stream
from rarejax.io.tables import components as component_tables
from rarejax.io.tables.data_columns import Reading
from rarejax.io.tables.sheets import Sheet
from rarejax.io.tables.table import Table


class ComponentData(NamedTuple):
    layers: list[Entries]
    """Those of the tables among `paths`, and then of `components=`. Each overrides the last."""
    default: ProbabilityOrLaw | None
    """What serves every component that has no other."""
    tables: list[Table]

    def entries(self) -> Entries:
        entries: Entries = {}
        for layer in self.layers:
            entries = overridden(entries, {_as_text(name): each for name, each in layer.items()})
        return entries

    def entries_of_network(self, graph: Graph) -> Entries:
        """The graph's own entries and then these, with each edge under its proper name."""
        aliases = graph.aliases() if any(self.layers) else {}

        def proper_name(name: Hashable) -> Hashable:
            text = _as_text(name)
            return aliases.get(text, text)

        entries = merged(graph.entries)
        for layer in self.layers:
            renamed = merged((proper_name(name), entry) for name, entry in layer.items())
            entries = overridden(entries, renamed)
        return entries

    def hint_for(self, name: str, spare_names: set[Any]) -> str:
        """Where a name with no data may be: under another heading, or spelt another way."""
        for table in self.tables:
            for j in sorted(table.columns.keys() - {table.find("name")}):
                if any(cell.text == name for cell in table.cells_of(j)):
                    heading = table.columns[j].head.text
                    return (
                        f"It is under {heading!r} in {table.place}. If that column holds the names,"
                        f" give column={ {'name': heading} }. The columns are {table.headings}."
                    )
        return suggestion(name, spare_names)


def gather(
    tables: list[Table], components: Any, probability: Any, loader: Loader, reading: Reading
) -> ComponentData:
    """The data of the `tables` among the paths, and of the two arguments of `rarejax.read`."""
    layers = [component_tables.read(tables, reading)]
    tables = list(tables)
    default = None
    if isinstance(components, Mapping):
        place = Place("components")
        layers.append({name: Entry(value, None, place) for name, value in components.items()})
    elif files := _as_files(components):
        for file in files:
            found = _tables_in(file, loader)
            layers.append(component_tables.read(found, reading))
            tables += found
            if not any(entry.has_data for entry in layers[-1].values()):
                raise Place(sources.name_of(file)).error("The table has no data below its header.")
    else:
        default = components

    if probability is not None:
        if default is not None:
            raise ModelError("probability= and one value in components= say the same. Give one.")
        default = as_float("probability", probability)
        require("probability", default, lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
    return ComponentData(layers, default, tables)


def no_header(source: Sheet | Table) -> ModelError:
    """The error for a table that is meant to hold the components' data, and is not understood."""
    return source.place.error(
        "A component table needs a header with 'name', and 'probability', 'rate', 'mtbf' or 'law'."
        f" {sources.what_the_columns_are(source)}"
    )


def _as_text(name: Hashable) -> Hashable:
    """Names in files are text, so the 1 of a mapping means the "1" of a file."""
    return tuple(map(str, name)) if isinstance(name, tuple) else str(name)


def _as_files(components: Any) -> list[sources.Input]:
    listed = components if isinstance(components, list) else [components]
    are_files = all(isinstance(each, str | os.PathLike | Stream) for each in listed)
    return listed if are_files else []


def _tables_in(file: sources.Input, loader: Loader) -> list[Table]:
    found = loader.load([file])
    if found.component_tables:
        return found.component_tables
    for other in found.other_structures:
        if isinstance(other, Sheet | Table):
            raise no_header(other)
    raise Place(sources.name_of(file)).error(
        "components= takes a table. Give this file among the model's own."
    )
