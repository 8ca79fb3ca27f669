"""The derivatives of one model's answer, by the method that gave it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.gradients import model_jacobian
from rarejax.core.model import Model
from rarejax.core.registry import Goal, Options
from rarejax.core.staged import run_staged
from rarejax.core.types import Array, Float
from rarejax.driver.planning import Job
from rarejax.driver.sampled_gradient import Gradient, sampled_gradient
from rarejax.driver.single import Outcome
from rarejax.driver.storage.checkpoint import Checkpoint


def has_derivatives(job: Job) -> bool:
    """`job` is as it would be compiled."""
    return not job.method.samples or (job.in_blocks and job.plan.block is None)


def require_derivatives(job: Job) -> None:
    if not has_derivatives(job):
        raise ModelError(
            f"{job.plan.method!r} runs on the host here, so it has no derivatives."
            " They need a model that JAX can trace, and a method that runs in blocks."
        )
    if job.plan.is_black_box:
        raise ModelError(
            f"{job.plan.method!r} has no derivatives for a black box. Write g with jax.numpy."
        )


def gradient_of(
    outcome: Outcome,
    model: Model,
    goal: Goal,
    numbers: Float[np.ndarray, " numbers"],
    checkpoint: Checkpoint,
) -> Gradient:
    """The gradient in the model's `numbers`, within the time that `goal` leaves."""
    estimate, schedule, interrupted, job, compiled = outcome
    if interrupted or not has_derivatives(compiled):
        return Gradient.unknown(estimate, len(numbers))
    if schedule is None:
        arguments = job.method.estimator, job.traced(model), dict(job.plan.options)
        derivatives = run_staged(jacobian, *arguments, loop_trips=job.plan.loop_trips)
        return of_exact_method(to_host(derivatives), estimate)
    pool = schedule.pool or schedule.pilot
    assert pool is not None
    job = replace(job, goal=goal)
    return sampled_gradient(job, compiled, model, pool, estimate, numbers, checkpoint)


def jacobian(
    estimator: Callable[..., Estimate], model: Model, options: Options
) -> Float[Array, "*value numbers"]:
    """The derivatives of a deterministic method."""
    return model_jacobian(lambda model: estimator(model, **options).value, model)


def of_exact_method(
    derivatives: Float[np.ndarray, "*value numbers"], estimate: Estimate
) -> Gradient:
    # A quadrature's derivatives are taken to be as accurate as its value.
    return Gradient(derivatives, np.abs(derivatives) * estimate.rel_error[..., None])
