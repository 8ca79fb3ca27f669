"""Pictures of models and results, drawn with Matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes so that they can be changed
or saved.
"""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError("rarejax.plot needs Matplotlib. Install rarejax's plot extra.") from None

from rarejax.plot.bars import elasticity, importance
from rarejax.plot.curves import convergence, reliability
from rarejax.plot.levels import mlmc_levels, splitting_levels
from rarejax.plot.logic import structure
from rarejax.plot.paths import failure_paths
from rarejax.plot.region import failure_region
from rarejax.plot.sequences import event_tree

__all__ = [
    "convergence",
    "elasticity",
    "event_tree",
    "failure_paths",
    "failure_region",
    "importance",
    "mlmc_levels",
    "reliability",
    "splitting_levels",
    "structure",
]
