"""`rarejax.sensitivity`: every derivative of an estimate, with its standard error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, revise
from rarejax.core.files import PathLike
from rarejax.core.gradients import model_jacobian
from rarejax.core.host import host_scope
from rarejax.core.model import Model
from rarejax.core.registry import Options
from rarejax.core.staged import run_staged
from rarejax.core.types import Array, Float, Key
from rarejax.driver import single
from rarejax.driver.parameters import Parameters, one_model
from rarejax.driver.planning import Job, make_request
from rarejax.driver.progress import Progress, reporter
from rarejax.driver.sampled_gradient import Gradient, sampled_gradient
from rarejax.driver.storage.checkpoint import AsGiven, Checkpoint, Run
from rarejax.driver.table import Row, Tabular

# Tuned: a gradient costs two to four times its value in the table of `bench.batches`.
_TIME_FOR_VALUE = 1 / 3


@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """The derivatives of an estimate. It prints as a ranked table.

    Attributes:
        estimate: The value itself.
        gradient: The derivatives, shaped like the model. For a curve, each leaf has the curve's
            axis first. NaN marks a derivative that the method cannot give.
        std_error: The standard error of each derivative, shaped alike.
        elasticity: The relative change in the value for a relative change in each parameter.
    """

    estimate: Estimate
    gradient: Any
    std_error: Any
    elasticity: Any
    _rows: list[Row]
    columns = ("parameter", "value", "gradient", "std error", "elasticity")

    def rows(self) -> list[Row]:
        """One row for each parameter, by decreasing size of elasticity, at a curve's last point."""
        return list(self._rows)


def sensitivity(
    key: Key,
    model: Model,
    *,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Sensitivity:
    """Estimate the derivative of the answer in every number of the model.

    The value is estimated first, as `estimate` would. The same estimator is then differentiated on
    as many samples again, in at least 48 blocks whose scatter gives the errors. All the derivatives
    together cost a few times the value.

    Args:
        key: A JAX random key.
        model: One model. A limit state's `g` must be one that JAX can trace.
        progress: Whether to show progress, or a function to call with each estimate so far.
        checkpoint: A file in which to keep the run's state, and from which to resume if it exists.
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
        reporter(progress) as report,
    ):
        request = make_request(model, **options)
        parameters = Parameters(one_model("sensitivity", model))
        file = Checkpoint(checkpoint, Run(key, model, request, "sensitivity"), as_given)
        job = single.planned(key, model, request, file)
        _require_derivatives(job)

        deadline = clock.now() + (job.goal.deadline - clock.now()) * _TIME_FOR_VALUE
        value_job = replace(job, goal=replace(job.goal, deadline=deadline))
        estimate, schedule, interrupted, job, compiled = single.run(value_job, model, report, file)
        _require_derivatives(compiled)  # It may be a fallback.
        job = replace(job, goal=request.goal)

        if schedule is None:
            gradient = _deterministic_gradient(job, model, estimate)
        elif interrupted:
            gradient = Gradient.unknown(estimate, len(parameters.values))
        else:
            pool = schedule.pool or schedule.pilot
            assert pool is not None
            gradient = sampled_gradient(
                job, compiled, model, pool, estimate, parameters.values, file
            )
            estimate = revise(estimate, status=gradient.status)
    return _as_sensitivity(estimate, gradient, parameters)


def _require_derivatives(job: Job) -> None:
    if job.method.samples and (not job.in_blocks or job.plan.block is not None):
        raise ModelError(
            f"{job.plan.method!r} runs on the host here, so it has no derivatives."
            " They need a model that JAX can trace, and a method that runs in blocks."
        )


def _jacobian(
    estimator: Callable[..., Estimate], model: Model, options: Options
) -> Float[Array, "*value numbers"]:
    return model_jacobian(lambda model: estimator(model, **options).value, model)


def _deterministic_gradient(job: Job, model: Model, estimate: Estimate) -> Gradient:
    if job.plan.is_black_box:
        raise ModelError(
            f"{job.plan.method!r} has no derivatives for a black box. Write g with jax.numpy."
        )
    options = dict(job.plan.options)
    gradient = to_host(run_staged(_jacobian, job.method.estimator, job.traced(model), options))
    # A quadrature's derivatives are taken to be as accurate as its value.
    return Gradient(gradient, np.abs(gradient) * estimate.rel_error[..., None])


def _as_sensitivity(estimate: Estimate, gradient: Gradient, parameters: Parameters) -> Sensitivity:
    with np.errstate(all="ignore"):
        elasticity = gradient.value * parameters.values / estimate.value[..., None]

    def at_last_point(array: Float[np.ndarray, "*value numbers"]) -> list[float]:
        return array.reshape(-1, len(parameters.values))[-1].tolist()

    def rank(row: Row) -> float:
        """The largest elasticities first, and the unknown ones last."""
        return 1.0 if np.isnan(row[-1]) else -abs(row[-1])

    rows = zip(
        parameters.labels,
        parameters.values.tolist(),
        at_last_point(gradient.value),
        at_last_point(gradient.std_error),
        at_last_point(elasticity),
        strict=True,
    )
    return Sensitivity(
        estimate=estimate,
        gradient=parameters.shaped(gradient.value),
        std_error=parameters.shaped(gradient.std_error),
        elasticity=parameters.shaped(elasticity),
        _rows=sorted((row for row in rows if row[0]), key=rank),
    )
