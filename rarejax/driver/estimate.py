"""`rarejax.estimate`."""

from collections.abc import Sequence
from typing import Any

from rarejax.core.estimate import Estimate
from rarejax.core.files import PathLike
from rarejax.core.host import host_scope
from rarejax.core.model import Model
from rarejax.core.types import Key
from rarejax.driver import single
from rarejax.driver.batch.planning import Study
from rarejax.driver.batch.run import Batch
from rarejax.driver.devices import on_devices
from rarejax.driver.planning import make_request
from rarejax.driver.progress import Progress, reporter
from rarejax.driver.storage.checkpoint import AsGiven, Checkpoint, Run


def estimate(
    key: Key,
    model: Model,
    *,
    measure: str | None = None,
    method: str = "auto",
    rtol: float | None = 0.01,
    atol: float | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = 60,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    common_random_numbers: bool = False,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    dtype: Any = "float64",
    **options: Any,
) -> Estimate:
    """Choose a method for a model, and run it to a precision.

    This is the way to get an answer. It works in float64 and on every core, whatever JAX's
    settings. A pilot fixes the length of the run, so that the rule for stopping adds no bias. It
    runs on the host, so under `jit`, `vmap` or `grad` call one of the pure estimators instead.

    Args:
        key: A JAX random key. The result is a function of it, unless `max_seconds` ends the run.
        model: A `System`, `Repairable`, `Degradation`, `LimitState` or `Process`, or a stack of
            them from `stack` or `sweep`.
        measure: The quantity, such as `"probability"`, `"mttf"` or `"unavailability"`. Each model
            says which it has, and which is its default.
        method: An estimator's name, `"auto"` (exact where that is cheap) or `"sampling"` (never
            exact).
        rtol: The relative standard error to reach in every element. `None` spends the budget.
        atol: A standard error that is small enough, whatever the value.
        max_evals: The most model evaluations to spend, on each member of a stack.
        max_seconds: The time after which no new block is started. Compiling is not counted.
        progress: Whether to show progress, which by default it does on a terminal or in a notebook.
            Or a function, which is called with each estimate so far.
        checkpoint: A file in which to keep the run's state, and from which to resume if it exists.
        common_random_numbers: Whether the members of a stack share their samples, which makes
            curves smooth.
        chunk: How many members of a stack to run side by side, by default as many as suit the
            device.
        devices: The JAX devices to use, by default all of them. Unless a `device_profile` is in
            force, the work is shaped for their kind.
        dtype: `"float32"` draws the compiled samples in that type, for a GPU that is slow in
            float64. They are still planned and pooled in float64, and the status is `PRECISION` if
            rounding could matter beside the error.
        **options: Options of the estimator, such as `times`.

    Returns:
        An `Estimate` of NumPy values, whose `method` and `reason` say what ran and why. Its status
        is `BUDGET_SPENT` if a limit ended the run short of the precision. Ctrl-C returns the
        estimate so far, with the status `INTERRUPTED`.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> strength = rj.dist.Normal(10.0, 1.0)
        >>> load = rj.dist.Normal(2.0, 1.0)
        >>> beam = rj.LimitState(lambda x: x["R"] - x["S"], {"R": strength, "S": load})
        >>> result = rj.estimate(jax.random.key(0), beam, rtol=0.005)
        >>> print(f"{result.value:.0e}", result.status)
        8e-09 ok
    """
    as_given = AsGiven(key, model, options)
    with (
        host_scope("estimate", key, model, options) as (key, model, options),
        on_devices(devices),
        reporter(progress) as report,
    ):
        request = make_request(
            model,
            measure=measure,
            method=method,
            rtol=rtol,
            atol=atol,
            max_evals=max_evals,
            max_seconds=max_seconds,
            dtype=dtype,
            **options,
        )
        file = Checkpoint(checkpoint, Run(key, model, request, common_random_numbers), as_given)
        if model.stack_shape:
            study = Study.of(key, model, request, common_random_numbers, chunk)
            solved = study.solved_on_host() if checkpoint is None else None
            return Batch(study, file).run(report) if solved is None else solved
        job = single.planned(key, model, request, file)
        return single.run(job, model, report, file).estimate
