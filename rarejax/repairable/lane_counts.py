"""How many trajectories to advance at once. The random numbers that a key gives depend on it."""

from rarejax.core import profile
from rarejax.core.arrays import next_power_of_two
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.committor.structure import StructureCommittor
from rarejax.repairable.committor.sum import SumCommittor
from rarejax.repairable.committor.table import TableCommittor
from rarejax.repairable.committor.transient import TransientCommittor
from rarejax.repairable.model import Repairable
from rarejax.structure.structure import analysis_of

# Tuned: with fewer lanes, the fixed cost of a step outweighs its work. Checked on the speed table
# of `python -m bench.repairable`.
_FEWEST_TRANSIENT_LANES = 32


def count_lanes(model: Repairable, committor: CommittorApproximation | None) -> int:
    """The lanes for steps that evaluate this committor."""
    if isinstance(committor, SumCommittor):
        return min(count_lanes(model, part) for part in committor.parts)
    # The work of a step for one lane, roughly in numbers that it holds.
    numbers = len(model.counts) if model._is_markov else 4 * sum(model.counts)
    if isinstance(committor, StructureCommittor):
        numbers += committor.diagram.program.size // 4
    if isinstance(committor, TableCommittor):
        numbers += committor.strides.size
    if model.structure is not None:
        numbers += analysis_of(model.structure).kernel.size // 16
    lanes = profile.current().widths.lanes.samples(next_power_of_two(numbers))
    if isinstance(committor, TransientCommittor):
        # It evaluates the diagram at several times in each lane.
        lanes = max(lanes // next_power_of_two(len(committor.weights)), _FEWEST_TRANSIENT_LANES)
    return lanes
