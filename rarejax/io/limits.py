"""Limits on what a model's files may ask for.

They lie far above the needs of real models, and make an absurd file fail quickly. Each is set so
that a file just within it is read in 3.5 GB of address space, which `python -m bench.files` checks.
"""

from dataclasses import dataclass

from rarejax.io.place import Place

FILE_BYTES = 128 * 2**20
"""The size of all of a model's files together, with workbooks unpacked."""

NESTING = 200
"""The depth of XML elements, through includes. References by name may chain to any depth."""

INCLUDES = 10_000
"""The number of files that one model includes."""

ELEMENTS = 1_000_000
"""The number of XML elements in a model's files."""

CELLS = 3_000_000
"""The number of cells in a model's tables, of members in a list of sets, and of words in GML
and Galileo files."""

WORKBOOK_CELLS = 1_000_000
"""The number of cells in one workbook, which is several times slower to read than CSV."""

COMPONENTS = 200_000
"""The number of rows in a component table or a worksheet, and of a network's nodes or edges."""

COMMON_CAUSE_EVENTS = 200_000
"""The number of events that a model's common-cause groups expand to."""

EVENTS_OF_A_GROUP = 2**14
"""The number of events that one group expands to. It is enough for every subset of 14 members."""

INSTRUCTIONS = 2_000_000
"""The number of steps along the paths of a model's event trees, and of gates that they build."""

LISTED_SETS = 1_000_000
"""The number of rows, and of different names, in a list of sets, and the most sets that the command
line lists. A spreadsheet has few more rows."""

DYNAMIC_ELEMENTS = 10_000
"""The number of events, gates and rules in a Galileo file, and of the inputs of a static gate."""

DYNAMIC_INPUTS = 1_000
"""The number of inputs of a dynamic gate or rule, some of which are compared in pairs."""

_CURE = "Leave out what the analysis does not need."


@dataclass
class Budget:
    """What a model's files have used so far. Each is counted before it is parsed."""

    size: int = 0
    cells: int = 0
    elements: int = 0

    def spend_bytes(self, count: int, place: Place) -> None:
        self.size += count
        if self.size > FILE_BYTES:
            raise place.error(f"The files are larger than the limit of {FILE_BYTES >> 20} MiB.")

    def spend_cells(self, count: int, place: Place) -> None:
        self.cells += count
        check(self.cells, CELLS, "cells", place)

    def spend_elements(self, count: int, place: Place) -> None:
        self.elements += count
        check(self.elements, ELEMENTS, "XML elements", place)


def check(count: int, limit: int, things: str, place: Place, cure: str = _CURE) -> None:
    """Refuse a `count` of `things` that is past its `limit`."""
    if count > limit:
        raise place.error(f"The model has more than the limit of {limit:,} {things}. {cure}")
