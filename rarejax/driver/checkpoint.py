"""The file from which a stopped run resumes.

It holds each schedule's pooled blocks and next block number. Blocks are functions of their numbers, so
the resumed run gives the answer of one that never stopped. The plan is made again from the key. Code
cannot be fingerprinted in full, so the first block is drawn again too, and must come out the same.
"""

import os
import time
import types
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.files import PathLike
from rarejax.driver import codec
from rarejax.driver.results import CHECKPOINT, VERSIONS, encoded
from rarejax.structure.structure import Structure

_INTERVAL = 1.0


def _identity(value: Any, depth: int = 0) -> Any:
    """JSON data that differs between models or requests, and is the same in every process."""
    if isinstance(value, Structure):
        return value._digest.hex()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if eqx.is_array(value):
        return codec.digest(codec.encode(value))
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, types.CodeType):
        return [value.co_names, [_identity(c, depth) for c in value.co_consts]]
    if isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or ()] + list(value.__defaults__ or ())
        # Integers, lists and arrays may be counters or logs.
        numbers = [x for x in held if isinstance(x, float)]
        return [value.__name__, _identity(value.__code__), _identity(numbers)]
    if isinstance(value, list | tuple):
        return [_identity(item, depth) for item in value]
    if isinstance(value, dict):
        return sorted([repr(name), _identity(item, depth)] for name, item in value.items())
    if is_dataclass(value):
        return [type(value).__name__, [_identity(getattr(value, f.name), depth) for f in fields(value)]]
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(value)):
        return [
            [jax.tree_util.keystr(path), _identity(leaf)] for path, leaf in jax.tree.leaves_with_path(value)
        ]
    inner = [getattr(value, name, None) for name in ("value", "function", "func")] if depth < 4 else []
    return [type(value).__name__, [_identity(x, depth + 1) for x in inner if callable(x)]]


class Checkpoint:
    """With no path, it does nothing."""

    def __init__(self, path: PathLike | None, model: Any, request: Any) -> None:
        self.state: dict[str, Any] = {}
        """What was stored, by section. It is empty for a new run."""
        self._path, self._written = path, time.monotonic()
        if path is None:
            return
        self._marks = {"model": codec.digest(_identity(model)), "request": codec.digest(_identity(request))}
        if not os.path.lexists(path):
            self._write(None)  # A path that cannot be written is better found now than after the first hour.
            return
        document = codec.read(path, {CHECKPOINT: VERSIONS[CHECKPOINT]})
        if document["model"] != self._marks["model"]:
            raise self.foreign("another model")
        if document["request"] != self._marks["request"]:
            raise self.foreign("a run with another key or other options (only max_seconds may change)")
        try:
            self.state = codec.decode(document["state"])
        except (KeyError, TypeError, ValueError):
            raise codec.damaged(path) from None

    def foreign(self, what: str) -> ModelError:
        return ModelError(
            f"{self._path}: This checkpoint is of {what}. It was left as it is. Use another path."
        )

    def confirm(self, first: Callable[[], Estimate], stored: Any) -> None:
        """Refuse to resume unless the first block is what it was."""
        if not np.allclose(first().value, stored, rtol=1e-6, atol=0, equal_nan=True):
            raise self.foreign("another model: its first samples no longer give the same result")

    def save(
        self, section: str, state: Callable[[], Any], result: Callable[[], Estimate | None], now: bool = False
    ) -> None:
        if self._path is None or not (now or time.monotonic() - self._written >= _INTERVAL):
            return
        start = time.monotonic()
        self.state[section] = state()
        self._write(result())
        self._written = start + 10 * (time.monotonic() - start)  # Writing takes a tenth of the time at most.

    def _write(self, result: Estimate | None) -> None:
        if self._path is not None and jax.process_index() == 0:
            content = {
                "state": codec.encode(self.state),
                "result": None if result is None else encoded(result),
            }
            codec.write(self._path, CHECKPOINT, VERSIONS[CHECKPOINT], self._marks | content)
