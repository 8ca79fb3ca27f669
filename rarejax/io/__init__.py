"""Reading and writing files. This package is internal: its functions are exported from `rarejax`
itself.
"""
