"""Estimators of the unavailability, unreliability, MTBF and MTTF of a `Repairable`."""

from rarejax.repairable._crude import crude
from rarejax.repairable._exact import exact
from rarejax.repairable._importance_sampling import importance_sampling
from rarejax.repairable._restart import restart
from rarejax.repairable._splitting import splitting

__all__ = ["crude", "exact", "importance_sampling", "restart", "splitting"]
