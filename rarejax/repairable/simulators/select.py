"""The choice between the two simulators."""

from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import ImportanceFunction, Simulator
from rarejax.repairable.simulators.ctmc import CtmcSimulator
from rarejax.repairable.simulators.gsmp import GsmpSimulator
from rarejax.simulation.replication import ReplicationScheme


def simulator_for(
    model: Repairable,
    scheme: ReplicationScheme,
    *,
    scored: bool,
    importance: ImportanceFunction | None = None,
) -> Simulator:
    """The cheapest simulator that can run these replications.

    Args:
        model: The system.
        scheme: What a replication is.
        scored: Whether the states are to carry scores, for a gradient.
        importance: The importance function, for splitting.
    """
    if model._is_markov:
        timed = not scheme.regenerative
        return CtmcSimulator(model, timed=timed, scored=scored, importance=importance)
    return GsmpSimulator(model, scored=scored, importance=importance)
