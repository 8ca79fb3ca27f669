"""How a family describes its estimators to the driver, the command line and the tests."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rarejax.core import clock
from rarejax.core.estimate import Estimate
from rarejax.core.interval import ErrorModel
from rarejax.core.model import Model
from rarejax.core.types import Float, Int, Key, PyTree

Options = Mapping[str, Any]

AUTOMATIC = ("auto", "sampling")
"""The values of `method` that leave the choice to the family."""

_USUAL_RTOL = 0.01  # The default of `rarejax.estimate`.


@dataclass(frozen=True)
class Goal:
    """What the user asked of `rarejax.estimate`. Checkpoints know its fields by their order."""

    measure: str
    rtol: float | None = _USUAL_RTOL
    atol: float | None = None
    max_evals: int | None = None
    deadline: float = float("inf")
    """On `clock.now`. A choice of method must not depend on it, or runs would not repeat."""
    exact_allowed: bool = True

    @property
    def has_tolerance(self) -> bool:
        """If not, the run is to spend its budget."""
        return self.rtol is not None or self.atol is not None

    @property
    def planning_rtol(self) -> float:
        """The relative error to choose a method for, even if none was asked for."""
        return self.rtol or _USUAL_RTOL

    def tolerance(self, error_model: ErrorModel) -> Float[np.ndarray, "*value"]:
        """The standard error that is small enough for this estimate, in its own units."""
        centre = error_model.centre
        with np.errstate(over="ignore", invalid="ignore"):
            relative = np.where(np.isfinite(centre), np.abs(centre), 0.0) * (self.rtol or 0.0)
            absolute = self.atol * np.exp(-error_model.log_scale) if self.atol else 0.0
            return np.maximum(relative, absolute)

    @property
    def expired(self) -> bool:
        return clock.now() >= self.deadline


@dataclass(frozen=True)
class Uncompiled:
    """A way to draw a plan's blocks with nothing to compile, for a run that is short.

    Attributes:
        n: The size of such a block. They are smaller, since NumPy pays for every sample beyond the
            goal.
        blocks: How many should meet the goal, if the planner knows.
        block: Called as `block(words of a key, n)`.
        affordable_evals: The length of run beyond which compiling is repaid.
    """

    n: Any
    blocks: int | None = None
    block: Any = None
    affordable_evals: float = 0.0


@dataclass(frozen=True)
class Plan:
    """How the driver is to run a method.

    Block `i` is `estimator(fold_in(key, i), model, n, **options)`.

    Attributes:
        method: The name of a method of the family.
        options: Everything the estimator needs, preparation included, since it will see a traced
            model. The driver adds `measure` if the estimator takes it.
        n: The size of a block, which should take 10 to 100 ms. `None` means one call of a
            deterministic method.
        evals_per_n: What a unit of `n` costs, if a block may be made smaller to respect
            `max_evals`.
        pilot_evals: Evaluations spent on making this plan.
        blocks: How many blocks should meet the goal, if the planner's own pilot can stand in for
            the driver's.
        reason: Why this method, as a sentence for the user.
        block: Run on the host as `block(words of a key, n)`, one at a time, in place of the
            compiled estimator.
        result: The answer, from a method that has run to the goal by itself.
        model: The model with its user's functions traced, if it has any and they can be.
        uncompiled: The blocks of a short run.
        gradient: Like `block`, gives the derivatives of a block's value, with little or nothing to
            compile.
        first_values: A black box's first results, to which it adds as it runs. They stand in for a
            fingerprint.
        is_consistent: Whether the `details` of an earlier run are consistent with the user's
            function as it is now.
        fallback: Plans another method, for a goal whose `max_evals` is what is left. Under `"auto"`
            and `"sampling"` the driver turns to it if the run shows that this one does not hold.
        grows: Whether larger blocks would shorten the run. `n` is planned for a CPU, and the driver
            then multiplies it to suit the device.
        growing_options: The options that are to be multiplied with `n`.
        sound_since: The first of the family's streams in which this method held for this model. A
            checkpoint's samples from an earlier one are set aside.
        loop_trips: How often a deterministic method's loop will run, if the planner can foresee it.
            It helps to say whether compiling is repaid.
    """

    method: str
    options: Options = field(default_factory=dict)
    n: Any = None
    evals_per_n: float | None = None
    pilot_evals: int = 0
    blocks: int | None = None
    reason: str = ""
    block: Callable[[np.ndarray, Any], Estimate] | None = None
    result: Estimate | None = None
    model: Any = None
    uncompiled: Uncompiled | None = None
    gradient: Callable[[np.ndarray, Any], np.ndarray] | None = None
    first_values: list[float] | None = None
    is_consistent: Callable[[Any], bool] | None = None
    fallback: "Callable[[Goal], Plan] | None" = None
    grows: bool = True
    growing_options: tuple[str, ...] = ()
    sound_since: int = 1
    loop_trips: float = 0.0

    @property
    def is_black_box(self) -> bool:
        """Whether the model has a user's function that could not be traced."""
        return self.is_consistent is not None and self.model is None


