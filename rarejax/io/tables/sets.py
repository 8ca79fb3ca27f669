"""Lists of cut sets or path sets.

Most lists have one set in each row, with its members in one cell or in several. The long form has
one member in each row, beside the label of its set:

    cut set              cut set, component
    Pump A, Pump B       1,       Pump A
    Tank                 1,       Pump B
                         2,       Tank

The header is optional and names may hold spaces, so the text alone can be ambiguous. The `known`
names, which are those of the component tables, then settle how it is read.
"""

import difflib
import math
import re
from collections.abc import Collection

from rarejax.io.place import Place
from rarejax.io.tables.numbers import is_number
from rarejax.io.tables.sheets import Cell, Row, Sheet, first_cell, is_comment, tidy
from rarejax.io.tables.table import HEADER_SEARCH_ROWS, Table
from rarejax.structure.structure import Structure

_MEMBER_SEPARATOR = re.compile(r"\s*(?:[,;*&]|\sAND\s)\s*")
_WORD_SEPARATOR = re.compile(r"[\s,;*&]+")
_IN_BRACKETS = re.compile(r"^[{(](.*)[})]$")
# The similarity, as `difflib` measures it, from which a phrase is a misspelt name and not a title.
_MISSPELLING_SIMILARITY = 0.7


def read(source: Table | Sheet, known: Collection[str]) -> tuple[Structure, dict[str, Place]]:
    """The structure, and the place where each name first appears."""
    if isinstance(source, Table) and not _header_is_a_set(source, known):
        cells_of_sets = _cells_of_sets(source)
        are_paths = source.find("path set") is not None
    else:
        sheet = source.sheet if isinstance(source, Table) else source
        cells_of_sets = [list(row.values()) for row in _without_titles(sheet.rows, known)]
        are_paths = False

    sets = []
    places: dict[str, Place] = {}
    for cells in cells_of_sets:
        members = []
        for cell in cells:
            for name in _names_in(cell, known):
                members.append(name)
                places.setdefault(name, cell.place)
        if members:
            sets.append(members)
    if not sets:
        raise source.place.error("The list holds no sets.")
    structure = Structure.from_path_sets(sets) if are_paths else Structure.from_cut_sets(sets)
    return structure, places


def _header_is_a_set(table: Table, known: Collection[str]) -> bool:
    """Whether the seeming header is a set, of components called "Event 1" or "MCS", say.

    It is if it, or a row above it, holds a component's name.
    """
    header_line = next(iter(table.columns.values())).head.place.line or 0
    names = known or {cell.text for row in table.rows for cell in row.values()}
    return any(
        (cell.place.line or 0) <= header_line and cell.text in names
        for row in table.sheet.rows[:HEADER_SEARCH_ROWS]
        for cell in row.values()
    )


def _cells_of_sets(table: Table) -> list[list[Cell]]:
    """For each set, the cells that hold its members."""
    columns = table.columns
    set_column = table.find("cut set")
    if set_column is None:
        set_column = table.find("path set")
    member_columns = [j for j, column in columns.items() if column.field in ("member", "members")]
    if not member_columns and set_column is not None:
        name_column = table.find("name")
        # An "id" beside "cut set" numbers the sets, and names no component.
        if name_column is not None and columns[name_column].word != "id":
            return _cells_of_long_form(table.rows, set_column, name_column)
        member_columns = [set_column]

    # The members run on through any columns after theirs that have no heading.
    last = member_columns[-1]
    next_headed = min((j for j in columns if j > last), default=math.inf)

    def is_member(j: int, cell: Cell) -> bool:
        if j in member_columns or last < j < next_headed:
            return True
        return j not in columns and not is_number(cell)

    return [[cell for j, cell in row.items() if is_member(j, cell)] for row in table.rows]


def _cells_of_long_form(rows: list[Row], label_column: int, name_column: int) -> list[list[Cell]]:
    sets: dict[str, list[Cell]] = {}
    label = ""
    for row in rows:
        if label_column in row:  # A blank label continues the set above.
            label = row[label_column].text
        if name_column in row:
            sets.setdefault(label, []).append(row[name_column])
    return list(sets.values())


def _without_titles(rows: list[Row], known: Collection[str]) -> list[Row]:
    """The rows without comments, and without the phrases at the top that are no sets."""
    rows = [row for row in rows if not is_comment(row)]
    for index, row in enumerate(rows):
        if not _is_title(row, known):
            return rows[index:]
        title = first_cell(row)
        title.place.warn(f"{title.text!r} is taken to be a title, not a cut set.")
    return rows


def _is_title(row: Row, known: Collection[str]) -> bool:
    """Whether a row opens with a phrase, and nothing in it resembles a component."""
    if not known or " " not in first_cell(row).text:
        return False
    texts = [cell.text for cell in row.values()]
    if any(word in known for word in _WORD_SEPARATOR.split(" ".join(texts))):
        return False
    return not any(
        difflib.get_close_matches(text, known, 1, _MISSPELLING_SIMILARITY) for text in texts
    )


def _names_in(cell: Cell, known: Collection[str]) -> list[str]:
    """The members in one cell, such as `A`, `{A * B}` or `A B`."""
    if cell.text in known:
        return [cell.text]
    listed = _IN_BRACKETS.sub(r"\1", cell.text).strip()
    names = [tidy(name).strip("'\"") for name in _MEMBER_SEPARATOR.split(listed) if name]
    if len(names) != 1 or names[0] in known:
        return names

    # With no other separator, spaces may lie between names or within one.
    words = names[0].split()
    if len(words) <= 1:
        return names
    if not known:
        raise cell.place.error(
            f"{cell.text!r} may be a title, one name or several. Give a component table,"
            " or a header 'cut set' and names without spaces."
        )
    return words if any(word in known for word in words) else names
