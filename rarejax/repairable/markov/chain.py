"""A chain's states and transitions, and their rates for the numbers of a model.

The chain records how each transition's rate is made up, and not the rate itself. One enumeration
thus serves every value of the parameters, and the rates can be differentiated.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Bool, Float, Int
from rarejax.dist import Exponential
from rarejax.repairable.markov.backend import product, ratio, sum_by
from rarejax.repairable.model import Laws, Repairable, in_type_order

# What becomes of one pair of the propagation in a transition.
NOT_EXPOSED = 0
PROPAGATED = 1
NOT_PROPAGATED = 2


class Rates(NamedTuple):
    """The rates at which each state earns what the measures are made of, and of each transition.

    Attributes:
        down: 1 where the system is down.
        failure: The rate of the transitions by which it goes down.
        overflow: The rate of those that leave a truncated chain.
        transitions: The rate of each transition.
        further: Any more rewards that a model wants.
        start: The distribution from which a course over time begins, if that is not state 0.
    """

    down: Float[AnyArray, " states"]
    failure: Float[AnyArray, " states"]
    overflow: Float[AnyArray, " states"]
    transitions: Float[AnyArray, " transitions"]
    further: Float[AnyArray, "further states"] | None = None
    start: Float[AnyArray, " states"] | None = None

    @property
    def rewards(self) -> Float[AnyArray, "rewards states"]:
        """Time itself, the first three fields, and then any further ones."""
        xp = namespace(self.failure)
        usual = xp.stack([xp.ones_like(self.failure), self.down, self.failure, self.overflow])
        return usual if self.further is None else xp.concatenate([usual, self.further])

    @property
    def starting_distribution(self) -> Float[AnyArray, " states"]:
        if self.start is not None:
            return self.start
        is_first = np.arange(len(self.failure)) == 0
        return namespace(self).asarray(is_first, self.transitions.dtype)


class Demands(eqx.Module):
    """How the outcomes of the components that fail on demand are drawn.

    A state in which the system is up with no repair outstanding has no outcome. The next failure
    draws one, from among those that leave the system up in that state.

    Attributes:
        patterns: Which of those components are failed in each outcome.
        allowed: The outcomes that each such state may draw. The first is state 0.
        drawing: The transitions that draw one.
        drawn: The place in `allowed`, as one flat array, of the outcome that each of them draws.
    """

    patterns: Bool[AnyArray, "patterns on_demand"]
    allowed: Bool[AnyArray, "idle_states patterns"]
    drawing: Int[AnyArray, " draws"]
    drawn: Int[AnyArray, " draws"]

    def probabilities(self, model: Repairable) -> Float[AnyArray, " patterns"]:
        p = model._demand_probabilities
        return namespace(p, self).where(self.patterns, p, 1 - p).prod(1)

    def factors(self, model: Repairable, transitions: int) -> Float[AnyArray, " transitions"]:
        """The probability of each transition's draw, or 1 if it makes none."""
        weights = self.allowed * self.probabilities(model)
        conditional = ratio(weights, weights.sum(1, keepdims=True)).ravel()[self.drawn]
        xp = namespace(conditional)
        is_drawing = sum_by(self.drawing, xp.ones_like(conditional), transitions) > 0
        return xp.where(is_drawing, sum_by(self.drawing, conditional, transitions), 1.0)


class Transitions(eqx.Module):
    """All that the solvers know of a chain, beside its `Rates`.

    Attributes:
        down: Whether the system is down in each state.
        level: A height for each state, which is 0 for state 0 and which every transition changes.
        source: The state that each transition leaves.
        target: The state that it enters. The number of states stands for all the failed ones, if
            failure is absorbing, and one more for all that a truncated chain leaves out.
    """

    down: Bool[AnyArray, " states"]
    level: Int[AnyArray, " states"]
    source: Int[AnyArray, " transitions"]
    target: Int[AnyArray, " transitions"]

    @property
    def states(self) -> int:
        return len(self.down)

    @property
    @abc.abstractmethod
    def is_repair(self) -> Bool[AnyArray, " transitions"]:
        """Which transitions the chain needs, if it is to forget its start."""


class MarkovChain(Transitions):
    """The chain of a repairable system, whose `level` is the number of failed units.

    The states are in order of that number, so state 0 has every unit working.

    Attributes:
        event: The class that fails, or the number of classes plus the class that is repaired.
        units: How many active units, and how many spares, could cause the transition.
        propagation: What becomes of each pair of the propagation.
        members: For each class, 1 over its number of types at each of those types.
        demands: `None` unless some components fail on demand.
    """

    event: Int[AnyArray, " transitions"]
    units: Int[AnyArray, "2 transitions"]
    propagation: Int[AnyArray, "transitions pairs"]
    members: Float[AnyArray, "classes types"]
    demands: Demands | None

    @property
    def is_repair(self) -> Bool[AnyArray, " transitions"]:
        return self.event >= len(self.members)

    def class_rates(self, model: Repairable) -> Float[AnyArray, "2 classes"]:
        """Those of failure and of repair, for one unit.

        A class has the mean of its types' rates. They are equal, so this changes no value. It gives
        each an equal share of the derivative, which by symmetry is right.
        """
        return product(type_rates(model), self.members.T)

    def suits(self, model: Repairable) -> Bool[AnyArray, ""]:
        """Whether the types that were lumped still have the same rates."""
        rates = type_rates(model)
        xp = namespace(rates)
        is_member = self.members > 0
        of_first = rates[:, xp.argmax(is_member, axis=1)]
        return xp.all((rates[:, None] == of_first[..., None]) | ~is_member)

    def rates(self, model: Repairable) -> Rates:
        of_classes = self.class_rates(model)
        xp = namespace(of_classes)
        modes = model._standby_modes
        ageing = xp.where(
            modes == "warm", 0.0 if model.dormancy is None else model.dormancy, modes == "hot"
        )
        spare_rates = of_classes * product(self.members, ageing)
        rates = self.units[0] * of_classes.ravel()[self.event]
        rates += self.units[1] * spare_rates.ravel()[self.event]
        if model.propagation:
            p = xp.stack(list(model.propagation.values()))
            otherwise = xp.where(self.propagation == NOT_PROPAGATED, 1 - p, 1.0)
            rates *= xp.where(self.propagation == PROPAGATED, p, otherwise).prod(1)
        if self.demands is not None:
            rates *= self.demands.factors(model, len(rates))

        down = xp.concatenate([self.down, np.array([True, False])])
        fails = down[self.target] & ~down[self.source]
        return Rates(
            down=self.down.astype(rates.dtype),
            failure=sum_by(self.source, rates * fails, self.states),
            overflow=sum_by(self.source, rates * (self.target > self.states), self.states),
            transitions=rates,
        )

    def start(self, model: Repairable) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
        """The probabilities that the system starts down, and so stays, and that it starts up."""
        if self.demands is None:
            return 0.0, 1.0
        probabilities = self.demands.probabilities(model)
        is_up = self.demands.allowed[0]
        return (probabilities * ~is_up).sum(), (probabilities * is_up).sum()


def type_rates(model: Repairable) -> Float[AnyArray, "2 types"]:
    """The rates of failure and of repair. They are 0 where there is no such exponential law."""
    xp = namespace(model)

    def of_laws(laws: Laws) -> Float[AnyArray, " types"]:
        groups = model._law_groups(laws)
        parts = [(types, law.rate) for types, law in groups if isinstance(law, Exponential)]
        return in_type_order(xp, parts, len(model.counts))

    return xp.stack([of_laws(model.life), of_laws(model.repair)])
