"""The choice between the two simulators."""

from typing import Any

from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import ImportanceFunction, Simulator
from rarejax.repairable.simulators.ctmc import CtmcSimulator
from rarejax.repairable.simulators.demand_draws import DemandGuide
from rarejax.repairable.simulators.gsmp import GsmpSimulator
from rarejax.simulation.replication import ReplicationScheme


def simulator_for(
    model: Repairable,
    scheme: ReplicationScheme,
    *,
    scored: bool,
    importance: ImportanceFunction | None = None,
    demand_guide: DemandGuide | None = None,
) -> Simulator:
    """The cheapest simulator that can run these replications.

    Args:
        model: The system.
        scheme: What a replication is.
        scored: Whether the states are to carry scores, for a gradient.
        importance: The importance function, for splitting.
        demand_guide: What steers any components that fail on demand, for importance sampling.
    """
    shared: dict[str, Any] = {
        "scored": scored,
        "importance": importance,
        "demand_guide": demand_guide,
    }
    if model._is_markov:
        return CtmcSimulator(model, timed=not scheme.regenerative, **shared)
    return GsmpSimulator(model, **shared)
