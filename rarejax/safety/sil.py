"""The safety integrity levels of IEC 61508."""

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int

# Cited: IEC 61508-1, tables 2 and 3. A figure must be below these for SIL 1, 2, 3 and 4. The PFH is
# per hour.
_UPPER_LIMITS = {"pfd": (1e-1, 1e-2, 1e-3, 1e-4), "pfh": (1e-5, 1e-6, 1e-7, 1e-8)}


def band(measure: str, value: Float[AnyArray, "*stack"]) -> Int[AnyArray, "*stack"]:
    """The highest level whose limit `value` is below, or 0 if there is none."""
    xp = namespace(value)
    is_below = xp.stack([value < limit for limit in _UPPER_LIMITS[measure]])
    return is_below.sum(0, dtype="int32")
