"""`rarejax.sensitivity`: every derivative of an estimate, with its standard error.

The value is estimated first. The same estimator is then differentiated on fresh blocks, whose
scatter gives the errors. A ratio of means is differentiated about the first run's means, since a
single block's ratio is biased.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import Array, Key, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, revise
from rarejax.core.files import PathLike
from rarejax.core.gradients import model_jacobian, with_gradient_of
from rarejax.core.host import host_scope
from rarejax.core.moments import Moments
from rarejax.core.pooling import PooledRuns
from rarejax.core.staged import run_staged
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Summary
from rarejax.core.work import run_block
from rarejax.driver import single
from rarejax.driver.checkpoint import Checkpoint, Run
from rarejax.driver.parameters import Parameters, one_model
from rarejax.driver.planning import Job, make_request
from rarejax.driver.progress import Progress, reporter
from rarejax.driver.table import Tabular
from rarejax.driver.workers import Tasks, results_in_stages

_BLOCKS = 48
_FEWEST_BLOCKS = 8
_HOST_GRADIENT_N = 4096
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
        """One for each parameter, by decreasing size of elasticity. For a curve, they are of its
        last point.
        """
        return list(self._rows)


def _deterministic(estimator: Any, model: Any, options: Any) -> Array:
    return model_jacobian(lambda model: estimator(model, **options).value, model)


def _is_moments(node: Any) -> bool:
    return isinstance(node, Moments)


def _sampled(shared: tuple[Any, Summary | None], index: Array) -> Array:
    (estimator, key, model, n, options), anchor = shared

    def centred(own: Any, pooled: Any) -> Any:
        if not _is_moments(own):
            return own
        return replace(
            pooled,
            mean=with_gradient_of(
                pooled.mean, own.mean * jnp.exp(own.log_scale - pooled.log_scale)
            ),
        )

    def value(model: Any) -> Array:
        block = run_block((estimator, key, model, n, options), index)
        if anchor is None:
            return block.value
        spread, _ = jax.tree.map(centred, block._summary, anchor, is_leaf=_is_moments).read()
        return spread.centre * jnp.exp(spread.log_scale)

    return model_jacobian(value, model)


def _gradient_tasks(job: Job, compiled: Job, model: Any, pool: PooledRuns, first: int) -> Tasks:
    """As many samples as `pool` holds, in at least `_BLOCKS` blocks. `job` drew the pool."""
    on_host = job.plan.block is not None and job.plan.gradient is not None
    plan = compiled.plan
    if on_host:  # Finding the boundary costs NumPy ten times what the samples do.
        plan = replace(plan, n=min(plan.n, _HOST_GRADIENT_N)) if plan.evals_per_n else job.plan
    runs = float(pool.runs) * (job.plan.n / plan.n if isinstance(plan.n, int) else 1)
    count = max(math.ceil(runs), _BLOCKS)
    if job.goal.max_evals is not None and plan.evals_per_n is not None:
        plan = replace(plan, n=max(int(plan.n * runs) // count, 2))
    if on_host:
        return Tasks(
            lambda n, key: plan.gradient(key, n),  # type: ignore[misc]
            plan.n,
            lambda i: job.block_key(_FIRST_BLOCK + i),
            first,
            lambda: count,
            on_host=True,
        )
    shared = replace(job, plan=plan).work(model), _anchor(pool)
    return Tasks(_sampled, shared, lambda i: np.uint32(_FIRST_BLOCK + i), first, lambda: count)


def _anchor(pool: PooledRuns) -> Summary | None:
    """The means to differentiate about, unless the estimate is linear in them."""
    return None if isinstance(pool.summary, Mean) else pool.summary


def _by_blocks(
    job: Job, compiled: Job, model: Any, pool: PooledRuns, estimate: Estimate, file: Checkpoint
) -> tuple[Moments | None, bool]:
    """The moments of the blocks' gradients, if any were drawn, and whether Ctrl-C cut them short."""
    state = file.state.get("gradient", (0, None))
    tasks = _gradient_tasks(job, compiled, model, pool, state[0])
    interrupted = False
    try:
        blocks = results_in_stages(tasks, lambda: job.goal.expired and state[0] >= _FEWEST_BLOCKS)
        with contextlib.closing(blocks):
            for gradient in blocks:
                done, total = state
                with np.errstate(all="ignore"):
                    one = Moments.of(gradient[..., None])
                    state = done + 1, one if total is None else total.merge(one)
                file.save("gradient", lambda state=state: state, lambda: estimate)  # type: ignore[misc]
    except KeyboardInterrupt:
        interrupted = True
    file.save("gradient", lambda: state, lambda: estimate, now=True)
    return state[1], interrupted


