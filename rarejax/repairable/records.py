"""The names by which stored files know this package's classes. See `rarejax.core.records`."""

from rarejax.repairable._exact import ExactDetails, ExactSetup
from rarejax.repairable.committor.groups import GroupCommittor
from rarejax.repairable.committor.structure import StructureCommittor
from rarejax.repairable.importance_function import SplittingLevels
from rarejax.repairable.markov.chain import MarkovChain
from rarejax.repairable.preparation import SamplerSetup
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.restart_details import RestartDetails
from rarejax.simulation.unseen_failures import UnseenFailureSummary

RECORDS: dict[str, type] = {
    "repairable.ExactDetails": ExactDetails,
    "repairable.Guarded": UnseenFailureSummary,
    "repairable.RestartDetails": RestartDetails,
}
"""Classes that results and checkpoints hold."""

CHECKPOINT_NAMES: dict[type, str] = {
    ExactSetup: "Solution",
    GroupCommittor: "GroupGuide",
    MarkovChain: "Chain",
    ReplicationScheme: "Course",
    SamplerSetup: "Setup",
    SplittingLevels: "Levels",
    StructureCommittor: "StructureGuide",
}
"""Classes within a model or a `prepared` value, which a checkpoint recognises by these names."""
