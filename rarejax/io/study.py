"""What a model's files hold: its logic, its data, and the words that describe them.

`rarejax.read` wants only the model. The command line also wants each of several top gates, the
labels, the unit of time, and a structure whose components have no data.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from rarejax.core.errors import ModelError, listing, unknown
from rarejax.core.validation import as_float, one_of, require
from rarejax.io import assembly, component_data, proof_tests, sources, times
from rarejax.io.component_data import ComponentData
from rarejax.io.entries import Entries, failure_data
from rarejax.io.networks import attributes, bare_edge_list, edge_list
from rarejax.io.networks.attributes import Described
from rarejax.io.networks.graph import Graph
from rarejax.io.open_psa.definitions import Definition
from rarejax.io.open_psa.reader import FaultTrees, Tree
from rarejax.io.place import Place
from rarejax.io.sources import Loader, StructureSource
from rarejax.io.structure_source import is_network, only_structure, with_doubt_of_header
from rarejax.io.tables import sets
from rarejax.io.tables.choices import Choices
from rarejax.io.tables.data_columns import Reading
from rarejax.io.tables.sheets import Sheet
from rarejax.io.times import TimeScale
from rarejax.structure.structure import Structure
from rarejax.system.model import System

if TYPE_CHECKING:
    from rarejax.dynamic.model import DynamicTree
    from rarejax.event_tree.model import EventTree
    from rarejax.repairable.model import Repairable


class Options(NamedTuple):
    """The arguments of `rarejax.read`, but for `top`."""

    time: float | str | None = None
    components: Any = None
    measure: str | None = None
    crews: int | None = None
    terminals: Iterable[Hashable] | str | None = None
    fails: str | None = None
    directed: bool = False
    encoding: str | None = None
    probability: float | None = None
    column: Any = None
    ignore: Any = None
    time_unit: str | None = None
    histogram: str | None = None
    phase: str | None = None
    frequencies: Mapping[str, Any] | None = None
    parameters: Mapping[str, Any] | None = None


@dataclass
class Subject:
    """One thing that can be analysed: a top gate, a network, a list of sets or an event tree."""

    structure: Structure
    entries: Entries
    labels: dict[str, str]
    """What the files call components, gates and nodes, beside their names."""
    model: Callable[[], "System | Repairable | EventTree | DynamicTree"]
    """Joins the structure to its data. It raises `LacksData` if some component has none."""
    top: str | None = None
    terminals: list[str] | str | None = None
    """The ids of a network's terminals, or `ALL`."""
    fails: str | None = None
    node_labels: dict[str, str] = field(default_factory=dict)
    is_event_tree: bool = False
    is_dynamic: bool = False
    """If so, `structure` has only the names of the events."""


