"""Telling what each file holds, by its content more than by its name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from rarejax.io import xml
from rarejax.io.place import Place
from rarejax.io.tables import delimited, workbook
from rarejax.io.tables.sheets import Sheet
from rarejax.io.tables.table import Kind, Table, find_table
from rarejax.io.text import read_bytes

# XML opens with "<", after any byte-order mark, white space, and the zero bytes of UTF-16.
_XML_OPENING = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff|[\s\0])*<")
_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

StructureSource = xml.Element | Table | Sheet
"""GraphML, a table of edges or sets, or a sheet with no header, which must be a list of sets."""


@dataclass
class Sources:
    """The contents of some files, sorted by what they are for."""

    fault_trees: list[xml.Element] = field(default_factory=list)
    """The roots of the Open-PSA files, which together make one model."""
    other_structures: list[StructureSource] = field(default_factory=list)
    component_tables: list[Table] = field(default_factory=list)


def load(paths: Iterable[str], encoding: str | None) -> Sources:
    """Read each file, and sort out what it holds."""
    sources = Sources()
    for path in paths:
        data = read_bytes(path)
        if data.startswith(_XLS_SIGNATURE):
            raise Place(path).error(
                "This workbook is in the old xls format, or encrypted. Save it as xlsx or CSV."
            )
        if _is_xml(path, data):
            root = xml.parse(path, data)
            if root.tag == "graphml":
                sources.other_structures.append(root)
            else:
                sources.fault_trees.append(root)
        elif _is_workbook(path, data):
            _add_sheets(sources, workbook.read(data, path), path)
        else:
            _add_sheets(sources, [delimited.read(data, path, encoding)], path)
    return sources


def _is_xml(path: str, data: bytes) -> bool:
    return path.lower().endswith((".xml", ".graphml")) or bool(_XML_OPENING.match(data[:4096]))


def _is_workbook(path: str, data: bytes) -> bool:
    # A binary file that is called xlsx is a damaged workbook, and a text file of that name is CSV.
    is_binary = b"\0" in data[:64]
    return data.startswith(_ZIP_SIGNATURE) or (path.lower().endswith(".xlsx") and is_binary)


def _add_sheets(sources: Sources, sheets: list[Sheet], path: str) -> None:
    """Add the tables of one file. Beside a table, a sheet with no known header is just notes."""
    filled = [sheet for sheet in sheets if sheet.rows]
    if not filled:
        raise Place(path).error("The file is empty.")
    tables = [table for table in map(find_table, filled) if table is not None]
    for table in tables:
        if table.kind is Kind.COMPONENTS:
            sources.component_tables.append(table)
        else:
            sources.other_structures.append(table)
    if tables:
        return
    if len(filled) > 1:
        raise Place(path).error(
            "No sheet has a header such as 'name, probability', 'cut set' or 'source, target'."
        )
    sources.other_structures.append(filled[0])
