"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.repairable.details import RestartDetails
from rarejax.repairable.solve import ExactDetails
from rarejax.repairable.tally import Guarded

RECORDS: dict[str, type] = {
    "repairable.ExactDetails": ExactDetails,
    "repairable.Guarded": Guarded,
    "repairable.RestartDetails": RestartDetails,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
