"""What a checkpoint knows its model and request by: JSON data, the same in every process."""

import types
from dataclasses import fields, is_dataclass
from typing import Any

import equinox as eqx
import jax

from rarejax.core.user.function import UserFunction
from rarejax.driver.storage import codec
from rarejax.driver.storage.names import checkpoint_name
from rarejax.structure.structure import Structure, analysis_of

_MOST_WRAPPERS = 4
_SINCE_FORMAT_2 = {
    "LimitState": ("_g", "_integers"),
    "Levels": ("custom",),
    "Setup": ("demand_guide",),
    "Leading": ("cubes", "renews"),
    "Circuit": ("adders",),
    "Mixture": ("is_half_space",),
}
"""Fields that format 1 did not have. The others, the fingerprints and the first block vouch for
them.
"""


def identity(value: Any, depth: int = 0) -> Any:
    """Data that differs between models or requests. Changing it would orphan stored checkpoints.

    A function that cannot be traced is known only by its source and its floats. `depth` counts the
    wrappers, such as `functools.partial`, that have been opened on the way to one.
    """
    if isinstance(value, Structure):
        return analysis_of(value).digest.hex()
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
    wrapped = [getattr(value, name, None) for name in ("value", "function", "func")]
    functions = filter(callable, wrapped) if depth < _MOST_WRAPPERS else []
    return [type(value).__name__, [identity(function, depth + 1) for function in functions]]


def digest(value: Any) -> str:
    return codec.digest(identity(value))
