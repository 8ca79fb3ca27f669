"""The default sizes with which `crude` and `restart` run the stack of trials."""

from rarejax.core.arrays import next_power_of_two
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.lane_counts import count_lanes
from rarejax.repairable.model import Repairable
from rarejax.repairable.planning import MOST_REPLICATIONS
from rarejax.simulation.replication import ReplicationScheme

# Even a run of few replications gets this many lanes, which its retrials can fill.
_FEWEST_LANES = 256
# Tuned: the stack holds this many entries for each lane. It needs about one for each threshold, and
# fewer would give the status STACK_FULL. Checked on the reference problems, of up to 20 levels.
_ENTRIES_PER_LANE = 32
# Each window has a starting state of its own on the stack, so a block holds only this many a lane.
_WINDOWS_PER_LANE = 4


def default_lanes(model: Repairable, committor: CommittorApproximation | None, n: int) -> int:
    """The lanes for a run of `n` replications."""
    lanes = count_lanes(model, committor)
    return min(lanes, max(next_power_of_two(n), _FEWEST_LANES))


def default_capacity(lanes: int) -> int:
    """How many saved states may wait."""
    return _ENTRIES_PER_LANE * max(lanes, _FEWEST_LANES)


def most_replications(scheme: ReplicationScheme, lanes: int) -> int:
    """How many replications one stack may hold."""
    return _WINDOWS_PER_LANE * lanes if scheme.is_window else MOST_REPLICATIONS
