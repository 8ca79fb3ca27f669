"""Estimators for a unit that degrades in stages, under preventive repair."""

from rarejax.degradation.conditioning import combined, conditional
from rarejax.degradation.counting import crude, splitting
from rarejax.degradation.cycle import Cycle
from rarejax.degradation.importance import importance_sampling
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
