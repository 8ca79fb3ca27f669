"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.event_tree._exact import SequenceDetails
from rarejax.event_tree.sum_of_terms import SumOfTerms

RECORDS: dict[str, type] = {
    "event_tree.SequenceDetails": SequenceDetails,
    "event_tree.SumOfTerms": SumOfTerms,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
