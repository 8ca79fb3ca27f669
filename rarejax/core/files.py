"""Writing a file in one step."""

import os
import tempfile
from pathlib import Path

from rarejax.core.errors import ModelError

PathLike = str | os.PathLike[str]


def replace_text(path: PathLike, text: str) -> None:
    """Write UTF-8 so that a run killed at any moment leaves the old file or the new."""
    target = Path(path).resolve()
    try:
        # A pipe or a device must not be replaced. The link to a pipe resolves to no file at all.
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(text.encode(errors="backslashreplace"))
            return
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".rarejax-") as folder:
            with open(temporary := Path(folder) / "new", "wb") as file:
                file.write(text.encode(errors="backslashreplace"))
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
    except OSError as error:
        raise ModelError(f"{path}: Cannot write the file: {error.strerror}.") from None
