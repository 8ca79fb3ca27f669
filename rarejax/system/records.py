"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.structure.circuit import CircuitWithAdders
from rarejax.system._bound import BoundDetails, BoundingDiagrams
from rarejax.system._coverage import CoverageDetails, CutSetTables
from rarejax.system._exact import ExactDetails
from rarejax.system._splitting import DominantCutSets, SplittingDetails

RECORDS: dict[str, type] = {
    "system.BoundDetails": BoundDetails,
    "system.CoverageDetails": CoverageDetails,
    "system.ExactDetails": ExactDetails,
    "system.SplittingDetails": SplittingDetails,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {
    BoundingDiagrams: "Brackets",
    CutSetTables: "Cover",
    CircuitWithAdders: "Circuit",
    DominantCutSets: "Leading",
}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
