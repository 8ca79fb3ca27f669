"""What the columns of a table of sets are for."""

import re
from collections.abc import Collection
from typing import NamedTuple

from rarejax.io.tables import set_members
from rarejax.io.tables.columns import CHOSEN, Column
from rarejax.io.tables.numbers import is_number
from rarejax.io.tables.table import Table

_RESULT_WORDS = re.compile(
    "prob|freq|unavail|order|share|total|cumul|percent|contrib|importance|^(p|q|pct|fv|value)$"
)
_NUMBERING_WORDS = ("no", "nr", "number", "id", "index", "rank", "cutsetno", "cutsetid")


class SetColumns(NamedTuple):
    members: list[int]
    numbering: int | None
    """The column that numbers or labels the sets, if there is one."""
    is_long: bool
    """Whether each row has one member, beside the label of its set."""


def is_result(column: Column) -> bool:
    """Whether a column holds what follows from the members and their data, like a set's order."""
    is_named = column.field in ("probability", "order") or _RESULT_WORDS.search(column.word)
    return bool(is_named or column.head.text == "%")


def set_columns(table: Table, known: Collection[str]) -> SetColumns:
    columns = table.columns
    headed_as_sets = [j for j, c in columns.items() if c.field in ("cut set", "path set")]
    numberings = [j for j, column in columns.items() if _is_numbering(column)]
    members = [j for j, c in columns.items() if c.field in ("member", "members")]
    chosen = [j for j in (*members, *headed_as_sets) if columns[j].rank == CHOSEN]
    names = table.find("name")
    if names is None or columns[names].rank != CHOSEN:
        members = sorted(chosen) or members
    if members:
        labels = [j for j in (*numberings, *headed_as_sets) if j not in members]
        return SetColumns(members, next(iter(labels), None), is_long=False)

    # "Cut set no" beside "Cut set" is its number.
    sets, *others = [j for j in headed_as_sets if j not in numberings] or headed_as_sets
    if others:
        table.find(str(columns[sets].field))  # It raises if two hold the same.
    if names is not None and names not in numberings:
        is_long = not _holds_members(table, sets, known)
        return SetColumns([names], sets, is_long) if is_long else SetColumns([sets], names, is_long)
    return SetColumns([sets], next((j for j in numberings if j != sets), None), is_long=False)


def _is_numbering(column: Column) -> bool:
    return column.rank != CHOSEN and (column.word in _NUMBERING_WORDS or column.head.text == "#")


def _holds_members(table: Table, j: int, known: Collection[str]) -> bool:
    """Whether "cut set" heads the members, so that the "name" beside it is that of the set."""
    names = table.find("name")
    if any(names in row and row[names].text in known for row in table.rows):
        return False
    cells = [cell for cell in table.cells_of(j) if not is_number(cell)]
    runs_on = j == max(table.columns) and any(j + 1 in row for row in table.rows)
    return runs_on or any(cell.text in known or set_members.is_list(cell, known) for cell in cells)
