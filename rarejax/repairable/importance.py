"""Importance sampling by an approximation of the zero-variance measure (L'Ecuyer and Tuffin).

Each event's chance is multiplied by the guide's value of the state that it leads to, so failures
are biased towards the cut sets that matter, however unequal the rates and however high the
redundancy.
"""

from typing import Any

from rarejax.core.arrays import Key
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import Setup, lanes_for, prepare_guide, width
from rarejax.repairable.probes import probe
from rarejax.repairable.tally import Sums, run


def _simulate(
    model: Repairable, scored: bool, key: Key, size: int, setup: Setup, max_steps: int | None
) -> tuple[Sums, Any]:
    assert setup.guide is not None
    dynamics = setup.course.dynamics(model, scored, biased=True)
    lanes = min(size, block_size(model, setup))
    cap = setup.step_cap(max_steps, size / lanes)
    return probe(key, dynamics, setup.course, setup.guide, setup.caution, size, lanes, cap)[:2]


def block_size(model: Repairable, setup: Setup) -> int:
    return lanes_for(width(model, setup.guide, not (model._markov and setup.course.cycles)))


@estimator(Repairable, prepare_guide, consumed=("warm_up", "window"))
def importance_sampling(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    warm_up: Any = None,
    window: Any = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """`n` cycles, missions or windows, with a biased probe beside each natural cycle.

    It needs a system that is often idle. See `restart` for the options.
    """
    prepared.check(model, measure, guide=True)
    # A lane runs several replications in turn, unless each needs a start of its own.
    most = block_size(model, prepared) * (1 if prepared.course.windows else 64)
    done = run(_simulate, key, model, prepared.course, n, most, prepared, max_steps, forced=True)
    status = prepared.status(done.status, when(done.kept, Status.STEP_CAP))
    return from_summary("importance_sampling", done.summary, done.events, status=status)
