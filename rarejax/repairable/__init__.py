"""Estimators of the unavailability, unreliability, MTBF and MTTF of a `Repairable`."""

from rarejax.repairable.effort import splitting
from rarejax.repairable.importance import importance_sampling
from rarejax.repairable.retrials import crude, restart
from rarejax.repairable.solve import exact

__all__ = ["crude", "exact", "importance_sampling", "restart", "splitting"]
