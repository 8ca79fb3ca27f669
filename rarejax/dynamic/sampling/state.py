"""The state of a path, and the record of one step."""

from typing import NamedTuple

from rarejax.core.types import Array, Bool, Float, Int
from rarejax.dynamic.marking import Marking, Move
from rarejax.dynamic.numbers import Numbers
from rarejax.dynamic.sampling.clocks import Ages, ByEvent
from rarejax.dynamic.sampling.forcing import Forcing
from rarejax.dynamic.sampling.rounds import ByInspection


class Timers(NamedTuple):
    """The continuous part of the state.

    Attributes:
        active: The time for which each event's present phase has run while it was active.
        dormant: The same while it was dormant. They are kept apart so that the age has a derivative
            in the dormancy.
        repair: The time for which its repair has run.
        round_due: The time of each periodic inspection's next round.
    """

    active: Ages
    dormant: Ages
    repair: Ages
    round_due: ByInspection

    def age(self, numbers: Numbers) -> Ages:
        if self.active is None or self.dormant is None:
            return None
        return self.active + numbers.dormancy * self.dormant


class Path(NamedTuple):
    """The state of each lane.

    Attributes:
        marking: The discrete state.
        timers: The continuous one.
        clock: The time since the start.
        left: The time until the horizon. It is kept too, since the last instants need its digits.
        is_running: Whether the path goes on.
        forcing: Its plan, and the likelihood ratios so far.
    """

    marking: Marking
    timers: Timers
    clock: Float[Array, " lanes"]
    left: Float[Array, " lanes"]
    is_running: Bool[Array, " lanes"]
    forcing: Forcing | None


class Running(NamedTuple):
    """Which clocks run in a step.

    Attributes:
        is_timed: Whether time passes in it at all.
        is_active: Which lives run at full pace.
        is_dormant: Which run at their dormancy.
        is_in_repair: Which repairs run.
        is_busy: Which inspections are in the race.
    """

    is_timed: Bool[Array, " lanes"]
    is_active: Bool[Array, "events lanes"]
    is_dormant: Bool[Array, "events lanes"]
    is_in_repair: Bool[Array, "events lanes"]
    is_busy: Bool[Array, "inspections lanes"]

    def pace(self, numbers: Numbers) -> ByEvent:
        return self.is_active + self.is_dormant * numbers.dormancy


class Happening(NamedTuple):
    """What a step did, from which its natural likelihood follows.

    Attributes:
        running: The clocks that ran.
        duration: For how long.
        move: The move at its end.
        advance: By how many phases each idle inspection moved on.
    """

    running: Running
    duration: Float[Array, " lanes"]
    move: Move
    advance: Int[Array, "inspections lanes"]
