"""Results and the state of runs as JSON data, in files that are replaced atomically.

Nothing in a file is ever executed. It can name only rarejax's own record types.
"""

import dataclasses
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rarejax._version import __version__
from rarejax.core.errors import ModelError
from rarejax.core.files import PathLike, replace_text
from rarejax.core.named import Named
from rarejax.driver.storage.names import record_name, record_type

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}
_MAPPINGS: dict[str, Any] = {"dict": dict, "named": Named}


def encode(value: Any) -> Any:
    """`value` as JSON data, in which every container is a mapping that says what it is."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return {"float": repr(float(value))}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = [_as_json_number(number) for number in array.ravel().tolist()]
        return {"array": array.dtype.name, "shape": array.shape, "data": data}
    if type(value) in (list, tuple):
        return {type(value).__name__: [encode(item) for item in value]}
    if isinstance(value, dict | Named):
        # As pairs, since JSON's own keys can only be strings.
        pairs = [[encode(key), encode(item)] for key, item in value.items()]
        return {"dict" if isinstance(value, dict) else "named": pairs}
    stored_name = record_name(type(value))
    if stored_name is None:
        raise ModelError(f"A {type(value).__name__} cannot be stored as JSON.")
    fields = {name: encode(getattr(value, name)) for name in field_names(type(value))}
    return {"record": stored_name, "fields": fields}


def _as_json_number(number: Any) -> Any:
    """JSON has no infinity or NaN, so those are written as text."""
    return repr(number) if isinstance(number, float) and not math.isfinite(number) else number


def field_names(kind: Any) -> list[str]:
    """Those of a named tuple or a dataclass."""
    if issubclass(kind, tuple):
        return list(kind._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(kind)]


def decode(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "float" in data:
        return float(data["float"])
    if "array" in data:
        dtype = np.dtype(data["array"])
        if dtype.kind not in "biuf":
            raise ValueError(f"arrays of {dtype} are not stored")
        return np.array(data["data"], dtype).reshape(data["shape"])
    if "record" in data:
        fields = {name: decode(field) for name, field in data["fields"].items()}
        return _record(record_type(data["record"]), fields)
    ((kind, items),) = data.items()
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(decode, items))
    return _MAPPINGS[kind]((decode(key), decode(item)) for key, item in items)


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    # The fields are set directly, since a constructor may take other arguments.
    record = object.__new__(kind)
    for field in dataclasses.fields(kind):
        # A field that was added after the file was written takes its default.
        is_newer = field.name not in fields and field.default is not dataclasses.MISSING
        object.__setattr__(record, field.name, field.default if is_newer else fields[field.name])
    return record


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def write(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    document = {
        "format": kind,
        "version": version,
        "rarejax": __version__,
        "sha256": digest(content),
        **content,
    }
    replace_text(path, json.dumps(document, allow_nan=False))


def read(path: PathLike, versions: dict[str, int]) -> dict[str, Any]:
    """The checked content of a file. `versions` has the newest version of each format allowed."""
    try:
        document = json.loads(Path(path).read_bytes())
        kind = document.pop("format")
        version = document.pop("version")
        checksum = document.pop("sha256")
        writer = document.pop("rarejax")
        newer = kind in versions and version > versions[kind]
    except OSError as error:
        raise ModelError(f"{path}: Cannot read the file: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged(path) from None
    if kind not in versions:
        raise ModelError(
            f"{path}: This is a {kind} file, not a {' or '.join(versions)} file."
            " It was left as it is."
        )
    if newer:
        raise ModelError(
            f"{path}: rarejax {writer} wrote this in a newer format (version {version})."
            " Upgrade rarejax."
        )
    if checksum != digest(document):
        raise damaged(path)
    return document


def damaged(path: PathLike) -> ModelError:
    return ModelError(
        f"{path}: The file is damaged, or rarejax did not write it. It was left as it is."
    )