class Study:
    """The files of one model, read once.

    Attributes:
        scale: The unit of the model's times.
        time: The mission time in that unit, if there is one.
        digests: The SHA-256 of each file, by its path.
    """

    def __init__(self, inputs: Sequence[sources.Input], options: Options) -> None:
        self._options = options
        self._file = Place(sources.name_of(inputs[0]))
        self.scale = TimeScale.chosen(options.time_unit)
        duration = None if options.time is None else checked_duration(options.time)
        choices = Choices(options.column, options.ignore)
        loader = Loader(options.encoding, choices, wants_network=_asks_for_network(options))
        found = loader.load(inputs)
        self.digests = loader.digests
        self._galileo = None
        if found.dynamic_trees:
            # The import is here so that reading a static model does not wait for it.
            from rarejax.io.galileo.subjects import only_file

            self._galileo = only_file(found, options)
            self.time: float | None = None if duration is None else self.scale.convert(duration)
            return
        self._refuse("parameters", "a Galileo file")
        source = only_structure(found, self._file, _asks_for_network(options))

        # A fault tree may settle the unit of time, so it comes before the tables.
        self._trees = None
        if source is None:
            self._trees = FaultTrees(
                found.fault_trees, duration, self.scale, options.histogram, choices
            )
            self.time = self._trees.time
        else:
            self.time = None if duration is None else self.scale.convert(duration)
        wants_lifetimes = options.measure in (
            *assembly.MEASURES_THAT_NEED_REPAIR,
            *proof_tests.MEASURES,
            "mttf",
        )
        reading = Reading(choices, self.scale, prefers_lifetime=wants_lifetimes)
        self._data = component_data.gather(
            found.component_tables, options.components, options.probability, loader, reading
        )
        if self._trees is not None:
            self._check_suits_a_tree(options)
            self._trees.take(self._entries(self._data.entries()))
        elif source is not None:
            self._subject = self._subject_of(source, reading)
        choices.check_all_are_used()
        self.scale.warn_of_guess()

    def subjects(self, tops: Sequence[str] = ()) -> list[Subject]:
        """What each of the gates `tops` is about. With none, the one thing that the files are."""
        if self._galileo is not None:
            from rarejax.io.galileo.subjects import subjects as of_galileo

            return of_galileo(self._galileo, tops, self.time, self._options.components)
        if self._trees is None:
            if tops:
                raise self._file.error("top= is for a fault tree, and this is not one.")
            self._refuse("phase", "an Open-PSA model with phases")
            self._refuse("frequencies", "an event tree")
            return [self._subject]
        entries = self._entries(self._data.entries())
        if self._trees.definitions.event_trees and not tops:
            return [self._event_tree(self._trees, entries)]
        self._refuse("frequencies", "an event tree")
        trees = [self._tree(self._trees, top) for top in self._trees.tops(tops)]
        self._trees.finish([tree.structure for tree in trees])
        subjects = []
        for tree in trees:
            system = partial(tree.system, self._data.default)
            labels = self._trees.labels() | _labels_in(entries)
            model = self._model_from(system, entries)
            subjects.append(Subject(tree.structure, entries, labels, model, top=tree.top))
        return subjects

    def _refuse(self, option: str, what: str) -> None:
        if getattr(self._options, option) is not None:
            raise self._file.error(f"{option}= is for {what}, and this is not one.")

    def _tree(self, trees: FaultTrees, top: Definition) -> Tree:
        phase = self._options.phase
        if phase is None and not (trees.definitions.alignments or trees.definitions.substitutions):
            return trees.tree(top)
        # The imports are here so that reading a plain fault tree does not wait for them.
        from rarejax.io.open_psa.event_trees.reader import gate_in_plant

        return gate_in_plant(trees, top, phase)

    def _event_tree(self, trees: FaultTrees, entries: Entries) -> Subject:
        from rarejax.event_tree.terms import MEASURES
        from rarejax.io.open_psa.event_trees.reader import EventTrees

        options = self._options
        if options.measure not in (None, *MEASURES):
            cause = unknown("measure of an event tree:", options.measure, MEASURES)
            raise self._file.error(f"{cause} To read one gate, give top=.")
        self._refuse("crews", "a model with repair")
        assembly.warn_of_repair_left_out(entries, list(entries))
        found = EventTrees(trees, options.phase, options.frequencies)
        labels = trees.labels() | found.labels() | _labels_in(entries)
        model = partial(found.model, self._data.default)
        return Subject(found.logic.structure, entries, labels, model, is_event_tree=True)

    def _entries(self, as_read: Entries) -> Entries:
        """The entries with their proof tests, which also give a time to a model that has none."""
        entries = proof_tests.with_tests(as_read, self._options.measure)
        if self.time is None and (period := proof_tests.longest_period(entries)) is not None:
            self.time = period
            self._file.warn(
                f"The mission is taken to be the longest time between tests, {period:g}. For"
                " another, give time=."
            )
        return entries

    def _check_suits_a_tree(self, options: Options) -> None:
        if self._data.default is not None and options.probability is None:
            kind = type(options.components).__name__
            raise ModelError(
                f"components must be a table's path or a mapping by name, not {kind}."
                " For the events that have no data, give probability=."
            )

    def _model_from(
        self, system: Callable[[], System], entries: Entries
    ) -> Callable[[], "System | Repairable"]:
        measure = self._options.measure
        crews = self._options.crews
        return lambda: assembly.with_repair(system(), entries, measure, crews, self._file)

    def _subject_of(self, source: StructureSource, reading: Reading) -> Subject:
        self._refuse("histogram", "a fault tree")
        if is_network(source, _asks_for_network(self._options)):
            return self._network(self._graph(source, reading))
        assert not isinstance(source, Described)
        entries = self._entries(self._data.entries())
        structure, places = sets.read(source, entries, reading.choices)
        assembly.warn_of_rows_without_data(entries, places)

        def system() -> System:
            try:
                return assembly.system_of(structure, entries, self._data, places, self.time)
            except assembly.LacksData as error:
                raise with_doubt_of_header(error, source, self._data) from None

        return Subject(structure, entries, _labels_in(entries), self._model_from(system, entries))

    def _graph(self, source: StructureSource, reading: Reading) -> Graph:
        directed = self._options.directed
        if isinstance(source, Described):
            return attributes.graph_of(source, directed, reading)
        if isinstance(source, Sheet):
            has_data = self._data.default is not None or any(self._data.layers)
            source = bare_edge_list.as_table(source, reading.choices, has_other_data=has_data)
        return edge_list.read(source, directed, reading)

    def _network(self, graph: Graph) -> Subject:
        fails = self._options.fails
        if fails is not None:
            fails = one_of("value of fails:", str(fails).casefold(), ("edges", "nodes", "both"))
        if graph.node_entries or fails in ("nodes", "both"):
            graph.rename_edges_called_as_nodes()
        entries = self._entries(self._data.entries_of_network(graph))
        with_data = failure_data(entries)
        terminals = graph.find_terminals(self._options.terminals)
        if fails is None:
            fails = graph.what_fails(with_data)
            _warn_of_doubtful_owners(graph, self._data)
        structure = graph.structure(terminals, fails)
        places = graph.places
        _check_overrides_of_network(graph, entries)
        assembly.warn_of_rows_without_data(entries, places)

        names = set(structure.names)
        perfect = [name for name in with_data if name in places and name not in names]
        if perfect:
            graph.place.warn(
                f"Only {fails} fail, so the data of {listing(perfect, 5)} are not used."
            )
        entries = {name: entry for name, entry in entries.items() if name not in perfect}
        system = partial(assembly.system_of, structure, entries, self._data, places, self.time)
        labels = graph.labels_of_components() | _labels_in(entries) | graph.labels
        model = self._model_from(system, entries)
        return Subject(
            structure,
            entries,
            labels,
            model,
            terminals=terminals,
            fails=fails,
            node_labels=graph.labels,
        )


