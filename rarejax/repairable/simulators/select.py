"""The choice between the two simulators."""

from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import ImportanceFunction, Simulator
from rarejax.repairable.simulators.ctmc import CtmcSimulator
from rarejax.repairable.simulators.gsmp import GsmpSimulator
from rarejax.simulation.replication import ReplicationScheme


def runs_as_ctmc(model: Repairable, scheme: ReplicationScheme, *, biased: bool = False) -> bool:
    """Whether the counts of failed units will do, or each unit needs an age of its own."""
    # Importance sampling against a clock must force failure times, which only the GSMP can do.
    return model._is_markov and (scheme.regenerative or not biased)


def simulator_for(
    model: Repairable,
    scheme: ReplicationScheme,
    *,
    scored: bool,
    biased: bool = False,
    importance: ImportanceFunction | None = None,
) -> Simulator:
    """The cheapest simulator that can run these replications.

    Args:
        model: The system.
        scheme: What a replication is.
        scored: Whether the states are to carry scores, for a gradient.
        biased: Whether the steps will be given a change of measure.
        importance: The importance function, for splitting.
    """
    if runs_as_ctmc(model, scheme, biased=biased):
        timed = not scheme.regenerative
        return CtmcSimulator(model, timed=timed, scored=scored, importance=importance)
    return GsmpSimulator(model, scored=scored, importance=importance)
