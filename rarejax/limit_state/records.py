"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.limit_state._importance_sampling import ProposalDetails
from rarejax.limit_state._kriging import KrigingDetails, Surrogate
from rarejax.limit_state._subset import SubsetDetails
from rarejax.limit_state._tail_fit import TailDetails
from rarejax.limit_state.half_spaces import FormDetails
from rarejax.limit_state.proposals.gaussian_process import GaussianProcess
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.sampling import Failures, SampleDetails
from rarejax.limit_state.undefined import MeanWithUndefined

RECORDS: dict[str, type] = {
    "limit_state.Failures": Failures,
    "limit_state.Geometry": FormDetails,
    "limit_state.Learned": KrigingDetails,
    "limit_state.Levels": SubsetDetails,
    "limit_state.MeanWithUndefined": MeanWithUndefined,
    "limit_state.Mixture": Mixture,
    "limit_state.Process": GaussianProcess,
    "limit_state.Proposed": ProposalDetails,
    "limit_state.Sampled": SampleDetails,
    "limit_state.Surrogate": Surrogate,
    "limit_state.Tail": TailDetails,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
