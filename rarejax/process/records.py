"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.process._splitting import Levels

RECORDS: dict[str, type] = {"process.Levels": Levels}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
