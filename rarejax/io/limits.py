"""Limits on what a file may ask for. They lie far above real models, and make absurd ones fail
quickly.
"""

FILE_BYTES = 256 * 2**20
"""Of one file, and of all that one model includes."""
NESTING = 200
"""Of XML elements, and of includes. Gates and parameters that refer to each other may be any depth.
"""
INCLUDES = 10_000
COMMON_CAUSE_EVENTS = 200_000
CELLS = 20_000_000
"""Of one table or workbook."""
