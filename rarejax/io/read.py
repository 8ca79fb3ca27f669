"""`rarejax.read`."""

import os
from collections.abc import Mapping
from typing import Any

from rarejax.core.arrays import as_float, require
from rarejax.core.errors import ModelError
from rarejax.io.open_psa import reader
from rarejax.system.model import System


def read(
    *paths: str | os.PathLike[str], time: float | None = None, top: str | None = None, components: Any = None
) -> System:
    """The model in one or more Open-PSA files.

    Args:
        time: The mission time, 8760 by default.
        top: The gate to analyse, if the files have several that no other uses.
        components: A mapping from name to probability or lifetime law, which replaces or completes the files' data.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ModelError("read needs one or more paths, each as an argument of its own.")
    if time is not None:
        require(
            "time", as_float("time", time), lambda t: (t >= 0) & (t < float("inf")), "finite and not negative"
        )
    if not isinstance(components or {}, Mapping):
        raise ModelError(f"components must be a mapping by name, not {type(components).__name__}.")
    return reader.read([os.fspath(path) for path in paths], time, top, components or {})
