"""`rarejax.sensitivity`: every derivative of an estimate, with its standard error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarejax.core import clock
from rarejax.core.estimate import Estimate, revise
from rarejax.core.files import PathLike
from rarejax.core.host import host_scope
from rarejax.core.model import Model
from rarejax.core.registry import Goal
from rarejax.core.trees import member
from rarejax.core.types import Bool, Float, Key
from rarejax.driver import single
from rarejax.driver.batch.gradient import stack_gradient
from rarejax.driver.batch.planning import Study
from rarejax.driver.batch.run import Batch
from rarejax.driver.devices import on_devices
from rarejax.driver.gradient import gradient_of, require_derivatives
from rarejax.driver.parameters import Parameters
from rarejax.driver.planning import Request, make_request
from rarejax.driver.progress import Progress, Report, reporter
from rarejax.driver.sampled_gradient import Gradient
from rarejax.driver.storage.checkpoint import AsGiven, Checkpoint, Run
from rarejax.driver.table import Row, Tabular
from rarejax.system.model import System, has_tests

# Tuned: a gradient costs two to four times its value in the table of `bench.batches`.
_TIME_FOR_VALUE = 1 / 3

_OF_A_MEAN = (
    "The slope in a test interval depends on where the mission ends between two tests. It is near"
    " its long-run value about halfway."
)
_REMARKS_ON_TESTS = {
    "probability": (
        "These are of one instant, at which a longer test interval may only bring the last test"
        " nearer. To choose an interval, give measure='pfd'."
    ),
    "pfd": _OF_A_MEAN,
    "pfh": _OF_A_MEAN,
}


@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """The derivatives of an estimate. It prints as a ranked table.

    Attributes:
        estimate: The value itself.
        gradient: The derivatives, shaped like the model. Each leaf begins with the axes of a
            stack, and then that of a curve. NaN marks a derivative that the method cannot give.
        std_error: The standard error of each derivative, shaped alike.
        elasticity: The relative change in the value for a relative change in each parameter.
    """

    estimate: Estimate
    gradient: Any
    std_error: Any
    elasticity: Any
    _labels: list[str]
    _table: Float[np.ndarray, "*stack numbers 4"]
    _remark: str = ""
    columns = ("parameter", "value", "gradient", "std error", "elasticity")

    def rows(self) -> list[Row]:
        """One row for each parameter, by decreasing size of elasticity, at a curve's last point.

        The members of a stack follow one another, and each name begins with its member's index.
        """

        def rank(row: Row) -> float:
            """The largest elasticities first, and the unknown ones last."""
            return 1.0 if math.isnan(row[-1]) else -abs(row[-1])

        rows = []
        for index in np.ndindex(self._table.shape[:-2]):
            prefix = f"{list(index)} " if index else ""
            named = zip(self._labels, self._table[index].tolist(), strict=True)
            rows += sorted(((prefix + name, *row) for name, row in named if name), key=rank)
        return rows


def restricted(result: Sensitivity, is_kept: Bool[np.ndarray, " numbers"]) -> Sensitivity:
    """`result`, with rows for only some of the model's numbers."""
    labels = [label if kept else "" for label, kept in zip(result._labels, is_kept, strict=True)]
    return replace(result, _labels=labels, _remark="")


