"""Limits on what a file may ask for.

They lie far above the needs of real models, and make an absurd file fail quickly.
"""

FILE_BYTES = 256 * 2**20
"""The size of one file, of an unpacked workbook, and of all that one model includes."""

NESTING = 200
"""The depth of XML elements, through includes. References by name may chain to any depth."""

INCLUDES = 10_000
"""The number of files that one model includes."""

COMMON_CAUSE_EVENTS = 200_000
"""The number of events that a model's common-cause groups expand to."""

CELLS = 20_000_000
"""The number of cells in one table or workbook."""
