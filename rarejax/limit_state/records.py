"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.limit_state.form import Geometry
from rarejax.limit_state.gaussian_process import Process
from rarejax.limit_state.importance import Proposed
from rarejax.limit_state.kriging import Learned, Surrogate
from rarejax.limit_state.mixture import Mixture
from rarejax.limit_state.subset import Levels
from rarejax.limit_state.tail_fit import Tail
from rarejax.limit_state.tally import Failures, Sampled

RECORDS: dict[str, type] = {
    "limit_state.Failures": Failures,
    "limit_state.Geometry": Geometry,
    "limit_state.Learned": Learned,
    "limit_state.Levels": Levels,
    "limit_state.Mixture": Mixture,
    "limit_state.Process": Process,
    "limit_state.Proposed": Proposed,
    "limit_state.Sampled": Sampled,
    "limit_state.Surrogate": Surrogate,
    "limit_state.Tail": Tail,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
