"""The one place where bytes become text, and the error that points into a file."""

import codecs
import os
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


class Place(NamedTuple):
    path: str
    line: int | None = None
    column: int | None = None
    """Counted from 0, in a table."""

    def __str__(self) -> str:
        if self.line is None or self.column is None:
            return self.path if self.line is None else f"{self.path}:{self.line}"
        letters, number = "", self.column + 1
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
    """The text, by its byte-order mark, else as UTF-16 or UTF-8 if it is that, else as `declared` or Windows-1252.

    Editors change a file's encoding without changing what it declares, so the bytes are trusted first.
    """
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:512]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    fallback = declared if declared and not declared.lower().replace("_", "-").startswith("utf") else "cp1252"
    for encoding in [marked] if marked else ["utf-8", fallback]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        except LookupError:
            raise place.error(f"The encoding {encoding!r} is unknown. Save the file as UTF-8.") from None
        if "\0" in text:
            break
        return text.lstrip("\ufeff")
    raise place.error("The file is not text in any encoding that could be recognised. Save it as UTF-8.")
