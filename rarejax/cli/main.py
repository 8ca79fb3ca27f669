"""The entry point: errors as single messages, and the cache of compiled code."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from rarejax.cli.arguments import BAD_INPUT, parser
from rarejax.core.disk_cache import keep_compiled
from rarejax.core.errors import ModelError
from rarejax.driver.table import printable

_INTERRUPTED = 130


def _use_compilation_cache() -> None:
    """Keep compiled code between runs, unless JAX has been told where to, or RAREJAX_CACHE is
    empty.
    """
    import jax

    folder = os.environ.get("RAREJAX_CACHE")
    if folder != "" and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with contextlib.suppress(ModelError):  # With nowhere to write to, compile each time.
            keep_compiled(folder)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    arguments.argv = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # A program that calls this function keeps its own settings.
        _use_compilation_cache()
        warnings.formatwarning = lambda message, *_, **__: (
            f"rarejax: warning: {printable(str(message))}\n"
        )
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
    from rarejax.cli import commands

    try:
        status = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
        return status
    except ModelError as error:
        print(f"rarejax: {printable(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("rarejax: interrupted before there was a result", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # The reader, such as head, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
