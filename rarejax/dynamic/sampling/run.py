"""From a measure to the cohorts that estimate it, their status, and the driver's blocks."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import float_type, next_power_of_two, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Ratio
from rarejax.core.types import AnyArray, Array, ArrayLike, Bool, Float, Key, StatusCode, Times
from rarejax.core.validation import as_count, as_float, require_positive
from rarejax.dynamic.logic import Logic
from rarejax.dynamic.model import DynamicTree, times_of
from rarejax.dynamic.numbers import Numbers, numbers_of
from rarejax.dynamic.sampling import clocks, cohorts, horizons, score
from rarejax.dynamic.sampling.cohorts import FREQUENCY, INSTANT, LIFE, LONG_RUN, MISSION, Setting
from rarejax.dynamic.sampling.finiteness import is_sure_to_fail
from rarejax.dynamic.sampling.relaxation import Guide
from rarejax.dynamic.sampling.steering import waits_for_inspection
from rarejax.dynamic.tables import Tables, tables_of
from rarejax.simulation.ratio_estimator import Run, run_replications

# Tuned: a cohort may take this many times the steps that are foreseen, and a few more.
_STEP_MARGIN = 10
_FURTHER_STEPS = 100
# Tuned: the steps of a life with repair cannot be foreseen. This many take about a minute.
_STEPS_OF_REPAIRED_LIFE = 200_000
# Tuned: a block of the driver is one cohort, so that only its loops are compiled. It has this many
# times the usual lanes, or if the paths are long, so few that it takes about the second figure in
# steps of them all. With fewer paths than the last, its error would be too rough.
_LANE_FACTOR = 2
_STEPS_IN_BLOCK = 256
_FEWEST_PATHS = 128
# Derived: an answer must stay within this part of the range of exponents, which leaves a factor of
# 1e7 in float32 for the weights that are smaller than the mean.
_USABLE_EXPONENT_RANGE = 0.8
# Tuned: the shortest downtime must be this many roundings of the latest horizon, and in crude
# simulation a uniform number must resolve the answer by as many.
_RESOLVED_ROUNDINGS = 1e3


class Task(NamedTuple):
    """What is asked of a sampler. The guide is `None` for crude simulation."""

    measure: str
    times: Times | None
    warm_up: ArrayLike | None
    max_steps: int | None
    guide: Guide | None


def has_frequency(logic: Logic) -> bool:
    """Whether the tree forgets its start long before it fails, as `cohorts.FREQUENCY` needs."""
    with_life = [event for event, kind in enumerate(logic.events) if kind.life is not None]
    return logic.renewed.issuperset(with_life) and not logic.dependencies


def purpose_of(model: DynamicTree, task: Task) -> str:
    """What the paths are run for. It raises if the task cannot be sampled."""
    at = times_of(model, task.measure, task.times)
    if at is not None:
        purpose = MISSION if task.measure == "unreliability" else INSTANT
    elif task.measure == "unavailability":
        purpose = LONG_RUN
    elif task.guide is None:
        purpose = LIFE
    elif has_frequency(model.logic):
        purpose = FREQUENCY
    else:
        raise ModelError(
            "importance_sampling gives the MTTF only if every event starts as new and is repaired."
            " Use method='crude', since failure is not otherwise rare within a mean life."
        )
    if purpose in (LONG_RUN, FREQUENCY):
        horizons.check_has_long_run(model.logic, has_warm_up=task.warm_up is not None)
    elif task.warm_up is not None:
        raise ModelError("warm_up is for the long run, and this measure starts from new.")
    if task.warm_up is not None:
        require_positive("warm_up", as_float("warm_up", task.warm_up))
    return purpose


def count_lanes(logic: Logic, guide: Guide | None) -> int:
    """The random numbers that a key gives depend on it."""
    numbers = 2 * len(logic.events) + len(logic.gates) // 4
    if guide is not None:
        numbers += guide.walk.total.program.size // 16
    return _LANE_FACTOR * profile.current().widths.lanes.samples(next_power_of_two(numbers))


def _time_of(
    tables: Tables, numbers: Numbers, purpose: str, warm_up: ArrayLike | None
) -> Float[Array, ""]:
    """`Setting.time`, for the measures that have none of their own."""
    if purpose == LIFE:
        return jnp.full((), np.inf)
    return horizons.warm_up_of(tables, numbers) if warm_up is None else jnp.asarray(warm_up, float)


def _latest(
    tables: Tables, numbers: Numbers, purpose: str, time: Float[AnyArray, ""]
) -> Float[AnyArray, ""]:
    is_late = purpose in (LONG_RUN, FREQUENCY)
    return horizons.latest_in_long_run(tables, numbers, time) if is_late else time


def _renewal_steps(
    tables: Tables, numbers: Numbers, purpose: str, time: Float[AnyArray, ""]
) -> Float[Array, ""]:
    """The steps of a path that are due to repair."""
    if purpose == LIFE:
        return jnp.full((), bool(tables.logic.renewed) * _STEPS_OF_REPAIRED_LIFE / _STEP_MARGIN)
    return horizons.expected_renewals(tables, numbers, _latest(tables, numbers, purpose, time))


def _steps_without_repair(tables: Tables) -> int:
    """The most: each phase, each coin and link, and each failure that a restriction refuses."""
    moves = int(tables.phases.sum()) + 2 * len(tables.link_dependent)
    return moves * (1 + moves if tables.logic.restrictions else 1)


def estimate(method: str, key: Key, model: DynamicTree, n: int, task: Task) -> Estimate:
    purpose = purpose_of(model, task)
    if task.guide is not None and task.guide.logic != model.logic:
        raise ModelError(f"prepared= was made for another tree. Use {method}.prepare(model).")
    tables = tables_of(model.logic)
    numbers = numbers_of(score.in_lanes(stop_gradient(model), 1))
    is_mean_time = task.measure == "mttf"
    missed = [score.leaves_missed(model), task.times]
    if purpose == MISSION and task.times is None:
        missed.append(model.time)

    def run_at(key: Key, time: Float[AnyArray, ""]) -> tuple[Run, StatusCode]:
        time = stop_gradient(time)
        steps = _steps_without_repair(tables) + _renewal_steps(tables, numbers, purpose, time)
        max_steps = jnp.minimum(_STEP_MARGIN * steps + _FURTHER_STEPS, 2.0**30).astype(jnp.int32)
        if task.max_steps is not None:
            max_steps = jnp.int32(min(as_count("max_steps", task.max_steps), 2**30))
        run = run_replications(
            cohorts.simulate,
            key,
            model,
            Setting(purpose, time, task.guide, max_steps),
            measure="mttf" if is_mean_time else "unreliability",
            n=n,
            block_size=count_lanes(model.logic, task.guide),
            unweighted=task.guide is None,
            # The paths of a frequency are not exposures, and so bound no mean time.
            failures_together=1.0 if purpose == LIFE else np.inf,
            without_gradient=missed,
        )
        latest = _latest(tables, numbers, purpose, time)
        is_imprecise = _exceeds_precision(tables, numbers, run, latest, is_crude=task.guide is None)
        return run, when(is_imprecise, Status.PRECISION)

    at = times_of(model, task.measure, task.times)
    if task.times is not None:
        assert at is not None
        # Each time has a run of its own, since forcing aims at one horizon.
        run, status = jax.lax.map(lambda row: run_at(*row), (jax.random.split(key, len(at)), at))
    else:
        time = _time_of(tables, numbers, purpose, task.warm_up) if at is None else at[0]
        run, status = run_at(key, time)

    status = worst(
        status.max(),
        when(run.diagnostics.is_unfinished, Status.STEP_CAP),
        when(run.diagnostics.lasts, Status.INFINITE),
        when(at is None and _has_infinite_moment(numbers, purpose), Status.INFINITE),
        when(is_mean_time and not is_sure_to_fail(model.logic), Status.OUT_OF_RANGE),
    )
    summary = run.summary
    if isinstance(summary.sample, Ratio):
        # One path that never fails makes the mean time infinite, as having seen no failure does.
        failures = summary.sample.bottom
        failures = replace(failures, mean=jnp.where(run.diagnostics.lasts, 0.0, failures.mean))
        summary = replace(summary, sample=replace(summary.sample, bottom=failures))
    return from_summary(method, summary, run.events.sum(), status=status)


def _has_infinite_moment(numbers: Numbers, purpose: str) -> Bool[Array, ""]:
    """Whether a law's tail is too heavy for a mean life to have an error, or for a warm-up."""
    _, life_c2 = horizons.moments(numbers.life)
    _, repair_c2 = horizons.moments(numbers.repair)
    return ~(life_c2 < np.inf).all() | ((purpose != LIFE) & ~(repair_c2 < np.inf).all())


