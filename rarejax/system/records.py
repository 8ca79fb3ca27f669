"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.system.bound import BoundDetails
from rarejax.system.coverage import CoverageDetails
from rarejax.system.exact import ExactDetails
from rarejax.system.splitting import SplittingDetails

RECORDS: dict[str, type] = {
    "system.BoundDetails": BoundDetails,
    "system.CoverageDetails": CoverageDetails,
    "system.ExactDetails": ExactDetails,
    "system.SplittingDetails": SplittingDetails,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
