"""Reading a file's bytes, and the one place where bytes become text."""

import codecs
import os
import re
from pathlib import Path

from rarejax.io import limits
from rarejax.io.place import Place

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = "cp1252"
_CURE = "Save it as UTF-8, or for a table give encoding=."
_ACCENTED_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]")
_THREE_NON_ASCII_BYTES = re.compile(rb"[\x80-\xff]{3}")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, unless it cannot be read or is too large."""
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
    """The text of a file, in whichever encoding it was saved.

    Editors change a file's encoding without changing what it declares, so the bytes are trusted
    first. A byte-order mark or the zero bytes of UTF-16 settle it. Otherwise UTF-8 is tried, and
    then the `declared` code page, which by default is Windows-1252.
    """
    if declared is not None and declared.lower().startswith("utf"):
        declared = None
    evident = _evident_encoding(data)
    candidates = [evident] if evident else ["utf-8", declared or _WINDOWS_1252]
    for encoding in candidates:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        except LookupError:
            raise place.error(
                f"The encoding {encoding!r} is unknown. Save the file as UTF-8."
            ) from None
        if "\0" in text:  # The file is binary.
            break
        if encoding == _WINDOWS_1252 and declared is None:
            _check_looks_western(data, place)
        return text.lstrip("\ufeff")
    raise place.error(f"The file is not text in any encoding that could be recognised. {_CURE}")


def _evident_encoding(data: bytes) -> str | None:
    """The encoding, if the first bytes show it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every ASCII character has one zero byte, and its side gives the byte order.
    head = data[:512]
    if head.count(0) <= len(head) / 4:
        return None
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _check_looks_western(data: bytes, place: Place) -> None:
    """Warn or raise if Windows-1252 is probably the wrong guess.

    Nothing in a file tells one code page from another. But Western text has few accented letters
    in a row, whereas a Cyrillic or Greek word has no ASCII at all.
    """
    if _THREE_NON_ASCII_BYTES.search(data):
        place.warn(f"The file was read as Windows-1252, which may garble names. {_CURE}")
        return
    # In a file of mixed encodings, one name could be read as two different components.
    letter = _ACCENTED_UTF8_LETTER.search(data)
    if letter:
        line = data.count(b"\n", 0, letter.start()) + 1
        raise place._replace(line=line).error(
            f"This line is UTF-8, but other parts of the file are not. {_CURE}"
        )
