"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.degradation.cycle import Cycle, Durations, Means
from rarejax.degradation.preparation import Preparation, SplittingPreparation
from rarejax.degradation.time_at_risk import TimeProposal
from rarejax.degradation.weighted_mean import WeightedMean

RECORDS: dict[str, type] = {
    "degradation.Cycle": Cycle,
    "degradation.Durations": Durations,
    "degradation.Means": Means,
    "degradation._Weighted": WeightedMean,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {
    Preparation: "Survey",
    SplittingPreparation: "Splits",
    TimeProposal: "Horizons",
}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
