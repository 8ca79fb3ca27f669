"""Estimators of the unreliability, MTTF and unavailability of a `DynamicTree`."""

from rarejax.dynamic._crude import crude
from rarejax.dynamic._exact import exact
from rarejax.dynamic._importance_sampling import importance_sampling

__all__ = ["crude", "exact", "importance_sampling"]
