"""How a model family describes its estimators to the driver, the command line and the contract tests."""

import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax

from rarejax.core.arrays import Array, Key
from rarejax.core.estimate import Estimate
from rarejax.core.model import Model

Options = Mapping[str, Any]


@dataclass(frozen=True)
class Goal:
    """What the user asked of `rarejax.estimate`."""

    measure: str
    rtol: float | None = 0.01
    atol: float | None = None
    max_evals: int | None = None
    deadline: float = float("inf")
    """On the clock of `time.monotonic`. A choice of method must not depend on it, or runs would not repeat."""
    exact_allowed: bool = True

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline


@dataclass(frozen=True)
class Plan:
    """How the driver is to run a method: `estimator(fold_in(key, i), model, n, **options)` for i = 0, 1, ...

    Attributes:
        method: The name of a method of the family.
        options: Everything the estimator needs, preparation included, since it will see a traced model.
            The driver adds `measure` if the estimator takes it.
        n: The size of a block, which should take 10 to 100 ms. `None` means one call of a deterministic method.
        evals_per_n: What a unit of `n` costs, if a block may be made smaller to respect `max_evals`.
        pilot_evals: Evaluations spent on making this plan.
        blocks: How many blocks should meet the goal, if the planner's own pilot can stand in for the driver's.
        reason: Why this method, as a sentence for the user.
        block: Run on the host as `block(key, n)`, one at a time, in place of the compiled estimator.
        result: The answer, from a method that has run to the goal by itself.
    """

    method: str
    options: Options = field(default_factory=dict)
    n: Any = None
    evals_per_n: float | None = None
    pilot_evals: int = 0
    blocks: int | None = None
    reason: str = ""
    block: Callable[[Key, Any], Estimate] | None = None
    result: Estimate | None = None


@eqx.filter_jit
def run_block(work: tuple[Callable[..., Estimate], Array, Any, Any, Options], index: Array) -> Estimate:
    """One block of `(estimator, key data, model, n, options)`, compiled.

    A planner that tries a block through this spares the driver a compilation.
    """
    estimator, key, model, n, options = work
    return estimator(
        jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), index), model, n, **options
    )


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
        claims: Options that select this family, among several for one model, when no measure is given.
        hardest: If one plan is safe for a whole stack of models, gives the member to make it for.
        choice_options: Options that `choose` itself reads, so that the method it picks need not take them.
        default: The measure for a model when none is given, if it is not the first.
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

    def __getitem__(self, name: str) -> Method:
        return {method.name: method for method in self.methods}[name]

    def __contains__(self, name: str) -> bool:
        return any(method.name == name for method in self.methods)