def sensitivity(
    key: Key,
    model: Model,
    *,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    common_random_numbers: bool = False,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Sensitivity:
    """Estimate the derivative of the answer in every number of the model.

    The value is estimated first, as `estimate` would. The same estimator is then differentiated on
    as many samples again, in at least 48 blocks whose scatter gives the errors. All the derivatives
    together cost a few times the value.

    Args:
        key: A JAX random key.
        model: A model or a stack of them. A limit state's `g` must be one that JAX can trace.
        progress: Whether to show progress, or a function to call with each estimate so far.
        checkpoint: A file in which to keep the run's state, and from which to resume if it exists.
        common_random_numbers: Whether the members of a stack share their samples.
        chunk: How many members of a stack to run side by side.
        devices: The JAX devices to use, by default all of them.
        **options: Those of `estimate`. `rtol` applies to the value, which may use a third of
            `max_seconds`.

    Returns:
        A `Sensitivity`, with the `estimate`, and with its `gradient`, `std_error` and `elasticity`
        shaped like the model. Ctrl-C returns what there is so far, with NaN for derivatives that
        have too few blocks to show their error.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> plant = rj.System(rj.series("tank", rj.parallel("a", "b")), [1e-9, 1e-4, 9e-5])
        >>> result = rj.sensitivity(jax.random.key(0), plant)
        >>> print(f"{result.gradient.components['a']:.1e}")
        9.0e-05
        >>> print(f"{result.elasticity.components['tank']:.2f}")
        0.10
    """
    as_given = AsGiven(key, model, options)
    with (
        host_scope("sensitivity", key, model, options) as (key, model, options),
        on_devices(devices),
        reporter(progress) as report,
    ):
        request = make_request(model, **options)
        mode = ("sensitivity", True) if common_random_numbers else "sensitivity"
        file = Checkpoint(checkpoint, Run(key, model, request, mode), as_given)
        if not model.stack_shape:
            return _of_one_model(key, model, request, report, file)

        for_value = replace(request, goal=_goal_of_value(request.goal))
        study = Study.of(key, model, for_value, common_random_numbers, chunk)
        batch = Batch(study, file)
        for job in (*(group.job for group in batch.plans.groups), *batch.plans.own_jobs.values()):
            if job.plan.result is None or job.plan.result.ok:
                require_derivatives(job)
        batch.run(report)
        numbers = Parameters.of_members(study.models)
        estimate, gradient = stack_gradient(batch, request.goal, numbers, file)
    numbers = numbers.reshape(*study.shape, -1)
    return _as_sensitivity(estimate, gradient, Parameters(member(study.models, 0)), numbers)


def _goal_of_value(goal: Goal) -> Goal:
    return replace(goal, deadline=clock.now() + (goal.deadline - clock.now()) * _TIME_FOR_VALUE)


def _of_one_model(
    key: Key, model: Model, request: Request, report: Report, file: Checkpoint
) -> Sensitivity:
    parameters = Parameters(model)
    job = single.planned(key, model, request, file)
    require_derivatives(job)
    outcome = single.run(replace(job, goal=_goal_of_value(job.goal)), model, report, file)
    require_derivatives(outcome.compiled)  # It may be a fallback.
    gradient = gradient_of(outcome, model, request.goal, parameters.values, file)
    estimate = revise(outcome.estimate, status=gradient.status)
    result = _as_sensitivity(estimate, gradient, parameters, parameters.values)
    if isinstance(model, System) and has_tests(model):
        return replace(result, _remark=_REMARKS_ON_TESTS.get(request.goal.measure, ""))
    return result


def _as_sensitivity(
    estimate: Estimate,
    gradient: Gradient,
    parameters: Parameters,
    numbers: Float[np.ndarray, "*stack numbers"],
) -> Sensitivity:
    curve_axes = tuple(range(numbers.ndim - 1, gradient.value.ndim - 1))
    numbers_on_curve = np.expand_dims(numbers, curve_axes)
    with np.errstate(all="ignore"):
        elasticity = gradient.value * numbers_on_curve / estimate.value[..., None]
    last_point: Any = (..., *(-1 for _ in curve_axes), slice(None))
    columns = (numbers_on_curve, gradient.value, gradient.std_error, elasticity)
    return Sensitivity(
        estimate=estimate,
        gradient=parameters.shaped(gradient.value),
        std_error=parameters.shaped(gradient.std_error),
        elasticity=parameters.shaped(elasticity),
        _labels=parameters.labels,
        _table=np.stack([column[last_point] for column in columns], axis=-1),
    )