def checked_duration(time: Any) -> times.Duration:
    """A user's time, which may be text with a unit."""
    duration = times.duration(time)
    rule = "finite and not negative"
    require("time", as_float("time", duration.value), lambda t: (t >= 0) & (t < math.inf), rule)
    return duration


def _labels_in(entries: Entries) -> dict[str, str]:
    return {name: entry.label for name, entry in entries.items() if entry.label}


def _asks_for_network(options: Options) -> bool:
    return options.terminals is not None or options.fails is not None or options.directed


def _check_overrides_of_network(graph: Graph, entries: Entries) -> None:
    """Refuse an unknown name if the graph has data of its own, as the override would be lost."""
    if all(entry.failure is None for _, entry in graph.entries):
        return
    known = graph.places
    for name, entry in entries.items():
        if entry.has_data and name not in known:
            raise entry.place.error(unknown("component", name, known))


def _warn_of_doubtful_owners(graph: Graph, data: ComponentData) -> None:
    """Say if a table gives data to a name that both a node and an edge have."""
    given = failure_data(data.entries())
    doubtful = [
        edge.name for edge in graph.edges if edge.name in graph.nodes and edge.name in given
    ]
    if doubtful:
        graph.place.warn(
            f"Both nodes and edges are called {listing(doubtful, 5)}, and the data are taken to be"
            " the edges'. Say which with fails='edges' or fails='nodes'."
        )
