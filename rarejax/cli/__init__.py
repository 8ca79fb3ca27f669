"""The `rarejax` command.

`main` reads the `arguments` as a `shell` gives them, and runs one of the `commands`. Those take a
`request`, do an `analysis`, and print its `output` or write a `report`. `streams` finds where each
file comes from or goes, and `advice` words the library's messages with flags. JAX is imported only
after the arguments have been read, so that `--help` and a mistyped flag are answered at once.
"""

from rarejax.cli.main import main

__all__ = ["main"]
