"""An edge list with no header, which is given one so that `edge_list` can read it.

Each line has two nodes, with a delimiter or spaces between them. Further columns go by their
numbers, from "3". NetworkX's `write_edgelist` may end a line with a dictionary of attributes, whose
keys become headings.
"""

import ast
import re
import shlex
from dataclasses import replace

from rarejax.io import limits
from rarejax.io.tables.choices import Choices, shown
from rarejax.io.tables.columns import CHOSEN, DATA_FIELDS, Column
from rarejax.io.tables.numbers import NumberReader, is_number
from rarejax.io.tables.sheets import Cell, Row, Sheet, first_cell, is_comment, joined, tidy
from rarejax.io.tables.table import Kind, Table, kind_of, table_under

_WITH_ATTRIBUTES = re.compile(r"([^{]*?)[\s,]*(\{.*\})")
# A link that is down more often than not is an availability or a weight.
_LARGEST_LIKELY_PROBABILITY = 0.5
_LONGEST_LINE = 10_000


def as_table(sheet: Sheet, choices: Choices, *, has_other_data: bool) -> Table:
    """The edge list in a sheet. Unless the model `has_other_data`, a third column may hold some."""
    limits.check(len(sheet.rows), limits.COMPONENTS, "edges", sheet.place)
    notes = [joined(row) for row in sheet.rows if _is_comment(row)]
    notes = [note for note in notes if not choices.ignores(note.text)]
    positions: dict[str, int] = {}
    rows = [_split(row, positions) for row in sheet.rows if not _is_comment(row)]
    if not rows:
        raise sheet.place.error("The list holds no edges.")
    if kind_of(rows[0], choices) is Kind.EDGES:  # It has one after all, with spaces in between.
        table = table_under(replace(sheet, rows=rows), 0, Kind.EDGES, choices)
        table.notes += notes
        return table
    _check_has_no_header(rows)

    place = first_cell(rows[0]).place._replace(column=None)
    columns = {j: choices.column_of(Cell(heading, place)) for heading, j in positions.items()}
    choices.meet(positions)
    for field in ("source", "target"):
        free = [j for j, column in columns.items() if column.field is None]
        if free and all(column.field != field for column in columns.values()):
            columns[free[0]] = columns[free[0]]._replace(field=field)
    table = Table(Kind.EDGES, sheet, columns, rows, notes)
    if not has_other_data and not any(column.field in DATA_FIELDS for column in columns.values()):
        _guess_probabilities(table)
    return table


def _is_comment(row: Row) -> bool:
    """The graph collections also mark their comments with a percent sign."""
    return is_comment(row) or first_cell(row).text.startswith("%")


def _split(row: Row, positions: dict[str, int]) -> Row:
    """A line's cells. `positions` holds the column of each heading, and gains any new ones."""
    line = joined(row)
    if len(line.text) > _LONGEST_LINE:
        raise line.place.error("This line is too long to be an edge.")
    with_attributes = _WITH_ATTRIBUTES.fullmatch(line.text)
    if with_attributes:
        texts = dict(enumerate(_words(with_attributes[1].replace(", ", " "), line)))
    elif len(row) == 1:
        texts = dict(enumerate(_words(line.text, line)))
    else:
        texts = {j: cell.text for j, cell in row.items()}
    if not texts:
        raise line.place.error("An edge needs a node at each end.")
    by_heading = {str(j + 1): text for j, text in texts.items()}
    if with_attributes:
        by_heading |= _attributes(with_attributes[2], line)

    cells = {}
    for heading, text in by_heading.items():
        j = positions.setdefault(heading, len(positions))
        cells[j] = Cell(text, line.place._replace(column=None))
    return dict(sorted(cells.items()))


def _words(text: str, line: Cell) -> list[str]:
    if '"' not in text:
        return text.split()
    try:
        return [tidy(word) for word in shlex.split(text)]
    except ValueError:
        raise line.place.error("A quotation is not closed.") from None


def _attributes(text: str, line: Cell) -> dict[str, str]:
    try:
        return {str(key): str(value) for key, value in ast.literal_eval(text).items()}
    except (ValueError, TypeError, SyntaxError, AttributeError, RecursionError, MemoryError):
        raise line.place.error(f"{text[:60]!r} is not a dictionary of attributes.") from None


def _check_has_no_header(rows: list[Row]) -> None:
    """Refuse a first row that is a header in unknown words, which would pass for an edge."""
    first, *others = rows
    if not others:
        return
    texts = {cell.text for row in others for cell in row.values()}
    is_apart = not any(cell.text in texts for cell in first.values())
    heads_numbers = any(
        not is_number(cell) and all(j in row and is_number(row[j]) for row in others)
        for j, cell in first.items()
    )
    # In a network, an edge that touches no other is of no use.
    if is_apart and (heads_numbers or not any(map(is_number, first.values()))):
        headings = [cell.text for cell in first.values()]
        advice = dict(zip(("source", "target"), headings, strict=False))
        raise first_cell(first).place.error(
            f"This row is no edge of the network, and is not understood as a header. Its cells are"
            f" {shown(headings)}. Say which columns hold the ends, as with column={advice}."
        )


def _guess_probabilities(table: Table) -> None:
    """Take a lone third column of small numbers to hold the probabilities of failure."""
    if len(table.columns) != 3:
        return
    j, column = max(table.columns.items(), key=lambda item: item[0])
    cells = table.cells_of(j)
    if column.head.text != "3" or column.field is not None or not all(map(is_number, cells)):
        return
    numbers = NumberReader(cells, table.sheet.delimiter)
    values = [numbers.read(cell, below_thousand=True) for cell in cells]
    if all(0 <= value < _LARGEST_LIKELY_PROBABILITY for value in values):
        table.columns[j] = Column(column.head, "probability", "probability", rank=CHOSEN)
        column.head.place.warn(
            "The third column is taken to be the probability of failure. Confirm it with"
            " column={'probability': '3'}, or give it another role."
        )
