"""The gradient of a sampled estimate, from fresh blocks whose scatter gives its error.

A ratio of means is differentiated about the means of the run that gave the value, since a single
block's ratio is biased.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.estimate import Estimate, summary_of
from rarejax.core.gradients import model_jacobian, with_gradient_of
from rarejax.core.moments import Moments
from rarejax.core.pooling import PooledRuns
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Summary
from rarejax.core.types import Array, Float, StatusCode, UInt
from rarejax.core.work import Work, run_block
from rarejax.driver.planning import Job
from rarejax.driver.storage.checkpoint import Checkpoint
from rarejax.driver.widening import widened
from rarejax.driver.workers import Tasks, results_in_stages

# Tuned: the scatter of this many blocks gives an error that is itself good to about 10%. A run that
# has under half of them is `BUDGET_SPENT`, and with fewer than the last figure the gradient is NaN.
# Checked against exact derivatives in the tests of `sensitivity`.
BLOCKS = 48
FEWEST_BLOCKS = 8

# Tuned: the means that a ratio is differentiated about have errors of their own, which the blocks'
# scatter cannot show. They move a derivative by between one and two relative errors of the value.
# Checked by the same tests.
_ANCHOR_ERRORS = 1.5

_ROUNDING_ERROR = 1e-13  # Derived: some hundreds of units in the last place of a float64.
_FLOAT32_ROUNDING_ERROR = 5e-5  # Derived: likewise.
_MOST_SAMPLES_ON_HOST = 4096  # In a block. Finding the boundary costs ten times what they do.
FIRST_BLOCK = 2**31  # Beyond every block of the run that gave the value.


class Gradient(NamedTuple):
    value: Float[np.ndarray, "*value numbers"]
    std_error: Float[np.ndarray, "*value numbers"]
    status: StatusCode = Status.OK

    @classmethod
    def unknown(cls, estimate: Estimate, numbers: int) -> "Gradient":
        nothing = np.full((*np.shape(estimate.value), numbers), np.nan)
        return cls(nothing, nothing)


class Differentiated(NamedTuple):
    work: Work
    anchor: Summary | None


def sampled_gradient(
    job: Job,
    compiled: Job,
    model: Any,
    pool: PooledRuns,
    estimate: Estimate,
    numbers: Float[np.ndarray, " numbers"],
    checkpoint: Checkpoint,
) -> Gradient:
    """The gradient in the model's `numbers`, from as many samples again as `pool` holds.

    `job` drew the pool, and `compiled` is the same job as it would be compiled.
    """
    # The count and the moments change together, so that Ctrl-C cannot part them.
    state = checkpoint.state.get("gradient", (0, None))
    first_block, _ = state
    anchor = anchor_of(pool)
    tasks = _tasks(job, compiled, model, float(pool.runs), anchor, first_block)

    def out_of_time() -> bool:
        done, _ = state
        return job.goal.expired and done >= FEWEST_BLOCKS

    def save(now: bool = False) -> None:
        checkpoint.save("gradient", lambda: state, lambda: estimate, now=now)

    interrupted = False
    try:
        with contextlib.closing(results_in_stages(tasks, out_of_time)) as gradients:
            for gradient in gradients:
                done, moments = state
                with np.errstate(all="ignore"):
                    new = Moments.of(gradient[..., None])
                    state = (done + 1, new if moments is None else moments.merge(new))
                save()
    except KeyboardInterrupt:
        interrupted = True
    save(now=True)

    done, moments = state
    status = worst(
        when(done < BLOCKS // 2, Status.BUDGET_SPENT), when(interrupted, Status.INTERRUPTED)
    )
    if done < FEWEST_BLOCKS:
        return Gradient.unknown(estimate, len(numbers))._replace(status=status)
    in_float32 = tasks.in_float32
    return Gradient(
        moments.value, std_error(moments, anchor, estimate, numbers, in_float32), status
    )


def anchor_of(pool: PooledRuns) -> Summary | None:
    """The means to differentiate about, unless the estimate is linear in them."""
    return None if pool.summary.is_linear else pool.summary


def _tasks(
    job: Job, compiled: Job, model: Any, blocks_drawn: float, anchor: Summary | None, first: int
) -> Tasks:
    on_host = job.plan.block is not None and job.plan.gradient is not None
    plan = compiled.plan
    if on_host and plan.evals_per_n:
        plan = replace(plan, n=min(plan.n, _MOST_SAMPLES_ON_HOST))
    elif on_host:
        plan = job.plan

    # The value's blocks, counted in those of this plan.
    blocks = blocks_drawn * (job.plan.n / plan.n if isinstance(plan.n, int) else 1)
    if not on_host and isinstance(plan.n, int):
        wider = widened(replace(compiled, plan=replace(plan, blocks=None)), model, blocks / BLOCKS)
        blocks *= plan.n / wider.plan.n
        plan = wider.plan
    count = max(math.ceil(blocks), BLOCKS)
    if job.goal.max_evals is not None and plan.evals_per_n is not None:
        plan = replace(plan, n=max(int(plan.n * blocks) // count, 2))

    if on_host:
        gradient_on_host = plan.gradient
        assert gradient_on_host is not None
        return Tasks(
            function=lambda n, key: gradient_on_host(key, n),
            shared=plan.n,
            item=lambda index: job.block_key(FIRST_BLOCK + index),
            first=first,
            end=lambda: count,
            on_host=True,
        )
    return Tasks(
        function=gradient_of_block,
        shared=Differentiated(replace(job, plan=plan).work(model), anchor),
        item=lambda index: np.uint32(FIRST_BLOCK + index),
        first=first,
        end=lambda: count,
        in_float32=job.in_float32,
    )


def _is_moments(node: Any) -> bool:
    return isinstance(node, Moments)


def gradient_of_block(
    shared: Differentiated, index: UInt[Array, ""]
) -> Float[Array, "*value numbers"]:
    def about_anchor(own: Any, pooled: Any) -> Any:
        """The pooled mean, with the gradient of this block's."""
        if not _is_moments(own):
            return own
        own_mean = own.mean * jnp.exp(own.log_scale - pooled.log_scale)
        return replace(pooled, mean=with_gradient_of(pooled.mean, own_mean))

    def value(model: Any) -> Float[Array, "*value"]:
        block = run_block(shared.work._replace(model=model), index)
        if shared.anchor is None:
            return block.value
        summary = jax.tree.map(about_anchor, summary_of(block), shared.anchor, is_leaf=_is_moments)
        error_model, _ = summary.read()
        return error_model.centre * jnp.exp(error_model.log_scale)

    return model_jacobian(value, shared.work.model)


def std_error(
    moments: Moments,
    anchor: Summary | None,
    estimate: Estimate,
    numbers: Float[np.ndarray, "*#value numbers"],
    in_float32: bool,
) -> Float[np.ndarray, "*value numbers"]:
    """The error of the blocks' mean, with the allowances of `core.interval` for what is unseen."""
    with np.errstate(all="ignore"):
        # Skewed blocks understate their own scatter, so allow for one more of those that make it.
        error = moments.error * np.hypot(1, moments.skew) * np.exp(moments.log_scale)
        common = _ROUNDING_ERROR
        if anchor is not None:
            common = _ANCHOR_ERRORS * estimate.rel_error[..., None]
        if in_float32:
            common = np.maximum(common, _FLOAT32_ROUNDING_ERROR)
        error = np.hypot(error, moments.value * common)
        # A parameter that never mattered in the sample would have, had its elasticity exceeded the
        # relative error of the value.
        if_unseen = estimate.std_error[..., None] / np.abs(numbers)
        return np.where(moments.hits == 0, if_unseen, error)
