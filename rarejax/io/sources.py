"""Telling what each file holds, from its content and not its name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from rarejax.io import xml
from rarejax.io.tables import headers, sheets
from rarejax.io.tables.headers import Table
from rarejax.io.tables.sheets import Sheet
from rarejax.io.text import Place, read_bytes

_XML = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff|[\s\0])*<")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@dataclass
class Sources:
    trees: list[xml.Element] = field(default_factory=list)
    structures: list[xml.Element | Table | Sheet] = field(default_factory=list)
    """GraphML, edge lists and lists of sets. A bare `Sheet` has no header, which only a list of
    sets may lack.
    """
    components: list[Table] = field(default_factory=list)


def sort(paths: Iterable[str], encoding: str | None) -> Sources:
    found = Sources()
    for path in paths:
        data = read_bytes(path)
        if data.startswith(_OLD_WORKBOOK):
            raise Place(path).error(
                "This workbook is in the old xls format, or encrypted. Save it as xlsx or CSV."
            )
        if path.lower().endswith((".xml", ".graphml")) or _XML.match(data[:4096]):
            root = xml.parse(path, data)
            (found.structures if root.tag == "graphml" else found.trees).append(root)
        elif (
            data.startswith(b"PK\x03\x04") or path.lower().endswith(".xlsx") and b"\0" in data[:64]
        ):
            _add_sheets(found, sheets.from_workbook(data, path), path)
        else:
            _add_sheets(
                found,
                [sheets.from_text(data, path, encoding, lambda row: bool(headers.kind_of(row)))],
                path,
            )
    return found


def _add_sheets(found: Sources, every: list[Sheet], path: str) -> None:
    """Among several sheets, those with no known header are notes."""
    if not (filled := [sheet for sheet in every if sheet.rows]):
        raise Place(path).error("The file is empty.")
    tables = [table for sheet in filled if (table := headers.headed(sheet))]
    for table in tables:
        (found.components if table.kind == "components" else found.structures).append(table)
    if not tables and len(filled) > 1:
        raise Place(path).error(
            "No sheet has a header such as 'name, probability', 'cut set' or 'source, target'."
        )
    if not tables:
        found.structures.append(filled[0])
