"""The entry point: errors as single messages, and the cache of compiled code."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from rarejax.cli.arguments import BAD_INPUT, parser
from rarejax.core.errors import ModelError
from rarejax.driver.table import printable

_INTERRUPTED = 130


def _use_compilation_cache() -> None:
    """Keep compiled code between runs, unless JAX has been told where to, or RAREJAX_CACHE is empty."""
    import jax

    try:
        default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarejax"
        folder = os.environ.get("RAREJAX_CACHE", str(default))
        if folder and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            os.makedirs(folder, mode=0o700, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", folder)
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    except (OSError, RuntimeError):  # With no home to write to, compile each time.
        pass


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    arguments.argv = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # A program that calls this function keeps its own settings.
        _use_compilation_cache()
        warnings.formatwarning = lambda message, *_, **__: f"rarejax: warning: {printable(str(message))}\n"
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
