"""Lists of cut sets or path sets: a set in each row, or a member in each row beside its set's
label.
"""

import difflib
import re
import warnings
from collections.abc import Collection

from rarejax.io.tables.headers import Table, is_comment
from rarejax.io.tables.numbers import is_number
from rarejax.io.tables.sheets import Cell, Row, Sheet, tidy
from rarejax.io.text import Place
from rarejax.structure.structure import Structure

_SEPARATOR = re.compile(r"\s*(?:[,;*&]|\sAND\s)\s*")


def read(source: Table | Sheet, known: Collection[str]) -> tuple[Structure, dict[str, Place]]:
    """The structure, and where each name first appears. `known` names settle how a cell is split."""
    sheet = source.sheet if isinstance(source, Table) else source
    if isinstance(source, Table) and not _header_is_data(source, known):
        groups = _groups(source)
        paths = source.find("path set") is not None
    else:
        groups = [list(row.values()) for row in _untitled(sheet.rows, known)]
        paths = False
    sets = list[list[str]]()
    places = dict[str, Place]()
    for cells in groups:
        sets.append(names := list[str]())
        for cell in cells:
            for name in _names(cell, known):
                names.append(name)
                places.setdefault(name, cell.place)
    if not (sets := [names for names in sets if names]):
        raise sheet.place.error("The list holds no sets.")
    return (Structure.from_path_sets if paths else Structure.from_cut_sets)(sets), places


def _header_is_data(table: Table, known: Collection[str]) -> bool:
    """Whether what looks like a header is a set, of components that are called "Event 1" or "MCS",
    say.
    """
    line = next(iter(table.columns.values())).head.place.line or 0
    above = (
        cell
        for row in table.sheet.rows[:100]
        for cell in row.values()
        if (cell.place.line or 0) <= line
    )
    names = known or {cell.text for row in table.rows for cell in row.values()}
    return any(cell.text in names for cell in above)


def _groups(table: Table) -> list[list[Cell]]:
    columns = table.columns
    label = table.find("cut set")
    label = table.find("path set") if label is None else label
    members = [j for j, c in columns.items() if c.field in ("member", "members")]
    long_form = not members and label is not None and (name := table.find("name")) is not None
    if long_form and columns[name].word != "id":  # type: ignore[index]
        return _by_label(table.rows, label, name)
    members = members or ([] if label is None else [label])
    # Members run on into the columns after theirs that have no header.
    end = min((j for j in columns if j > members[-1]), default=float("inf"))

    def is_member(j: int, cell: Cell) -> bool:
        return j in members or members[-1] < j < end or (j not in columns and not is_number(cell))

    return [[cell for j, cell in row.items() if is_member(j, cell)] for row in table.rows]


def _by_label(rows: list[Row], label: int | None, name: int | None) -> list[list[Cell]]:
    groups = dict[str, list[Cell]]()
    current = ""
    for row in rows:
        current = row[label].text if label in row else current  # A blank continues the set above.
        if name in row:
            groups.setdefault(current, []).append(row[name])
    return list(groups.values())


def _untitled(rows: list[Row], known: Collection[str]) -> list[Row]:
    """Without the phrases at the top that resemble no component."""
    rows = [row for row in rows if not is_comment(row)]
    for i, row in enumerate(rows):
        first, *others = row.values()
        words = re.split(r"[\s,;*&]+", " ".join(cell.text for cell in row.values()))
        if not known or " " not in first.text or any(word in known for word in words):
            return rows[i:]
        if any(difflib.get_close_matches(cell.text, known, 1, 0.7) for cell in (first, *others)):
            return rows[i:]
        warnings.warn(
            f"{first.place}: {first.text!r} is taken to be a title, not a cut set.", stacklevel=1
        )
    return rows


def _names(cell: Cell, known: Collection[str]) -> list[str]:
    if cell.text in known:
        return [cell.text]
    names = [
        tidy(name).strip("'\"")
        for name in _SEPARATOR.split(re.sub(r"^[{(](.*)[})]$", r"\1", cell.text).strip())
        if name
    ]
    if len(names) == 1 and len(words := names[0].split()) > 1 and names[0] not in known:
        if not known:
            raise cell.place.error(
                f"{cell.text!r} may be a title, one name or several."
                " Give a component table, or a header 'cut set' "
                "and names without spaces."
            )
        if any(word in known for word in words):
            return words
    return names
