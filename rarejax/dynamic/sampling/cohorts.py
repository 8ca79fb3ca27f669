"""A cohort of paths from start to end: their plans, horizons, steps and rewards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key
from rarejax.dynamic.model import DynamicTree
from rarejax.dynamic.numbers import numbers_of
from rarejax.dynamic.sampling import forcing, horizons, plans, score
from rarejax.dynamic.sampling.forcing import Forcing
from rarejax.dynamic.sampling.paths import Paths
from rarejax.dynamic.sampling.relaxation import Guide
from rarejax.dynamic.sampling.state import Path
from rarejax.dynamic.sampling.steering import Steering, chance_of_being_down, steering_of
from rarejax.dynamic.tables import Tables, any_of_rows, tables_of
from rarejax.simulation.cohort import run_cohort
from rarejax.simulation.lanes import safe_divide, select
from rarejax.simulation.sums import Sums

# What a path is run for.
MISSION = "whether the top fails within a mission"
INSTANT = "whether it is failed at an instant"
LONG_RUN = "whether it is failed at a late time"
LIFE = "its time to failure"
FREQUENCY = "how often it fails at a late time, if each failure renews everything"

# Derived: a failure that is this many outage times before the horizon earns only exp(-20) of what
# one could, so the path is still steered after it.
_FORGOTTEN_OUTAGES = 20.0


class Setting(NamedTuple):
    """What the paths of a run share, beside the model.

    Attributes:
        purpose: What a path is run for.
        time: The mission, the instant or the warm-up. It is infinite for a life.
        guide: The relaxation, or `None` for crude simulation.
        max_steps: The most steps of a cohort.
    """

    purpose: str
    time: Float[AnyArray, ""]
    guide: Guide | None
    max_steps: Int[AnyArray, ""]


class Diagnostics(NamedTuple):
    """Whether a path was still running at the cap, and whether one was found never to fail."""

    is_unfinished: Bool[Array, ""]
    lasts: Bool[Array, ""]


class _Lanes(NamedTuple):
    """The paths, what their failures have earned if those renew them, and their scores."""

    path: Path
    earned: Float[Array, " lanes"]
    score: DynamicTree | None


def simulate(
    model: DynamicTree, key: Key, lanes: int, setting: Setting, *, scored: bool
) -> tuple[Sums, Diagnostics]:
    """Run one path in each lane. Each is a group of its own."""
    plan_key, horizon_key, step_key = jax.random.split(key, 3)
    purpose, time, guide, max_steps = setting
    tables = tables_of(model.logic)
    numbers = numbers_of(score.in_lanes(model, 1))

    steering = mixture = plan = None
    if guide is not None:
        steering = steering_of(tables, numbers, time)
        chances = chance_of_being_down(tables, numbers, steering, time)
        mixture = plans.mixture_of(guide, chances, numbers.coin)
        plan = _forcing_of(tables, guide, plans.draw(plan_key, guide, mixture, lanes))

    horizon = jnp.full(lanes, time)
    has_outages = purpose == MISSION and bool(model.logic.renewed)
    if purpose in (LONG_RUN, FREQUENCY):
        horizon = horizons.draw_in_long_run(horizon_key, tables, numbers, time, lanes)
    elif has_outages and guide is not None and steering is not None and mixture is not None:
        at_end = horizons.share_at_end(time, _outage_rate(guide, steering, mixture.u[:, :1])[0])
        horizon, is_at_end = horizons.draw_in_mission(horizon_key, time, at_end, lanes)

    paths = Paths(tables, numbers, steering)
    by_lane = score.in_lanes(model, lanes)

    def step(now: _Lanes, uniforms: Float[Array, "uniforms lanes"]) -> _Lanes:
        path, happening = paths.step(now.path, uniforms)
        scores = now.score
        if scores is not None:
            of_step = score.score_of_step(by_lane, now.path.timers, happening)
            scores = jax.tree.map(jnp.add, scores, of_step)
        has_failed = path.marking.failed[model.logic.top]
        if purpose == FREQUENCY:
            path, earned = _renewed(paths, path, has_failed)
            return _Lanes(path, now.earned + earned, scores)
        if purpose in (MISSION, LIFE):
            path = path._replace(is_running=path.is_running & ~has_failed)
        return _Lanes(path, now.earned, scores)

    zeros = jnp.zeros(lanes)
    start = Path(*paths.as_new(zeros), zeros, horizon, jnp.ones(lanes, bool), plan)
    no_score = jax.tree.map(jnp.zeros_like, by_lane) if scored else None
    (path, earned, scores), _, events = run_cohort(
        step_key,
        _Lanes(start, zeros, no_score),
        step,
        lambda now: now.path.is_running,
        n_uniforms=paths.n_uniforms,
        max_steps=max_steps,
    )

    has_failed = path.marking.failed[model.logic.top]
    reward = earned if purpose == FREQUENCY else has_failed.astype(float)
    if guide is not None and steering is not None and mixture is not None:
        if has_outages:
            rate = _outage_rate(guide, steering, _state_of(tables, guide, path))
            reward *= horizons.reward_in_mission(
                path.left, rate, is_at_end, time=time, at_end=at_end
            )
        log_r = plans.by_variable(guide, path.forcing.log_ratio, path.forcing.coin_log_ratio, 0.0)
        reward = jnp.where(reward > 0, reward * jnp.exp(plans.log_weight(guide, mixture, log_r)), 0)

    # A mean time is the total of these over that of the rewards.
    duration = path.clock if purpose == LIFE else jnp.ones(lanes)
    gradients = None
    if scores is not None:
        of_reward = score.total_gradient(scores, reward * (purpose != LIFE))
        gradients = jnp.stack([of_reward, _of_mean_life(scores, path.clock) * (purpose == LIFE)])
    sums = Sums(reward, duration, gradients, events, seen=jnp.sum(reward > 0, dtype=float)[None])
    lasts = (purpose == LIFE) & (~path.is_running & ~has_failed).any()
    return sums, Diagnostics(path.is_running.any(), lasts)


def _of_mean_life(scores: DynamicTree, life: Float[Array, " lanes"]) -> Float[Array, " numbers"]:
    """A score has the mean 0, so taking the mean of the other lives from each lessens the noise."""
    others = (life.sum() - life) / max(len(life) - 1, 1)
    return score.total_gradient(scores, life - others)


def _forcing_of(tables: Tables, guide: Guide, is_forced: Bool[Array, "variables lanes"]) -> Forcing:
    coins = len(tables.links_of)
    rows = jnp.zeros((tables.events + coins + len(guide.owners), is_forced.shape[1]), bool)
    rows = rows.at[guide.variables].set(is_forced)
    return forcing.start(tables, rows[: tables.events], rows[tables.events : tables.events + coins])


def _state_of(tables: Tables, guide: Guide, path: Path) -> Float[Array, "variables lanes"]:
    """The relaxation's variables in the path's last marking. The owners are left to chance."""
    events = path.marking.failed[: tables.events].astype(float)
    coins = any_of_rows(tables.links_of, path.marking.armed).astype(float)
    return plans.by_variable(guide, events, coins, guide.owners)


def _outage_rate(
    guide: Guide, steering: Steering, u: Float[Array, "variables cases"]
) -> Float[Array, " cases"]:
    """About the rate at which the top is restored: that of the events that are critical to it."""
    _, critical = plans.criticalities(guide, u)
    no_coins = jnp.zeros((len(guide.logic.dependencies), 1))
    return (critical * plans.by_variable(guide, _repair_rate(steering), no_coins, 0.0)).sum(0)


def _repair_rate(steering: Steering) -> Float[Array, "events 1"]:
    return safe_divide(1.0, steering.downtime)


def _renewed(
    paths: Paths, path: Path, has_failed: Bool[Array, " lanes"]
) -> tuple[Path, Float[Array, " lanes"]]:
    """The paths with each failed system made as new, and the ω that its failure earns."""
    plan = path.forcing
    assert plan is not None and paths.steering is not None
    rate = (path.marking.failed[: paths.tables.events] * _repair_rate(paths.steering)).sum(0)
    outages_left = rate * path.left
    # Steering on would force a second failure, and leave too few paths that have only this one.
    is_steered = plan.is_steered & ~(has_failed & (outages_left < _FORGOTTEN_OUTAGES))
    plan = plan._replace(
        is_steered=is_steered,
        hold=jnp.where(has_failed, 1.0, plan.hold),
        leads=plan.leads & ~has_failed,
    )
    marking, timers = select(has_failed, paths.as_new(path.clock), (path.marking, path.timers))
    earned = jnp.where(has_failed, rate * jnp.exp(-outages_left), 0.0)
    return path._replace(marking=marking, timers=timers, forcing=plan), earned
