"""Estimators for any Markov process in discrete steps, and its paths to failure."""

from rarejax.process._crude import crude
from rarejax.process._importance_sampling import importance_sampling
from rarejax.process._limit_state import limit_state
from rarejax.process._restart import restart
from rarejax.process._splitting import splitting
from rarejax.process.paths import FailurePaths, failure_paths

__all__ = [
    "FailurePaths",
    "crude",
    "failure_paths",
    "importance_sampling",
    "limit_state",
    "restart",
    "splitting",
]
