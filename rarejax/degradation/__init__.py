"""Estimators for a unit that degrades in stages, under preventive repair."""

from rarejax.degradation._combined import combined
from rarejax.degradation._conditional import conditional
from rarejax.degradation._crude import crude
from rarejax.degradation._importance_sampling import importance_sampling
from rarejax.degradation._splitting import splitting
from rarejax.degradation.cycle import Cycle
from rarejax.degradation.policy import Comparison, compare_repair_stages

__all__ = [
    "Comparison",
    "Cycle",
    "combined",
    "compare_repair_stages",
    "conditional",
    "crude",
    "importance_sampling",
    "splitting",
]
