"""What a checkpoint knows its model and its request by: JSON data that is the same in every
process.
"""

import types
from dataclasses import fields, is_dataclass
from typing import Any

import equinox as eqx
import jax

from rarejax.core.user.function import UserFunction
from rarejax.driver import codec
from rarejax.driver.stored_names import checkpoint_name
from rarejax.structure.structure import Structure

_SINCE_FORMAT_2 = {"LimitState": ("_g", "_integers"), "Levels": ("custom",)}
"""Fields that format 1 did not have. They say nothing that the others and the fingerprints do not.
"""


def identity(value: Any, depth: int = 0) -> Any:
    """It differs between models or requests. An untraced function is known only by its source and
    its floats.
    """
    if isinstance(value, Structure):
        return value._digest.hex()
    if isinstance(
        value, UserFunction
    ):  # Its fingerprint depends on the version of JAX, so it is kept apart.
        return "a traced function"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if eqx.is_array(value):
        return codec.digest(codec.encode(value))
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, types.CodeType):
        return [value.co_names, [identity(c, depth) for c in value.co_consts]]
    if isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or ()] + list(
            value.__defaults__ or ()
        )
        # Integers, lists and arrays may be counters or logs.
        numbers = [x for x in held if isinstance(x, float)]
        return [value.__name__, identity(value.__code__), identity(numbers)]
    if isinstance(value, list | tuple):
        return [identity(item, depth) for item in value]
    if isinstance(value, dict):
        return sorted([repr(name), identity(item, depth)] for name, item in value.items())
    if is_dataclass(value):
        later = [
            name
            for kind in type(value).__mro__
            for name in _SINCE_FORMAT_2.get(checkpoint_name(kind), ())
        ]
        parts = [getattr(value, field.name) for field in fields(value) if field.name not in later]
        return [checkpoint_name(type(value)), identity(parts, depth)]
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(value)):
        return [
            [jax.tree_util.keystr(path), identity(leaf)]
            for path, leaf in jax.tree.leaves_with_path(value)
        ]
    inner = (
        [getattr(value, name, None) for name in ("value", "function", "func")] if depth < 4 else []
    )
    return [type(value).__name__, [identity(x, depth + 1) for x in inner if callable(x)]]


def digest(value: Any) -> str:
    return codec.digest(identity(value))
