"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.dynamic._exact import ExactDetails

RECORDS: dict[str, type] = {
    "dynamic.ExactDetails": ExactDetails,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
