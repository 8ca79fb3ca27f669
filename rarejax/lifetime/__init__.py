"""Estimators of the lifetime of a coherent `System`: its mean, any expectation, its distribution
and quantiles.
"""

from rarejax.lifetime.crude import crude
from rarejax.lifetime.exact import exact
from rarejax.lifetime.mlmc import mlmc
from rarejax.lifetime.signature import survival_signature

__all__ = ["crude", "exact", "mlmc", "survival_signature"]
