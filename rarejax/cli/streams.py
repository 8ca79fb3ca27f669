"""Where input comes from and output goes: files, or with `-` the standard streams."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from rarejax.cli.shell import STANDARD_STREAM
from rarejax.core.errors import ModelError
from rarejax.core.files import replace_text
from rarejax.io import limits
from rarejax.io.sources import Input, Stream

_STANDARD_OUTPUT = (STANDARD_STREAM, "/dev/stdout", "/dev/fd/1")


def inputs(arguments: Namespace) -> tuple[list[Input], list[Input]]:
    """The model's files, and the tables of `--components`."""
    tables = arguments.components or []
    if [*arguments.files, *tables].count(STANDARD_STREAM) > 1:
        raise ModelError("Standard input can be only one of the files. Give - once.")
    return list(map(_input, arguments.files)), list(map(_input, tables))


def _input(path: str) -> Input:
    if path != STANDARD_STREAM:
        return path
    stream = getattr(sys.stdin, "buffer", sys.stdin)
    data = b"" if stream is None else stream.read(limits.FILE_BYTES + 1)
    return Stream("<stdin>", data.encode() if isinstance(data, str) else data)


def is_standard_output(path: str | None) -> bool:
    return path in _STANDARD_OUTPUT


def check_output(path: str | None, arguments: Namespace, also_read: Iterable[str] = ()) -> None:
    """Refuse a path that is an input or cannot be written, before any work is done for it."""
    if path is None:
        return
    if is_standard_output(path):
        if arguments.json:
            raise ModelError(f"--json and {path} would both write to standard output. Give one.")
        return
    checkpoint = getattr(arguments, "checkpoint", None)
    if checkpoint and os.path.abspath(checkpoint) == os.path.abspath(path):
        raise ModelError(f"{path}: This is the checkpoint. Write to another file.")
    read = [*arguments.files, *(arguments.components or []), *also_read]
    existing = [each for each in read if os.path.isfile(each)]
    if os.path.exists(path) and any(os.path.samefile(each, path) for each in existing):
        raise ModelError(f"{path}: This is one of the model's files. Write to another.")
    folder = os.path.dirname(path) or "."
    if not path or os.path.isdir(path) or not os.path.isdir(folder):
        raise ModelError(
            f"{path}: Cannot write the file: it is a folder, or its folder does not exist."
        )


def write(path: str, text: str) -> None:
    if not is_standard_output(path):
        replace_text(path, text)
        return
    # The byte-order mark is for spreadsheets, and would spoil the first heading in a pipe.
    text = text.removeprefix("\ufeff")
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
    else:
        sys.stdout.write(text)
    sys.stdout.flush()


def beside(path: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which what is printed for people stays out of a file on standard output."""
    if is_standard_output(path):
        return contextlib.redirect_stdout(sys.stderr)
    return contextlib.nullcontext()