Planner = Callable[[Key, Any, Goal, Options], Plan]
"""`planner(key, model, goal, options)`, called on the host, in float64, with a concrete model."""


Members = Int[np.ndarray, " members"]
"""Places in a stack, in increasing order."""


@dataclass(frozen=True)
class Stack:
    """A stack of models along one axis, as a planner sees it.

    Attributes:
        models: The stack itself.
        count: The number of its members.
        key: The planner's.
        each: `each(function, rows, *shared)` runs the JAX function `function(key, row, *shared)`
            along the first axis of `rows`, on the device. All rows get one key, so its random
            numbers are drawn once for a whole tile. Each member's plan is as sound as with a key of
            its own, though members that are alike have the same luck.
    """

    models: Any
    count: int
    key: Key
    each: Callable[..., PyTree]

    @property
    def members(self) -> Members:
        return np.arange(self.count)


@dataclass(frozen=True)
class StackPlan:
    """How the driver is to run a method for some members of a stack, side by side.

    Attributes:
        members: Those that it is safe for.
        plan: All that they share.
        models: The whole stack with its user's functions traced, if it has any.
        own: What was prepared for each of `members`, along the first axis of every array.
        own_options: The JAX function `own_options(model, own)`, for a member's further options.
        pilot_evals: For each of `members`, in place of the plan's.
        blocks: Likewise. It is 0 where the driver's own pilot is to fix the length.
        is_provisional: Whether a member whose run does not hold is to be planned again by itself.
    """

    members: Members
    plan: Plan
    models: Any = None
    own: PyTree = None
    own_options: Callable[[Any, PyTree], Options] | None = None
    pilot_evals: Int[np.ndarray, " members"] | None = None
    blocks: Int[np.ndarray, " members"] | None = None
    is_provisional: bool = False


StackPlanner = Callable[[Stack, str, Goal, Options], list[StackPlan]]
"""`planner(stack, name of the method asked for, goal, options)`. The driver plans singly any member
that it leaves out."""


@dataclass(frozen=True)
class Method:
    """An estimator and its planner. A deterministic method may go without a planner."""

    estimator: Callable[..., Estimate]
    plan: Planner | None = None
    driver_options: tuple[str, ...] = ()
    """Options that the planner takes and the estimator does not."""
    least_float32_error: float = 0.0
    """The least standard error that a probability from float32's random numbers can claim."""

    @property
    def name(self) -> str:
        return self.estimator.__name__

    @property
    def samples(self) -> bool:
        return "key" in inspect.signature(self.estimator).parameters


@dataclass(frozen=True)
class Family:
    """The estimators of one package.

    Attributes:
        measures: The quantities on offer. The first of a model's first family is its default.
        choose: The planner behind `method="auto"` and `method="sampling"`.
        claims: Options that select this family, among several for one model, when no measure is
            given.
        hardest: If one plan is safe for a whole stack of models, gives the member to make it for.
        solve_stack: Gives the exact answers of a stack along one axis, if NumPy has them sooner
            than a compiled program would, and otherwise `None`.
        for_stack: Gives the options for that plan, from the stack and the user's own.
        plan_stack: Otherwise, plans as many members of a stack as it can with arrays.
        neighbours: Gives, for each member of a stack, one that is so like it that its plan will do.
        choice_options: Options that `choose` itself reads, so that the method it picks need not
            take them.
        default: The measure for a model when none is given, if it is not the first.
        stream: Goes up when a release changes the samples that a key gives, so that checkpoints can
            tell.
    """

    name: str
    model: type[Model]
    measures: tuple[str, ...]
    methods: tuple[Method, ...]
    choose: Planner
    claims: tuple[str, ...] = ()
    hardest: Callable[[Any], int] | None = None
    solve_stack: Callable[[Any, Goal, Options], Estimate | None] | None = None
    for_stack: Callable[[Any, Options], Options] | None = None
    plan_stack: StackPlanner | None = None
    neighbours: Callable[[Stack, Goal], Int[np.ndarray, " members"]] | None = None
    choice_options: tuple[str, ...] = ()
    default: Callable[[Any], str] | None = None
    stream: int = 1

    def __getitem__(self, name: str) -> Method:
        return {method.name: method for method in self.methods}[name]

    def __contains__(self, name: str) -> bool:
        return any(method.name == name for method in self.methods)
