"""`rarejax.sensitivity`: every derivative of an estimate, with its standard error.

The value is estimated first. The same estimator is then differentiated on fresh blocks, whose scatter
gives the errors. A ratio of means is differentiated about the first run's means, since a single block's
ratio is biased.
"""

import contextlib
import time
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, revise
from rarejax.core.files import PathLike
from rarejax.core.gradients import attach
from rarejax.core.host import host_scope
from rarejax.core.moments import Moments
from rarejax.core.registry import run_block
from rarejax.core.status import Status, when
from rarejax.core.summary import Mean, Summary
from rarejax.driver import single
from rarejax.driver.checkpoint import Checkpoint
from rarejax.driver.parameters import Parameters, one_model
from rarejax.driver.planning import Job, make_job, make_request
from rarejax.driver.progress import Progress, reporter
from rarejax.driver.stopping import Schedule
from rarejax.driver.table import Tabular
from rarejax.driver.workers import Tasks, results

_BLOCKS, _FEWEST_BLOCKS = 48, 8
_FIRST_BLOCK = 2**31  # Beyond every block of the first run.


@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """Derivatives of an estimate. For a curve, each leaf has the curve's axis first.

    Attributes:
        estimate: The value itself.
        gradient: Shaped like the model. NaN marks a derivative that the method cannot give.
        std_error: Of each derivative.
        elasticity: The relative change in the value for a relative change in each parameter.
    """

    estimate: Estimate
    gradient: Any
    std_error: Any
    elasticity: Any
    _rows: list[tuple[Any, ...]]
    columns = ("parameter", "value", "gradient", "std error", "elasticity")

    def rows(self) -> list[tuple[Any, ...]]:
        """One for each parameter, by decreasing size of elasticity. For a curve, they are of its last point."""
        return list(self._rows)


def _jacobian(value: Any, model: Any) -> Array:
    """`(*value's shape, numbers)`, in the order of `Parameters`."""
    floats, rest = eqx.partition(model, eqx.is_inexact_array)
    out, pull_back = jax.vjp(lambda floats: value(eqx.combine(floats, rest)), floats)

    def row(direction: Array) -> Array:
        return jnp.concatenate(
            [leaf.ravel() for leaf in jax.tree.leaves(pull_back(direction.reshape(out.shape)))]
        )

    return jax.lax.map(row, jnp.eye(out.size)).reshape(*out.shape, -1)


@eqx.filter_jit
def _deterministic(estimator: Any, model: Any, options: Any) -> Array:
    return _jacobian(lambda model: estimator(model, **options).value, model)


def _is_moments(node: Any) -> bool:
    return isinstance(node, Moments)


@eqx.filter_jit
def _sampled(shared: tuple[Any, Summary | None], index: Array) -> Array:
    (estimator, key, model, n, options), anchor = shared

    def centred(own: Any, pooled: Any) -> Any:
        if not _is_moments(own):
            return own
        return replace(pooled, mean=attach(pooled.mean, own.mean * jnp.exp(own.log_scale - pooled.log_scale)))

    def value(model: Any) -> Array:
        block = run_block((estimator, key, model, n, options), index)
        if anchor is None:
            return block.value
        spread, _ = jax.tree.map(centred, block._summary, anchor, is_leaf=_is_moments).read()
        return spread.centre * jnp.exp(spread.log_scale)

    return _jacobian(value, model)


def _by_blocks(
    job: Job, model: Any, schedule: Schedule, estimate: Estimate, file: Checkpoint
) -> tuple[Moments, bool]:
    """The moments of the blocks' gradients, and whether they were taken about the first run's means."""
    pool = schedule.pool or schedule.pilot
    assert pool is not None
    anchor = None if isinstance(pool.summary, Mean) else pool.summary
    count = max(int(pool.runs), _BLOCKS)
    if job.goal.max_evals is not None and job.plan.evals_per_n is not None:
        job = replace(job, plan=replace(job.plan, n=max(job.plan.n * int(pool.runs) // count, 2)))
    done, total = file.state.get("gradient", (0, None))
    tasks = Tasks(
        _sampled, (job.work(model), anchor), lambda i: np.uint32(_FIRST_BLOCK + i), done, lambda: count
    )
    with contextlib.closing(results(tasks, lambda: job.goal.expired and done >= _FEWEST_BLOCKS)) as blocks:
        for gradient in blocks:
            with np.errstate(all="ignore"):
                one = Moments.of(gradient[..., None])
                done, total = done + 1, one if total is None else total.merge(one)
            file.save("gradient", lambda state=(done, total): state, lambda: estimate, now=done == count)  # type: ignore[misc]
    return total, anchor is not None


def sensitivity(
    key: Key, model: Any, *, progress: Progress = None, checkpoint: PathLike | None = None, **options: Any
) -> Sensitivity:
    """The derivative of the answer in every number of the model.

    It takes the options of `estimate`. `rtol` applies to the value, and the derivatives get as many samples
    again, in at least 48 blocks. The value may use a third of `max_seconds`.
    """
    with (
        host_scope("sensitivity", key, model, options) as (key, model, options),
        reporter(progress) as report,
    ):
        request = make_request(model, **options)
        parameters = Parameters(one_model("sensitivity", model))
        file = Checkpoint(checkpoint, model, (key, request.identity, "sensitivity"))
        job = make_job(key, model, request)
        if job.method.samples and (not job.in_blocks or job.plan.block is not None):
            raise ModelError(
                f"{job.plan.method!r} runs on the host here, so it has no derivatives. They need a model that JAX "
                "can trace, and a method that runs in blocks."
            )
        deadline = time.monotonic() + (job.goal.deadline - time.monotonic()) / 3
        estimate, schedule = single.run(
            replace(job, goal=replace(job.goal, deadline=deadline)), model, report, file
        )
        if schedule is None:
            gradient = to_host(_deterministic(job.method.estimator, model, dict(job.plan.options)))
            error = np.abs(gradient) * estimate.rel_error[..., None]
        else:
            moments, anchored = _by_blocks(job, model, schedule, estimate, file)
            gradient, error = moments.value, _errors(moments, anchored, estimate, parameters.values)
            estimate = revise(estimate, status=when(moments.count < _BLOCKS // 2, Status.BUDGET_SPENT))
    with np.errstate(all="ignore"):
        elasticity = gradient * parameters.values / estimate.value[..., None]
    last = (x.reshape(-1, len(parameters.values))[-1].tolist() for x in (gradient, error, elasticity))
    rows = [row for row in zip(parameters.labels, parameters.values.tolist(), *last, strict=True) if row[0]]
    rows.sort(key=lambda row: 1.0 if np.isnan(row[-1]) else -abs(row[-1]))
    return Sensitivity(estimate, *map(parameters.shaped, (gradient, error, elasticity)), rows)  # type: ignore[call-arg]


def _errors(moments: Moments, anchored: bool, estimate: Estimate, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        # Skewed blocks understate their own scatter, so allow for one more of those that make it.
        error = moments.error * np.hypot(1, moments.skew) * np.exp(moments.log_scale)
        error = np.hypot(error, moments.value * (1.5 * estimate.rel_error[..., None] if anchored else 1e-13))
        # A parameter that never mattered in the sample would have, had its elasticity exceeded the relative error.
        return np.where(moments.hits == 0, estimate.std_error[..., None] / np.abs(values), error)
