"""What the commands give for an event tree: its ranked sequences, and their cut sets."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import rarejax as rj
from rarejax.cli import groups, output, request, streams
from rarejax.cli.analysis import count_of_sets
from rarejax.cli.outcome import Outcome
from rarejax.cli.output import Table
from rarejax.cli.request import Case
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.types import Float, Key
from rarejax.driver.table import as_text
from rarejax.event_tree.cut_sets import CutSet, CutSets
from rarejax.event_tree.model import EventTree
from rarejax.event_tree.terms import lacking_frequency
from rarejax.io import limits
from rarejax.structure.bdd import MAX_NODES

Columns = dict[str, Float[np.ndarray, " sequences"]]
_ERROR = "standard error"


class Ranking(NamedTuple):
    """Figures for each of an event tree's sequences."""

    tree: EventTree
    columns: Columns

    @classmethod
    def of(
        cls, key: Key, tree: EventTree, result: Estimate, name: str, options: Mapping[str, Any]
    ) -> "Ranking":
        """`result` under `name`. An exact probability has any known frequency beside it."""
        columns = {name: np.asarray(result.value)}
        if np.any(result.std_error):
            columns[_ERROR] = np.asarray(result.std_error)
        elif name == "probability" and not lacking_frequency(tree):
            in_frequency: dict[str, Any] = {**options, "measure": "frequency", "checkpoint": None}
            columns["frequency"] = np.asarray(rj.estimate(key, tree, **in_frequency).value)
        return cls(tree, columns)

    @property
    def leading(self) -> Float[np.ndarray, " sequences"]:
        """The figure that ranks them."""
        return self.columns.get("frequency", next(iter(self.columns.values())))

    def table(self, only: tuple[tuple[str, str], ...] | None = None) -> Table:
        names = self.tree.sequences
        kept = set(names if only is None else only)
        rows = [
            (*names[place], *(float(column[place]) for column in self.columns.values()))
            for place in np.argsort(-self.leading, kind="stable")
            if names[place] in kept
        ]
        return Table(["initiator", "sequence", *self.columns], rows)

    def table_of_groups(self) -> Table:
        """The totals of the file's groups. Their errors are added, which may overstate them."""
        columns = {name: each for name, each in self.columns.items() if "percentile" not in name}
        places = {name: place for place, name in enumerate(self.tree.sequences)}
        rows = []
        for group, members in self.tree.groups.items():
            chosen = [places[member] for member in members]
            # Probabilities that are given different initiators cannot be added.
            can_add = "probability" not in columns or len({name for name, _ in members}) == 1
            totals = (
                float(each[chosen].sum()) if can_add or name == "frequency" else ""
                for name, each in columns.items()
            )
            rows.append((group, len(members), *totals))
        return Table(["group", "sequences", *columns], rows)


def estimate(arguments: Namespace, case: Case) -> Outcome:
    """The value of every sequence."""
    tree = case.model
    assert isinstance(tree, EventTree)
    key = request.random_key(arguments)
    options = request.run_options(arguments, case)
    extra_data: dict[str, Any] = {}
    if arguments.uncertainty is None:
        result = rj.estimate(key, tree, **options)
        ranking = Ranking.of(key, tree, result, case.measure, options)
    else:
        spread = rj.uncertainty(key, tree, n=arguments.uncertainty, **options)
        result = spread.estimate
        columns = {case.measure: result.value, _ERROR: result.std_error}
        columns |= {f"{q}th percentile": spread.percentile(q) for q in output.PERCENTILES}
        ranking = Ranking(tree, columns)
        extra_data["clipped"] = spread.clipped

    def data() -> dict[str, Any]:
        sequences = [
            {"initiator": initiator, "sequence": sequence, "value": result.value[place]}
            | {output.json_key(name): column[place] for name, column in ranking.columns.items()}
            for place, (initiator, sequence) in enumerate(tree.sequences)
        ]
        header, rows = ranking.table_of_groups()
        totals = [dict(zip(map(output.json_key, header), row, strict=True)) for row in rows]
        own = {"measure": case.measure, "sequences": sequences, "groups": totals}
        return output.estimate_data(result) | own | extra_data

    def show() -> None:
        tables = [] if streams.is_standard_output(arguments.csv) else [ranking.table()]
        for table in (*tables, ranking.table_of_groups()):
            if table.rows:
                print(as_text(*table), end="\n\n")
        output.print_method(result, output.time_rows(case))

    return Outcome(data, ranking.table, show, (result,))


class SequenceCutSets(NamedTuple):
    """The minimal cut sets of a total's sequences."""

    measure: str
    counts: dict[int, int]
    listed: list[CutSet]
    sum_of_values: float

    @classmethod
    def of(
        cls,
        case: Case,
        max_nodes: int | None,
        most: int | None,
        max_order: int | None = None,
        cutoff: float | None = None,
    ) -> "SequenceCutSets":
        assert isinstance(case.model, EventTree)
        sets = CutSets(case.model, case.measure, MAX_NODES if max_nodes is None else max_nodes)
        listed = sets.listed(max_order, cutoff, most, limits.LISTED_SETS)
        return cls(case.measure, sets.counts_by_order(), listed, sets.total())

    def summary(self) -> str:
        count = count_of_sets("cut", self.counts)
        return f"{count} Their values leave out the success branches."

    def table(self) -> Table:
        names = groups.names_of([(each.initiator, each.sequence) for each in self.listed])
        rows = [
            (
                each.value,
                name if each.phase is None else f"{name} in {each.phase}",
                len(each.events),
                ", ".join(map(str, each.events)),
            )
            for each, name in zip(self.listed, names, strict=True)
        ]
        return Table([self.measure, "sequence", "order", "cut set"], rows)


def cutsets(arguments: Namespace, case: Case, most: int | None) -> Outcome:
    if arguments.paths:
        raise ModelError("An event tree has no path sets. For those of a gate, give top=.")
    sets = SequenceCutSets.of(
        case, arguments.max_nodes, most, arguments.max_order, arguments.cutoff
    )

    def data() -> dict[str, Any]:
        return {
            "count": sum(sets.counts.values()),
            "by_order": sets.counts,
            "measure": sets.measure,
            "cut_sets": [each._asdict() for each in sets.listed],
        }

    def show() -> None:
        print(sets.summary())
        if sets.listed and not streams.is_standard_output(arguments.csv):
            print(as_text(*sets.table()))

    return Outcome(data, sets.table, show)
