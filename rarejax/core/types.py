"""The types of arrays, for use with jaxtyping: `Float[Array, "components samples"]`.

| Type | Holds |
| --- | --- |
| `Array` | A JAX array or a tracer |
| `np.ndarray` | A NumPy array, on the host |
| `AnyArray` | Either, in code that is written once for both and answers in the kind it was given |
| `ArrayLike` | Either, or a Python number. It is for what users pass in |

Samples lie along the last axis. A shape of one named axis has a leading space, as in
`Float[Array, " samples"]`, which keeps linters from reading it as a variable.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped, UInt

if TYPE_CHECKING:
    # No static type says "NumPy in, NumPy out", and a union would need a cast at every use.
    AnyArray: TypeAlias = Any
else:
    AnyArray = Array | np.ndarray

Key: TypeAlias = PRNGKeyArray
StatusCode: TypeAlias = Int[AnyArray, ""]
"""A `Status` as an integer, which unlike the enumeration can be traced."""

Numbers: TypeAlias = Float[AnyArray, "..."] | float | Sequence[float]
"""A number, a list or an array, as a user gives a parameter."""

Times: TypeAlias = Sequence[float] | Float[AnyArray, " times"]
"""The `times=` of a curve."""

__all__ = [
    "AnyArray",
    "Array",
    "ArrayLike",
    "Bool",
    "Float",
    "Int",
    "Key",
    "Numbers",
    "PyTree",
    "Shaped",
    "StatusCode",
    "Times",
    "UInt",
]
