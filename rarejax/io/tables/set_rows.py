"""Which cells of a table of sets hold members, and which rows make one set.

An export seldom keeps its members under their heading. They spill under the next one, or the header
is shifted, or a set takes several rows, or a row is a summary:

    cut set, probability      No., Prob., Cut set              cut set, component
    A,       B, 2e-4          TOP, 8e-4,  2 of 2 cut sets      1,       A
    C,       6e-4             1,   2e-4,  A                    1,       B
                               ,   2e-2,  B                    2,       C

So each cell is judged by what it holds as well as by where it is. One that is neither a member nor
accounted for by its heading is named in a warning.
"""

import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

from rarejax.io import harmless
from rarejax.io.tables import set_members, unread
from rarejax.io.tables.columns import IGNORED
from rarejax.io.tables.numbers import is_blank, is_number
from rarejax.io.tables.set_columns import is_result, set_columns
from rarejax.io.tables.sheets import Cell, Row, first_cell, joined
from rarejax.io.tables.table import Table

_SUMMARY = re.compile(r"(grand |sub-?)?totals?\b|sum\b|top\b", re.IGNORECASE)


class ListedSet(NamedTuple):
    cells: list[Cell]
    """Those that hold its members."""
    order: Cell | None = None
    probability: Cell | None = None
    """What the table says of the set, if it does."""


def listed_sets(table: Table, known: Collection[str]) -> list[ListedSet]:
    """The sets of a table. `known` holds the names in the component tables."""
    unread.warn_of_notes([note for note in table.notes if not _names_the_kind(note, table)])
    layout = _Layout(table, known)
    sets = layout.sets()
    layout.warn()
    return sets


def _names_the_kind(title: Cell, table: Table) -> bool:
    """Whether a title only repeats that these are path sets."""
    are_paths = any(column.field == "path set" for column in table.columns.values())
    return are_paths and harmless.is_text(title.text.casefold().replace("path", ""))


