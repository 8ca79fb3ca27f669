"""Exact probabilities in plain NumPy, for the commonest laws.

To trace a law and a diagram takes some tenths of a second, which is far longer than most diagrams
take to evaluate. Every function here takes a stack along one axis, of which one model is a case.
"""

from typing import Any, NamedTuple

import numpy as np

from rarejax.core.types import Float, Times
from rarejax.dist import Exponential, Weibull
from rarejax.structure.components import groups_of
from rarejax.structure.diagram import Diagram
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System
from rarejax.system.times import as_times, representative_probabilities

MOST_VALUES = 3e8
"""Tuned: beyond this many values of nodes and components, compiling is repaid."""
_VALUES_AT_ONCE = 2**18  # They stay in the cache.
# Tuned: a stack with a larger diagram goes the usual way, which can also fold its switches.
_SMALL_DIAGRAM = 30_000


class Laws(NamedTuple):
    """Components that fail at once with the probability `p`, or else by a Weibull law.

    A plain probability has a `log_scale` of infinity, and a lifetime has a `p` of 0.
    """

    p: Float[np.ndarray, "components members 1"]
    shape: Float[np.ndarray, "components members 1"]
    log_scale: Float[np.ndarray, "components members 1"]

    @classmethod
    def of(cls, model: System) -> "Laws | None":
        """Those of a model with NumPy leaves, unless one is of another kind or is not valid."""
        members = int(np.prod(model.stack_shape))
        table = np.empty((3, members, len(model.structure.names)))
        for positions, data in groups_of(model.components):
            numbers: tuple[Any, ...]
            if type(data) is Exponential and data.valid():
                numbers = 0.0, 1.0, -np.log(data.rate)
            elif type(data) is Weibull and data.valid():
                numbers = 0.0, data.shape, np.log(data.scale)
            elif isinstance(data, np.ndarray) and np.all((data >= 0) & (data <= 1)):
                numbers = data, 1.0, np.inf
            else:
                return None
            for row, number in enumerate(numbers):
                table[row][:, list(positions)] = number
        return cls(*np.ascontiguousarray(table.transpose(0, 2, 1))[..., None])

    def tails(
        self, log_times: Float[np.ndarray, "members times"]
    ) -> tuple[
        Float[np.ndarray, "components members times"], Float[np.ndarray, "components members times"]
    ]:
        """The probabilities of having failed and of working."""
        with np.errstate(over="ignore", invalid="ignore"):
            hazard = np.exp(self.shape * (log_times - self.log_scale))
        hazard[np.isinf(self.log_scale[..., 0])] = 0.0
        return self.p - np.expm1(-hazard), (1 - self.p) * np.exp(-hazard)


def small_diagram(stack: System) -> Diagram | None:
    """The structure's diagram, if it is small enough for NumPy to take every member through it."""
    analysis = analysis_of(stack.structure)
    return analysis.diagram(_SMALL_DIAGRAM) if analysis.diagram_fits(_SMALL_DIAGRAM) else None


def reason(diagram: Diagram) -> str:
    return f"The decision diagram fits, with {len(diagram):,} nodes."


def evaluated(
    diagram: Diagram,
    laws: Laws,
    log_times: Float[np.ndarray, "members times"],
    *,
    is_dual: bool = False,
) -> Float[np.ndarray, "members times"]:
    """The diagram's probability at each member's times. That of a dual is of working."""
    members, times = log_times.shape
    # The loop over the rows needs some hundreds of values in each to be worth its overhead.
    at_once = max(_VALUES_AT_ONCE // (len(diagram) + diagram.n), min(256, 2**24 // len(diagram)), 1)
    some_members = max(at_once // times, 1)
    values = np.empty((members, times))
    for first in range(0, members, some_members):
        rows = slice(first, first + some_members)
        own_laws = Laws(*(each[:, rows] for each in laws))
        for start in range(0, times, at_once):
            columns = slice(start, start + at_once)
            p, q = own_laws.tails(log_times[rows, columns])
            values[rows, columns] = (
                diagram.probability(q, p) if is_dual else diagram.probability(p, q)
            )
    return values


def probabilities(
    model: System, diagram: Diagram, times: Times | None
) -> Float[np.ndarray, "*stack_and_times"] | None:
    """The probability of failure, unless it is better traced or needs a status."""
    laws = Laws.of(model)
    if laws is None:
        return None
    members = laws.p.shape[1]
    if times is not None:
        at = np.tile(as_times(times), (members, 1))
    elif model.time is not None:
        at = np.reshape(model.time, (members, 1))
    elif np.isinf(laws.log_scale).all():
        at = np.ones((members, 1))
    else:
        return None
    if at.size * (len(diagram) + diagram.n) > MOST_VALUES or not np.all(at >= 0):
        return None

    with np.errstate(divide="ignore"):
        values = evaluated(diagram, laws, np.log(at))
    limits = np.finfo(float)
    # Nearer to an underflow than this, `exact` says whether digits have been lost.
    if not np.all((values > limits.tiny / limits.eps**2) | ((values == 0) & (at == 0))):
        return None
    return values.reshape(model.stack_shape + (() if times is None else (-1,)))


def probabilities_on_host(
    model: System,
) -> tuple[Float[np.ndarray, " components"], Float[np.ndarray, " components"]]:
    """One model's probabilities of having failed and of working, for any laws."""
    laws = Laws.of(model)
    if laws is None or model.time is None or not model.time > 0:
        return representative_probabilities(model, None)
    p, q = laws.tails(np.log(model.time).reshape(1, 1))
    return p.ravel(), q.ravel()
