"""A module's Markov chain, and its rates for the numbers of a tree.

The chain records which clock drives each transition and how the coins fell in it, and not the rate
itself. One enumeration thus serves every value of the numbers, and the rates can be differentiated.
"""

import equinox as eqx
import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.types import AnyArray, Bool, Float, Int
from rarejax.dynamic.numbers import Numbers
from rarejax.repairable.markov.backend import ratio, sum_by
from rarejax.repairable.markov.chain import Rates, Transitions
from rarejax.repairable.markov.iteration import Sweeps

# How one coin fell in a transition.
NOT_TOSSED = 0
WON = 1
LOST = 2

NO_PATTERN = -1
"""That of the entry, which is a state of the chain but not of the module."""


class Chain(Transitions):
    """The states and transitions of a module. No state is `down`, since patterns say more.

    Attributes:
        clock: What drives each transition. The clocks are those of each event's life while active,
            its life while dormant and its repair, then those of the inspections, and the entry.
        tosses: Each transition's row in `coins`.
        coins: The ways in which the coins fall.
        pattern: Each state's row in `patterns`.
        patterns: Which outputs are failed. The last row has the fewest.
        events: The number of the module's events.
    """

    clock: Int[AnyArray, " transitions"]
    tosses: Int[AnyArray, " transitions"]
    coins: Int[AnyArray, "ways dependencies"]
    pattern: Int[AnyArray, " states"]
    patterns: Bool[AnyArray, "patterns outputs"]
    events: int = eqx.field(static=True)
    has_entry: bool = eqx.field(static=True)

    @property
    def is_repair(self) -> Bool[AnyArray, " transitions"]:
        return (self.clock >= 2 * self.events) & ~((self.source == 0) & self.has_entry)


class Part(eqx.Module):
    """A module's chain, with where its numbers are in the tree and what its solvers need.

    Attributes:
        chain: The chain.
        events: The numbers of its events in the tree.
        dependencies: Those of its dependencies.
        inspections: Those of its inspections.
        forgets_by: For each event, the clock by which the chain forgets its state.
        inspection_phases: The phases of each inspection.
        sweeps: For long-run averages by iteration. With `None` they are by dense reduction.
        steps: The steps of uniformisation. With `None`, a course is found by squaring.
        depth: The most failures and phases of wear that the chain follows, if it is truncated.
    """

    chain: Chain
    events: Int[AnyArray, " events"]
    dependencies: Int[AnyArray, " dependencies"]
    inspections: Int[AnyArray, " inspections"]
    forgets_by: Int[AnyArray, " events"]
    inspection_phases: Int[AnyArray, " inspections"]
    sweeps: Sweeps | None = None
    steps: int | None = eqx.field(static=True, default=None)
    depth: int | None = eqx.field(static=True, default=None)

    def clock_rates(self, numbers: Numbers) -> Float[AnyArray, " clocks"]:
        xp = namespace(numbers)
        life = numbers.life.rate[self.events]
        rates = xp.concatenate(
            [
                life,
                life * numbers.dormancy[self.events],
                numbers.repair.rate[self.events],
                numbers.inspection[self.inspections],
            ]
        )
        # The time in the entry is not counted. This rate keeps it from adding a time scale.
        quickest = stop_gradient(rates.max())
        return xp.append(rates, xp.where(quickest > 0, quickest, 1.0))

    def rates(self, numbers: Numbers) -> Rates:
        """The further rewards are of being in each pattern."""
        xp = namespace(numbers)
        chain = self.chain
        states = chain.states
        p = numbers.coin[self.dependencies]
        of_coins = xp.where(chain.coins == WON, p, xp.where(chain.coins == LOST, 1 - p, 1.0))
        transitions = self.clock_rates(numbers)[chain.clock] * of_coins.prod(1)[chain.tosses]
        has_pattern = chain.pattern == np.arange(len(chain.patterns))[:, None]
        return Rates(
            down=xp.zeros(states, transitions.dtype),
            failure=sum_by(chain.source, transitions * (chain.target == states), states),
            overflow=sum_by(chain.source, transitions * (chain.target > states), states),
            transitions=transitions,
            further=has_pattern.astype(transitions.dtype),
        )

    def rates_from_start(self, numbers: Numbers) -> tuple[Rates, Float[AnyArray, ""]]:
        """The rates for a course that skips the entry, and the chance of ending fatally at once."""
        chain = self.chain
        rates = self.rates(numbers)
        entering = rates.transitions * (chain.source == 0)
        start = ratio(
            sum_by(chain.target, entering, chain.states + 2), self.clock_rates(numbers)[-1]
        )
        return rates._replace(start=start[: chain.states]), start[chain.states]

    def slowest_rate(self, numbers: Numbers) -> Float[AnyArray, ""]:
        """That at which the chain forgets the state of its slowest event."""
        rates = self.clock_rates(numbers)[self.forgets_by]
        return stop_gradient(namespace(rates).where(rates > 0, rates, np.inf).min())

    def excursion_time(self, numbers: Numbers) -> Float[AnyArray, ""]:
        """A bound on the mean time from leaving a truncated chain until all is as new.

        Each worn event is a job, which a repair or an inspection ends within the mean time m. They
        arrive at a rate of at most Λ, so j jobs last at most as long as the busy period of one
        server that they begin, which is j m / (1 - Λ m). One job is added for an inspection that
        is then under way.
        """
        assert self.depth is not None
        xp = namespace(numbers)
        numbers = stop_gradient(numbers)
        repairs = ratio(1.0, numbers.repair.rate[self.events])
        rounds = self.inspection_phases / numbers.inspection[self.inspections]
        m = xp.concatenate([repairs, rounds]).max()
        pace = xp.maximum(numbers.dormancy[self.events], 1.0)
        spare_capacity = 1 - m * (numbers.life.rate[self.events] * pace).sum()
        return xp.where(spare_capacity > 0, ratio((self.depth + 2) * m, spare_capacity), np.inf)
