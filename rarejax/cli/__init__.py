"""The `rarejax` command.

`main` reads the `arguments` and runs one of the `commands`, which take a `request`, do an
`analysis` and print its `output`. JAX is imported only after the arguments have been read, so
that `--help` and a mistyped flag are answered at once.
"""

from rarejax.cli.main import main

__all__ = ["main"]
