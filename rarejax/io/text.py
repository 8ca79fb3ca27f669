"""The one place where bytes become text, and the error that points into a file."""

import codecs
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CURE = "Save it as UTF-8, or for a table give encoding= (--encoding)."
_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]")
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}")


class Place(NamedTuple):
    path: str
    line: int | None = None
    column: int | None = None
    """Counted from 0, in a table."""

    def __str__(self) -> str:
        if self.line is None or self.column is None:
            return self.path if self.line is None else f"{self.path}:{self.line}"
        letters = ""
        number = self.column + 1
        while number:
            number, digit = divmod(number - 1, 26)
            letters = chr(ord("A") + digit) + letters
        return f"{self.path}:{self.line} (cell {letters}{self.line})"

    def error(self, cause: object) -> ModelError:
        return ModelError(f"{self}: {cause}")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    place = Place(os.fspath(path))
    try:
        with Path(path).open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise place.error(f"Cannot read the file: {error.strerror}.") from None
    if len(data) > limits.FILE_BYTES:
        raise place.error(f"The file is larger than the limit of {limits.FILE_BYTES >> 20} MiB.")
    return data


def decode(data: bytes, place: Place, declared: str | None = None) -> str:
    """The text, by its byte-order mark, else as UTF-16 or UTF-8 if it is that, else as `declared`
    or Windows-1252.

    Editors change a file's encoding without changing what it declares, so the bytes are trusted
    first.
    """
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:512]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if declared is not None and declared.lower().startswith("utf"):
        declared = None
    for encoding in [marked] if marked else ["utf-8", declared or "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        except LookupError:
            raise place.error(
                f"The encoding {encoding!r} is unknown. Save the file as UTF-8."
            ) from None
        if "\0" in text:
            break
        if encoding == "cp1252" and declared is None:
            _question_guess(data, place)
        return text.lstrip("\ufeff")
    raise place.error(f"The file is not text in any encoding that could be recognised. {_CURE}")


def _question_guess(data: bytes, place: Place) -> None:
    """Nothing in a file tells one code page from another, but Western text has few accented letters
    in a row.
    """
    if _FOREIGN_WORD.search(data):
        warnings.warn(
            f"{place}: The file was read as Windows-1252, which may garble names. {_CURE}",
            stacklevel=1,
        )
    elif letter := _UTF8_LETTER.search(data):  # One name could be read in two ways.
        line = data.count(b"\n", 0, letter.start()) + 1
        raise place._replace(line=line).error(
            f"This line is UTF-8, but other parts of the file are not. {_CURE}"
        )