class _Layout:
    """The columns of a table of sets, by what they are for."""

    def __init__(self, table: Table, known: Collection[str]) -> None:
        self._table = table
        self._known = known
        self._members, self._numbering, self._is_long = set_columns(table, known)
        others = {j: c for j, c in table.columns.items() if j not in self._members}
        self._results = {j for j, c in others.items() if is_result(c)} - {self._numbering}
        self._order = next((j for j, c in others.items() if c.field == "order"), None)
        self._probability = next((j for j, c in others.items() if c.field == "probability"), None)
        self._last_heading = max(table.columns)
        self._is_numbered = self._numbering is not None and any(
            self._numbering in row and is_number(row[self._numbering]) for row in table.rows
        )
        self._outside_heading: list[Cell] = []
        self._left_out: list[Cell] = []
        self._summaries: list[Cell] = []
        self._with_unread_cells: set[int] = set()

    def sets(self) -> list[ListedSet]:
        labelled = []
        for row in self._table.rows:
            if self._is_summary(row):
                self._summaries.append(joined(row))
            else:
                labelled.append((self._label(row), self._set_in(row)))
        if self._is_long or self._continues_over_rows(labelled):
            return self._joined(labelled)
        return [listed for _, listed in labelled]

    def warn(self) -> None:
        table = self._table
        unread.warn_of_cells(self._summaries, "is taken to be a summary, not a set")
        unread.warn_of_cells(
            self._outside_heading, "is under another heading, but is read as a member"
        )
        unread.warn_of_cells(self._left_out, "is not read as a member")
        # With no component table, the sets' own probabilities are the only ones in the files.
        if not self._known and self._probability is not None and table.cells_of(self._probability):
            head = table.columns[self._probability].head
            head.place.warn(
                f"{head.text!r} is not used, since a set's probability comes from its members'."
                f" To confirm it, give ignore={[head.text]}."
            )
        unread.warn_of_columns(table, table.columns.keys() - self._with_unread_cells)

    # One row.

    def _is_summary(self, row: Row) -> bool:
        """Whether a row is a total, or a line such as "Displaying 2 of 2 cut sets"."""
        is_at_an_end = row is self._table.rows[0] or row is self._table.rows[-1]
        first = first_cell(row)
        members = [row[j] for j in self._members if j in row]
        if _SUMMARY.match(first.text) and first.text not in self._known:
            is_bare_word = bool(_SUMMARY.fullmatch(first.text.rstrip(":")))
            if min(row) not in self._members and (is_bare_word or not members):
                return not self._known or set_members.resembles_no_name(members, self._known)
            # Under the members' heading, it takes a row with figures and nothing else.
            others = list(row.values())[1:]
            is_total = is_bare_word and "total" in first.text.casefold()
            has_only_figures = all(map(is_number, others)) and (is_total or bool(others))
            if min(row) in self._members and is_at_an_end and has_only_figures:
                return not self._known or set_members.resembles_no_name([first], self._known)

        # Among numbered rows, one that has words in place of its number.
        if not self._is_numbered or self._numbering not in row or is_number(row[self._numbering]):
            return False
        if self._known:
            return set_members.resembles_no_name(row.values(), self._known)
        return not members or (is_at_an_end and any(" " in cell.text for cell in members))

    def _label(self, row: Row) -> str | None:
        return row[self._numbering].text if self._numbering in row else None

    def _set_in(self, row: Row) -> ListedSet:
        inside = [j for j in self._members if j in row and not self._is_empty(row[j])]
        holds_list = any(set_members.is_list(row[j], self._known) for j in inside)
        spilt = 0 if self._is_long or holds_list else self._spill(row, inside)
        last = self._members[-1]

        cells = []
        by_heading = {}
        for j, cell in row.items():
            # The cells after a spill belong under the headings that it has pushed them from.
            heading = j - spilt if j > last + spilt else j
            if j in inside:
                cells.append(cell)
            elif last < j <= last + spilt:
                cells.append(cell)
                # With no names to go by, it could be half of a description.
                if not self._known and j not in self._results and j in self._table.columns:
                    self._outside_heading.append(cell)
            elif self._is_empty(cell):
                continue
            elif self._is_stray_member(cell, j, heading, holds_list):
                cells.append(cell)
            else:
                by_heading[heading] = cell
                self._account_for(cell, heading, could_have_spilt=not (holds_list or spilt))
        order = by_heading.get(self._order) if self._order is not None else None
        probability = by_heading.get(self._probability) if self._probability is not None else None
        return ListedSet(cells, order, probability)

    def _is_empty(self, cell: Cell) -> bool:
        return is_blank(cell) and cell.text not in self._known

    def _spill(self, row: Row, inside: list[int]) -> int:
        """How many members have pushed the rest of a row past the end of the header."""
        last = self._members[-1]
        overflow = max(row) - self._last_heading
        if overflow <= 0 or last + 1 not in self._table.columns or not inside:
            return 0
        names_are_numbers = is_number(row[inside[-1]])
        for count, j in enumerate(range(last + 1, last + 1 + overflow)):
            if j not in row or not self._may_be_name(row[j], j, names_are_numbers):
                return count
        return overflow

    def _may_be_name(self, cell: Cell, j: int, names_are_numbers: bool) -> bool:
        if is_number(cell):
            return cell.text in self._known or (names_are_numbers and cell.text.isdecimal())
        # An unquoted comma in a description pushes the row along too.
        is_phrase = " " in cell.text and j not in self._results and j in self._table.columns
        return not (
            is_phrase and self._known and set_members.resembles_no_name([cell], self._known)
        )

    def _is_stray_member(self, cell: Cell, j: int, heading: int, holds_list: bool) -> bool:
        """Whether a cell that is not under the members' heading is a member all the same."""
        column = self._table.columns.get(heading)
        if column is None:
            if not is_number(cell):
                return not self._is_long or cell.text in self._known
            follows_members = all(not self._members[-1] < k < j for k in self._table.columns)
            is_name = cell.text in self._known or cell.text.isdecimal()
            return follows_members and j > self._members[-1] and is_name and not self._is_long
        if column.field == IGNORED or is_number(cell) or holds_list or self._is_long:
            return False
        if heading == self._numbering and not self._is_numbered:
            return False
        is_under_numbers = heading in self._results or heading == self._numbering
        if not self._known:
            is_member = is_under_numbers and cell.text[:1] not in "<>≤≥~#("
        elif cell.text in self._known:
            is_member = is_under_numbers or self._is_next_to_members(j)
        else:  # A misspelt member is kept, for the error that names it.
            is_near = not set_members.resembles_no_name([cell], self._known)
            is_member = heading in self._results and is_near
        if is_member:
            self._outside_heading.append(cell)
        return is_member

    def _is_next_to_members(self, j: int) -> bool:
        return j in (self._members[0] - 1, self._members[-1] + 1)

    def _account_for(self, cell: Cell, heading: int, could_have_spilt: bool) -> None:
        """Note a cell that is no member, unless its heading explains it."""
        column = self._table.columns.get(heading)
        if column is not None and column.field == IGNORED:
            return
        if heading == self._numbering:
            if cell.text in self._known and not is_number(cell) and not self._is_long:
                self._left_out.append(cell)
        elif column is None:
            if heading != 0 or not cell.text.isdecimal():
                self._left_out.append(cell)
        elif heading in self._results:
            if not is_number(cell):
                self._left_out.append(cell)
        elif not is_number(cell) and self._could_be_member(cell, heading, could_have_spilt):
            self._left_out.append(cell)
        else:
            self._with_unread_cells.add(heading)

    def _could_be_member(self, cell: Cell, j: int, could_have_spilt: bool) -> bool:
        if self._known:
            return cell.text in self._known
        is_next = could_have_spilt and j == self._members[-1] + 1 and not self._is_long
        return is_next and " " not in cell.text

    # Sets of several rows.

    def _continues_over_rows(self, labelled: list[tuple[str | None, ListedSet]]) -> bool:
        """Whether each row has at most one member, and some lack or repeat their set's number."""
        cells = [cell for _, listed in labelled for cell in listed.cells]
        if not labelled or labelled[0][0] is None:
            return False
        if any(len(listed.cells) > 1 for _, listed in labelled):
            return False
        if any(set_members.is_list(cell, self._known) for cell in cells):
            return False
        for (label, _), (following, listed) in itertools.pairwise(labelled):
            if following in (None, label) and listed.cells:
                listed.cells[0].place.warn(
                    "A row that lacks or repeats the number of its set is taken to continue the"
                    " set above."
                )
                return True
        return False

    def _joined(self, labelled: list[tuple[str | None, ListedSet]]) -> list[ListedSet]:
        sets: dict[tuple[str | None, int], list[Cell]] = {}
        current = None
        run = 0
        for label, listed in labelled:
            # Labels gather a set from anywhere in the table, but plain numbers may start afresh.
            run += label not in (None, current) and not self._is_long
            current = label or current  # A blank label continues the set above.
            sets.setdefault((current, run), []).extend(listed.cells)
        return [ListedSet(cells) for cells in sets.values()]
