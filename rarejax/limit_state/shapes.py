"""Names for the array types that recur in this package.

Points are the columns of an array, so `u[i, j]` is input `i` of point `j`. Mixture components and
design points, of which there are few, are rows.

These names are quoted, and the modules here postpone their annotations. Building jaxtyping's types
at import, and at every call that defines an inner function, would slow a first answer.
"""

from collections.abc import Callable
from typing import TypeAlias

from rarejax.core.types import AnyArray, Bool, Float, Int

Points: TypeAlias = "Float[AnyArray, 'inputs points']"
PerPoint: TypeAlias = "Float[AnyArray, ' points']"
Mask: TypeAlias = "Bool[AnyArray, ' points']"
Scalar: TypeAlias = "Float[AnyArray, '']"
Count: TypeAlias = "Int[AnyArray, '']"
Flag: TypeAlias = "Bool[AnyArray, '']"
Correlation: TypeAlias = "Float[AnyArray, 'inputs inputs']"

Margin: TypeAlias = Callable[[Points], PerPoint]
"""The limit-state function G on standard normal space, which is at most 0 on failure."""
