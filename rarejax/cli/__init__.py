"""The `rarejax` command. JAX is imported only once the arguments have been read."""

from rarejax.cli.main import main

__all__ = ["main"]
