"""Estimators of the lifetime of a coherent `System`: its expectations, law and quantiles."""

from rarejax.lifetime._crude import crude
from rarejax.lifetime._exact import exact
from rarejax.lifetime._mlmc import mlmc
from rarejax.lifetime._survival_signature import survival_signature

__all__ = ["crude", "exact", "mlmc", "survival_signature"]
