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
from rarejax.core.types import Float, Key

Options = Mapping[str, Any]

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
        sound_since: The first of the family's streams in which this method held for this model. A
            checkpoint's samples from an earlier one are set aside.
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
    sound_since: int = 1

    @property
    def is_black_box(self) -> bool:
        """Whether the model has a user's function that could not be traced."""
        return self.is_consistent is not None and self.model is None


Planner = Callable[[Key, Any, Goal, Options], Plan]
"""`planner(key, model, goal, options)`, called on the host, in float64, with a concrete model."""


@dataclass(frozen=True)
class Method:
    """An estimator and its planner. A deterministic method may go without a planner."""

    estimator: Callable[..., Estimate]
    plan: Planner | None = None
    driver_options: tuple[str, ...] = ()
    """Options that the planner takes and the estimator does not."""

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
    choice_options: tuple[str, ...] = ()
    default: Callable[[Any], str] | None = None
    stream: int = 1

    def __getitem__(self, name: str) -> Method:
        return {method.name: method for method in self.methods}[name]

    def __contains__(self, name: str) -> bool:
        return any(method.name == name for method in self.methods)