def sensitivity(
    key: Key,
    model: Any,
    *,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Sensitivity:
    """The derivative of the answer in every number of the model.

    It takes the options of `estimate`. `rtol` applies to the value, and the derivatives get as many
    samples again, in at least 48 blocks. The value may use a third of `max_seconds`. Ctrl-C returns
    what there is so far, with NaN for derivatives that have too few blocks to show their error.
    """
    as_given = key, model, options
    with (
        host_scope("sensitivity", key, model, options) as (key, model, options),
        reporter(progress) as report,
    ):
        request = make_request(model, **options)
        parameters = Parameters(one_model("sensitivity", model))
        file = Checkpoint(checkpoint, Run(key, model, request, "sensitivity"), as_given)
        job, compiled = single.planned(key, model, request, file)
        if job.method.samples and (not job.in_blocks or compiled.plan.block is not None):
            raise ModelError(
                f"{job.plan.method!r} runs on the host here, so it has no derivatives."
                " They need a model that JAX "
                "can trace, and a method that runs in blocks."
            )
        deadline = clock.now() + (job.goal.deadline - clock.now()) / 3
        estimate, schedule, ended_by_user = single.run(
            replace(job, goal=replace(job.goal, deadline=deadline)), model, report, file
        )
        gradient = error = np.full((*np.shape(estimate.value), len(parameters.values)), np.nan)
        if schedule is None:
            gradient = _exact_gradient(job, model)
            error = np.abs(gradient) * estimate.rel_error[..., None]
        elif not ended_by_user:
            pool = schedule.pool or schedule.pilot
            assert pool is not None
            moments, interrupted = _by_blocks(job, compiled, model, pool, estimate, file)
            count = 0 if moments is None else np.min(moments.count)
            if moments is not None and count >= _FEWEST_BLOCKS:
                anchored = _anchor(pool) is not None
                gradient = moments.value
                error = _errors(moments, anchored, estimate, parameters.values)
            status = worst(
                when(count < _BLOCKS // 2, Status.BUDGET_SPENT),
                when(interrupted, Status.INTERRUPTED),
            )
            estimate = revise(estimate, status=status)
    with np.errstate(all="ignore"):
        elasticity = gradient * parameters.values / estimate.value[..., None]
    last = (
        x.reshape(-1, len(parameters.values))[-1].tolist() for x in (gradient, error, elasticity)
    )
    rows = [
        row
        for row in zip(parameters.labels, parameters.values.tolist(), *last, strict=True)
        if row[0]
    ]
    rows.sort(key=lambda row: 1.0 if np.isnan(row[-1]) else -abs(row[-1]))
    return Sensitivity(estimate, *map(parameters.shaped, (gradient, error, elasticity)), rows)  # type: ignore[call-arg]


def _exact_gradient(job: Job, model: Any) -> np.ndarray:
    if job.plan.probe is not None and job.plan.model is None:
        raise ModelError(
            f"{job.plan.method!r} has no derivatives for a black box. Write g with jax.numpy."
        )
    return to_host(
        run_staged(_deterministic, job.method.estimator, job.traced(model), dict(job.plan.options))
    )


def _errors(moments: Moments, anchored: bool, estimate: Estimate, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        # Skewed blocks understate their own scatter, so allow for one more of those that make it.
        error = moments.error * np.hypot(1, moments.skew) * np.exp(moments.log_scale)
        error = np.hypot(
            error, moments.value * (1.5 * estimate.rel_error[..., None] if anchored else 1e-13)
        )
        # A parameter that never mattered in the sample would have, had its elasticity exceeded the
        # relative error.
        return np.where(moments.hits == 0, estimate.std_error[..., None] / np.abs(values), error)
