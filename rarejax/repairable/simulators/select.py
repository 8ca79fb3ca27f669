"""The choice between the two simulators."""

from typing import Any

from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import ImportanceFunction, Simulator
from rarejax.repairable.simulators.ctmc import CtmcSimulator
from rarejax.repairable.simulators.demand_draws import DemandGuide
from rarejax.repairable.simulators.gsmp import GsmpSimulator
from rarejax.simulation.replication import POINT_UNAVAILABILITY, ReplicationScheme


def simulator_for(
    model: Repairable,
    scheme: ReplicationScheme,
    *,
    scored: bool,
    importance: ImportanceFunction | None = None,
    demand_guide: DemandGuide | None = None,
    is_biased: bool = False,
) -> Simulator:
    """The cheapest simulator that can run these replications.

    Args:
        model: The system.
        scheme: What a replication is.
        scored: Whether the states are to carry scores, for a gradient.
        importance: The importance function, for splitting.
        demand_guide: What steers any components that fail on demand, for importance sampling.
        is_biased: Whether the steps are to be those of importance sampling.
    """
    shared: dict[str, Any] = {
        "scored": scored,
        "importance": importance,
        "demand_guide": demand_guide,
    }
    # The chain's simulator forces every biased event to come before the end. To be down at an
    # instant, a system must be free to wait.
    must_wait = is_biased and scheme.measure == POINT_UNAVAILABILITY
    if model._is_markov and not must_wait:
        return CtmcSimulator(model, timed=not scheme.regenerative, **shared)
    return GsmpSimulator(model, **shared)
