"""Holding a planner to the calls and the time that the user allowed."""

import math

from rarejax.core import clock


class BudgetSpent(Exception):
    """The budget of calls or of time ran out before there was any estimate."""


class Budget:
    """The calls of `g` in one run, and the limits on those that planning may make.

    Attributes:
        calls: The number of points evaluated so far.
        undefined: How many of them had no value.
    """

    def __init__(self, max_calls: int | None = None, deadline: float = math.inf) -> None:
        self.max_calls = max_calls or math.inf
        self.deadline = deadline
        self.calls = 0
        self.undefined = 0

    @property
    def calls_left(self) -> float:
        return self.max_calls - self.calls

    def spend(self, calls: int) -> None:
        """Count calls that are about to be made, or raise `BudgetSpent` if they may not be."""
        if calls > self.calls_left or clock.now() > self.deadline:
            raise BudgetSpent
        self.calls += calls

    def lift_limits(self) -> None:
        """Leave the budget to the driver, which keeps it once planning is over."""
        self.max_calls = math.inf
        self.deadline = math.inf
