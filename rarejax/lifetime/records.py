"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.lifetime.mlmc import Levels
from rarejax.lifetime.signature import Signature
from rarejax.lifetime.telescope import Quantiles, Telescope

RECORDS: dict[str, type] = {
    "lifetime.Levels": Levels,
    "lifetime.Quantiles": Quantiles,
    "lifetime.Signature": Signature,
    "lifetime.Telescope": Telescope,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
