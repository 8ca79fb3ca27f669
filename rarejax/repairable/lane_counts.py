"""How many trajectories to advance at once. The random numbers that a key gives depend on it."""

import jax
import numpy as np

from rarejax.core.arrays import next_power_of_two
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.committor.structure import StructureCommittor
from rarejax.repairable.committor.sum import SumCommittor
from rarejax.repairable.committor.table import TableCommittor
from rarejax.repairable.committor.transient import TransientCommittor
from rarejax.repairable.model import Repairable
from rarejax.structure.structure import analysis_of

# Tuned: more lanes spread the fixed cost of a step, until its arrays leave a CPU's cache. Checked
# on the speed table of `python -m bench.repairable`.
_NUMBERS_IN_CACHE = 2**16
_FEWEST_LANES = 128
_FEWEST_TRANSIENT_LANES = 32
_MOST_LANES = 1024
# Tuned: an accelerator needs far more lanes to be kept busy. No benchmark checks this factor.
_ACCELERATOR_FACTOR = 32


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
    lanes = int(
        np.clip(_NUMBERS_IN_CACHE // next_power_of_two(numbers), _FEWEST_LANES, _MOST_LANES)
    )
    if isinstance(committor, TransientCommittor):
        # It evaluates the diagram at several times in each lane.
        lanes = max(lanes // next_power_of_two(len(committor.weights)), _FEWEST_TRANSIENT_LANES)
    return lanes if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR * lanes
