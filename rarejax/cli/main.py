"""The entry point, which turns each error into one line and an exit status."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from rarejax.cli import advice, exit_status, shell
from rarejax.core.disk_cache import keep_compiled
from rarejax.core.errors import ModelError
from rarejax.driver.table import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the process's own arguments, and return its status."""
    arguments = shell.parse(sys.argv[1:] if argv is None else argv)
    if argv is None:  # A program that calls this function keeps its own settings.
        _set_up_process()
    from rarejax.cli.commands import COMMANDS  # This imports JAX.

    try:
        shell.warn_of_repeats(arguments)
        status = COMMANDS[arguments.command](arguments)
        sys.stdout.flush()  # A closed pipe must show here, and not as Python exits.
        return status
    except ModelError as error:
        print(f"rarejax: {printable(advice.as_flags(str(error)))}", file=sys.stderr)
        return exit_status.BAD_INPUT
    except KeyboardInterrupt:
        print("rarejax: interrupted before there was a result", file=sys.stderr)
        return exit_status.INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. What is still buffered is discarded.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return exit_status.OK


def _set_up_process() -> None:
    _keep_compiled_code()
    warnings.formatwarning = _format_warning
    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal's encoding lacks is escaped, and does not lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")


def _keep_compiled_code() -> None:
    """Cache compiled code between runs, unless RAREJAX_CACHE is empty or JAX has its own cache."""
    import jax

    folder = os.environ.get("RAREJAX_CACHE")
    if folder == "" or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(ModelError):  # With nowhere to write to, compile each time.
        keep_compiled(folder)


def _format_warning(message: Warning | str, *_: object, **__: object) -> str:
    return f"rarejax: warning: {printable(advice.as_flags(str(message)))}\n"
