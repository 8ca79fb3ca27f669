"""Telling what each file holds, by its content more than by its name."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from rarejax.core.files import PathLike
from rarejax.io import harmless, xml
from rarejax.io.galileo import syntax as galileo
from rarejax.io.limits import Budget
from rarejax.io.networks import gml, graphml, sndlib
from rarejax.io.networks.attributes import Described
from rarejax.io.place import Place
from rarejax.io.tables import delimited, workbook
from rarejax.io.tables.choices import Choices, shown
from rarejax.io.tables.columns import DATA_FIELDS
from rarejax.io.tables.sheets import Sheet
from rarejax.io.tables.table import Kind, Table, find_table
from rarejax.io.text import decode, read_bytes

# XML opens with "<", after any byte-order mark, white space, and the zero bytes of UTF-16.
_XML_OPENING = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff|[\s\0])*<")
_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

StructureSource = Described | Table | Sheet
"""A network, a table of edges or of sets, or a sheet with no header, which is either of those."""


class Stream(NamedTuple):
    """A file that has been read already, such as standard input."""

    name: str
    data: bytes


Input = PathLike | Stream


def name_of(given: Input) -> str:
    return given.name if isinstance(given, Stream) else os.fspath(given)


@dataclass
class Sources:
    """The contents of some files, sorted by what they are for."""

    fault_trees: list[xml.Element] = field(default_factory=list)
    """The roots of the Open-PSA files, which together make one model."""
    other_structures: list[StructureSource] = field(default_factory=list)
    component_tables: list[Table] = field(default_factory=list)
    dynamic_trees: list[tuple[Place, list[galileo.Statement]]] = field(default_factory=list)
    """Each Galileo file, with its statements."""


class Loader:
    """Reads the files of one model, within the limits.

    Attributes:
        digests: The SHA-256 of each file that has been read, included ones too, by its path.
    """

    def __init__(self, encoding: str | None, choices: Choices, *, wants_network: bool) -> None:
        self._kind_without_header = Kind.EDGES if wants_network else Kind.SETS
        self.digests: dict[str, str] = {}
        self._encoding = encoding
        self._choices = choices
        self._budget = Budget()

    def load(self, inputs: Iterable[Input]) -> Sources:
        """Read each file, and sort out what it holds."""
        sources = Sources()
        for given in inputs:
            self._add(sources, name_of(given), self._bytes_of(given))
        return sources

    def _bytes_of(self, given: Input) -> bytes:
        path = name_of(given)
        data = given.data if isinstance(given, Stream) else read_bytes(path)
        self._budget.spend_bytes(len(data), Place(path))
        self.digests[path] = hashlib.sha256(data).hexdigest()
        return data

    def _add(self, sources: Sources, path: str, data: bytes) -> None:
        if data.startswith(_XLS_SIGNATURE):
            raise Place(path).error(
                "This workbook is in the old xls format, or encrypted. Save it as xlsx or CSV."
            )
        if _is_xml(path, data):
            root = xml.parse(path, data, self._budget, read=self._bytes_of)
            if root.tag == "graphml":
                sources.other_structures.append(graphml.read(root))
            elif sndlib.is_xml(root):
                sources.other_structures.append(sndlib.read_xml(root))
            else:
                sources.fault_trees.append(root)
            return
        if _is_workbook(path, data):
            self._add_sheets(sources, workbook.read(data, path, self._budget), path)
            return

        text = decode(data, Place(path), self._encoding)
        if galileo.is_galileo(text, path):
            statements = galileo.statements(text, path, self._budget)
            sources.dynamic_trees.append((Place(path), statements))
        elif sndlib.is_native(text):
            sources.other_structures.append(sndlib.read_native(text, path))
        elif gml.is_gml(text) or path.lower().endswith(".gml"):
            sources.other_structures.append(gml.read(text, path, self._budget))
        else:
            sheet = delimited.read(
                text, path, self._choices, self._budget, self._kind_without_header
            )
            self._add_sheets(sources, [sheet], path)

    def _add_sheets(self, sources: Sources, sheets: list[Sheet], path: str) -> None:
        """Add the tables of one file. Beside a table, a sheet with no known header is not read."""
        choices = self._choices
        filled = [s for s in sheets if not (s.title and choices.ignores(s.title)) and s.rows]
        if not filled:
            raise Place(path).error("The file is empty.")
        tables = [find_table(sheet, choices, may_guess=len(filled) == 1) for sheet in filled]
        # Beside a sheet that plainly has the data, one of assumptions or results is not guessed at.
        if len(filled) > 1 and not any(map(_has_data, tables)):
            tables = [
                table or find_table(sheet, choices)
                for sheet, table in zip(filled, tables, strict=True)
            ]
        others = []
        for sheet, table in zip(filled, tables, strict=True):
            if table is None:
                others.append(sheet)
            elif table.kind is Kind.COMPONENTS:
                sources.component_tables.append(table)
            else:
                sources.other_structures.append(table)

        if len(filled) == 1:
            sources.other_structures += others
        elif len(others) == len(filled):
            raise Place(path).error(
                "No sheet has a header such as 'name, probability', 'cut set' or 'source, target'."
                f" {what_the_columns_are(others[0])}"
            )
        else:
            for sheet in filter(_says_something, others):
                sheet.place.warn(
                    f"This sheet has no header that is understood, and is not read."
                    f" {what_the_columns_are(sheet)} Or give ignore={[sheet.title]}."
                )


def what_the_columns_are(source: Sheet | Table) -> str:
    """Sentences that show a header that is not understood, and the option that would settle it."""
    if isinstance(source, Table):
        headings = [column.head.text for column in source.columns.values()]
    else:
        # A title above the header is narrower than it.
        headings = [cell.text for cell in max(source.rows[:10], key=len).values()]
    example = {"name": headings[0][:60]}
    if len(headings) > 1:
        example["probability"] = headings[-1][:60]
    return (
        f"Its columns are {shown(headings)}. Say which is which, as with column={example}. Other"
        " roles are 'rate', 'mtbf', 'mttr', 'cut set', 'source' and 'target'."
    )


def _has_data(table: Table | None) -> bool:
    if table is None or table.kind is Kind.SETS:
        return False
    return any(column.field in DATA_FIELDS for column in table.columns.values())


def _says_something(sheet: Sheet) -> bool:
    return not all(harmless.is_text(cell.text) for row in sheet.rows for cell in row.values())


def _is_xml(path: str, data: bytes) -> bool:
    return path.lower().endswith((".xml", ".graphml")) or bool(_XML_OPENING.match(data[:4096]))


def _is_workbook(path: str, data: bytes) -> bool:
    # A binary file that is called xlsx is a damaged workbook, and a text file of that name is CSV.
    is_binary = b"\0" in data[:64]
    return data.startswith(_ZIP_SIGNATURE) or (path.lower().endswith(".xlsx") and is_binary)
