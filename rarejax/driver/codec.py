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
from rarejax.driver.stored_names import record_name, record_type


def encode(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return {"float": repr(float(value))}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = [
            repr(x) if isinstance(x, float) and not math.isfinite(x) else x
            for x in array.ravel().tolist()
        ]
        return {"array": array.dtype.name, "shape": array.shape, "data": data}
    if type(value) in (list, tuple):
        return {type(value).__name__: [encode(item) for item in value]}
    if isinstance(value, dict | Named):
        return {
            "dict" if isinstance(value, dict) else "named": [
                [encode(k), encode(v)] for k, v in value.items()
            ]
        }
    if (stored_name := record_name(type(value))) is not None:
        names = (
            value._fields
            if isinstance(value, tuple)
            else [f.name for f in dataclasses.fields(value)]
        )  # type: ignore[attr-defined]
        return {
            "record": stored_name,
            "fields": {name: encode(getattr(value, name)) for name in names},
        }
    raise ModelError(f"A {type(value).__name__} cannot be stored as JSON.")


def decode(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "float" in data:
        return float(data["float"])
    if "array" in data:
        if (dtype := np.dtype(data["array"])).kind not in "biuf":
            raise ValueError(f"arrays of {dtype} are not stored")
        return np.array(data["data"], dtype).reshape(data["shape"])
    if "record" in data:
        return _record(
            record_type(data["record"]),
            {name: decode(field) for name, field in data["fields"].items()},
        )
    ((kind, items),) = data.items()
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](map(decode, items))
    return {"dict": dict, "named": Named}[kind]((decode(k), decode(v)) for k, v in items)


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    record = object.__new__(kind)
    for field in dataclasses.fields(
        kind
    ):  # A field added since the file was written takes its default.
        has_default = field.default is not dataclasses.MISSING
        object.__setattr__(
            record,
            field.name,
            fields.get(field.name, field.default) if has_default else fields[field.name],
        )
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
    """The checked content of a file of one of the formats in `versions`, which gives the newest of
    each.
    """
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
