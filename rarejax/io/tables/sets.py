"""Lists of cut sets or path sets, with or without a header.

`set_rows` finds the cells of each set under a header, and `set_members` the names in those cells.
"""

import math
import re

from rarejax.core.errors import ModelError
from rarejax.io import limits
from rarejax.io.entries import Entries
from rarejax.io.place import Place
from rarejax.io.tables import set_members, set_rows, unread
from rarejax.io.tables.choices import Choices
from rarejax.io.tables.numbers import NumberReader, is_number
from rarejax.io.tables.set_rows import ListedSet
from rarejax.io.tables.sheets import Cell, Row, Sheet, first_cell, is_comment, joined
from rarejax.io.tables.table import HEADER_SEARCH_ROWS, Table
from rarejax.structure.structure import Structure

_NEGATION = re.compile(r"[/~¬!]|not\s", re.IGNORECASE)
# An export rounds its probabilities, and at worst to one digit. A lost member changes far more.
_ROUNDING = 1.5


def read(
    source: Table | Sheet, known: Entries, choices: Choices
) -> tuple[Structure, dict[str, Place]]:
    """The structure, and the place where each name first appears.

    `known` holds the entries of the component tables.
    """
    has_header = isinstance(source, Table) and not _header_is_a_set(source, known)
    if isinstance(source, Table) and has_header:
        listed = set_rows.listed_sets(source, known)
        are_paths = any(column.field == "path set" for column in source.columns.values())
        may_be_title = None
    else:
        sheet = source.sheet if isinstance(source, Table) else source
        rows = _without_titles(sheet.rows, known, choices)
        listed = [ListedSet(list(row.values())) for row in rows]
        are_paths = False
        may_be_title = first_cell(rows[0]) if rows and len(rows[0]) == 1 else None
    most_members = sum(set_members.most_names_in(cell) for each in listed for cell in each.cells)
    limits.check(most_members, limits.CELLS, "members of sets", source.place)
    spaces_join = any(_has_separators(each, known) for each in listed)

    sets = []
    places: dict[str, Place] = {}
    for each in listed:
        members = []
        for cell in each.cells:
            is_plain = spaces_join and cell is not may_be_title
            for name in set_members.names_in(cell, known, spaces_join=is_plain):
                members.append(name)
                places.setdefault(name, cell.place)
        sets.append(members)
    limits.check(len(places), limits.LISTED_SETS, "different names", source.place)
    if not places:
        raise source.place.error("The list holds no sets.")
    _check_unknown_names(places, known)
    if not known:
        _warn_of_lone_phrases(sets, places)
    if not has_header:
        _warn_if_first_may_be_header(listed, sets, known)
    if not are_paths:
        _compare_with_stated_results(listed, sets, known, source)
    sets = [members for members in sets if members]
    structure = Structure.from_path_sets(sets) if are_paths else Structure.from_cut_sets(sets)
    return structure, places


def _has_separators(listed: ListedSet, known: Entries) -> bool:
    return len(listed.cells) > 1 or any(set_members.is_list(cell, known) for cell in listed.cells)


def _header_is_a_set(table: Table, known: Entries) -> bool:
    """Whether the seeming header is a set, of components called "Event 1" or "MCS", say.

    It is if it, or a row above it, holds a component's name.
    """
    header_line = next(iter(table.columns.values())).head.place.line or 0
    names = known or {cell.text for row in table.rows for cell in row.values()}
    return any(
        (cell.place.line or 0) <= header_line and cell.text in names and not is_number(cell)
        for row in table.sheet.rows[:HEADER_SEARCH_ROWS]
        for cell in row.values()
    )


def _without_titles(rows: list[Row], known: Entries, choices: Choices) -> list[Row]:
    """The rows without comments, and without the phrases at the top that are no sets."""
    comments = [joined(row) for row in rows if is_comment(row)]
    unread.warn_of_notes([comment for comment in comments if not choices.ignores(comment.text)])
    rows = [row for row in rows if not is_comment(row)]
    for index, row in enumerate(rows[:HEADER_SEARCH_ROWS]):
        title = first_cell(row)
        if choices.ignores(joined(row).text):
            continue
        is_phrase = bool(known) and " " in title.text
        if not is_phrase or not set_members.resembles_no_name(row.values(), known):
            return rows[index:]
        title.place.warn(f"{title.text!r} is taken to be a title, not a cut set.")
    return rows


def _check_unknown_names(places: dict[str, Place], known: Entries) -> None:
    """Refuse what is plainly no component, since one probability for all would make it one."""
    negated = []
    for name, place in places.items():
        if name in known:
            continue
        cell = Cell(name, place)
        if is_number(cell) and re.search(r"^0?[.,]|\d[eE]-|%", name):
            raise place.error(
                f"{name!r} is a number among the members of a set."
                " Add a header that names its column, such as 'cut set,probability'."
            )
        if _NEGATION.match(name):
            negated.append(cell)
    unread.warn_of_cells(negated, "is read as a component of its own, and not as a negation")


def _warn_of_lone_phrases(sets: list[list[str]], places: dict[str, Place]) -> None:
    """A set of one name that is wordier than the others may be a note, or several names."""
    in_company = {name for members in sets if len(members) > 1 for name in members}
    most_spaces = max((name.count(" ") for name in in_company), default=0)
    phrases = [Cell(name, place) for name, place in places.items() if name.count(" ") > most_spaces]
    unread.warn_of_cells(phrases, "is read as the name of one component")


def _warn_if_first_may_be_header(
    listed: list[ListedSet], sets: list[list[str]], known: Entries
) -> None:
    """With no data to check the names against, a header in unknown words would pass for a set."""
    first, *others = sets
    if known or not others or any(name in members for members in others for name in first):
        return
    cell = listed[0].cells[0]
    cell.place.warn(
        f"The first row is read as a cut set. If it is a header, say so with"
        f" column={ {'cut set': cell.text} }. If not, add the header 'cut set' above it."
    )


def _compare_with_stated_results(
    listed: list[ListedSet], sets: list[list[str]], known: Entries, source: Table | Sheet
) -> None:
    """Warn where a set's stated order or probability is not that of the members that were read."""
    sheet = source.sheet if isinstance(source, Table) else source
    numbers = NumberReader([], sheet.delimiter)
    wrong_order = []
    wrong_probability = []
    for each, members in zip(listed, sets, strict=True):
        order = each.order
        if order is not None and order.text.isdecimal() and order.text != str(len(set(members))):
            wrong_order.append(order)
        if each.probability is None or not is_number(each.probability):
            continue
        factors = [known[name].failure if name in known else None for name in set(members)]
        if not all(isinstance(factor, float) for factor in factors):
            continue
        product = math.prod(factor for factor in factors if isinstance(factor, float))
        try:
            stated = numbers.read(each.probability, below_thousand=True)
        except ModelError:
            stated = math.nan
        if not members or not product / _ROUNDING <= stated <= product * _ROUNDING:
            wrong_probability.append(each.probability)
    unread.warn_of_cells(wrong_order, "is not the number of members that were read in its row")
    # Newer data change some of the products. Where most differ, the sets may be misread.
    if len(wrong_probability) > len(sets) / 2:
        predicate = "is not the product of its members' probabilities, which are used instead"
        unread.warn_of_cells(wrong_probability, predicate)
