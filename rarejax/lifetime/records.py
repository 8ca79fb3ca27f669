"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.lifetime._mlmc import MlmcDetails, TelescopingSum
from rarejax.lifetime._survival_signature import ComponentTypes, SignatureDetails
from rarejax.lifetime.quantiles import SampledQuantiles

RECORDS: dict[str, type] = {
    "lifetime.Levels": MlmcDetails,
    "lifetime.Quantiles": SampledQuantiles,
    "lifetime.Signature": SignatureDetails,
    "lifetime.Telescope": TelescopingSum,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {ComponentTypes: "Types"}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