def _exceeds_precision(
    tables: Tables, numbers: Numbers, run: Run, latest: Float[AnyArray, ""], *, is_crude: bool
) -> Bool[Array, ""]:
    """Whether the floating-point type is too narrow or too coarse for this run."""
    limits = np.finfo(float_type())
    error_model, _ = stop_gradient(run.summary).read()
    log_size = jnp.log(error_model.centre) + error_model.log_scale
    is_too_far = jnp.isfinite(log_size) & (
        abs(log_size) > -_USABLE_EXPONENT_RANGE * np.log(limits.tiny)
    )
    if is_crude and not isinstance(run.summary.sample, Ratio):
        is_too_far |= jnp.isfinite(log_size) & (log_size < np.log(_RESOLVED_ROUNDINGS * limits.eps))

    downtime = clocks.typical_time(numbers.repair) + waits_for_inspection(tables, numbers)
    shortest = jnp.where(downtime > 0, downtime, np.inf).min()
    latest = jnp.where(latest < np.inf, latest, jnp.exp(log_size))
    return is_too_far | (
        jnp.isfinite(latest) & (shortest < _RESOLVED_ROUNDINGS * limits.eps * latest)
    )


@staged
def _foreseen_renewal_steps(
    model: DynamicTree, purpose: str, time: Float[AnyArray, ""] | None, warm_up: ArrayLike | None
) -> Float[Array, ""]:
    tables = tables_of(model.logic)
    numbers = numbers_of(score.in_lanes(model, 1))
    time = _time_of(tables, numbers, purpose, warm_up) if time is None else time
    return _renewal_steps(tables, numbers, purpose, time)


def plan(method: str, model: DynamicTree, goal: Goal, options: Options) -> Plan:
    """Plan blocks that take about as long whatever the length of a path."""
    guide = options.get("prepared")
    task = Task(goal.measure, options.get("times"), options.get("warm_up"), None, guide)
    purpose = purpose_of(model, task)
    at = times_of(model, task.measure, task.times)
    options = dict(options)
    if task.times is not None:
        options["times"] = at
    if task.warm_up is not None:
        options["warm_up"] = as_float("warm_up", task.warm_up)

    steps = 1.0
    if model.logic.renewed and model.valid():
        latest = None if at is None else np.asarray(at.max())
        steps += float(_foreseen_renewal_steps(model, purpose, latest, options.get("warm_up")))
    lanes = count_lanes(model.logic, guide)
    affordable = lanes * _STEPS_IN_BLOCK / steps if steps < np.inf else 0
    n = next_power_of_two(max(min(affordable, lanes), _FEWEST_PATHS))
    # A path that fails takes about a step for each event of a cut set, and one to end.
    steps += np.sqrt(len(model.logic.events))
    return Plan(method, options, n, evals_per_n=float(steps) * (1 if at is None else len(at)))
