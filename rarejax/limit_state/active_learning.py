"""The steps by which `kriging` chooses its calls of the true model.

Each step is staged, so it runs in NumPy or compiled, whichever answers sooner. The constants marked
"Tuned" are checked on the `kriging` cells of tests/problems/limit_state.py, and in the kriging
table of `bench.limit_state`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import namespace
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Float, Key
from rarejax.limit_state._subset import Level, run_levels
from rarejax.limit_state.proposals import mixture, mixture_fit
from rarejax.limit_state.proposals.gaussian_process import GaussianProcess, condition, train
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.proposals.seeding import farthest_points
from rarejax.limit_state.shapes import Count, PerPoint, Points, Scalar

COMPONENTS = 12
"""The most components in the proposal for the surrogate's failure set."""

# Tuned: the first calls fill a ball that reaches this far beyond the usual radius, sqrt(d). A
# smaller ball meets no failure, and a larger one spends calls where there is no probability.
_BALL_REACH = 4.5
_BALL_POOL = 1024
# Tuned: failure is plausible within this many standard deviations of the surrogate's mean. More
# explores more of the uncertain regions, and leaves fewer candidates near the boundary.
_PLAUSIBLE_STDS = 2.5
# Tuned: these cost no calls of the model, only time in every round.
_CANDIDATES = 2048
_SEARCH_LEVEL_SIZE = 600
_SEARCH_P0 = 0.2
_SEARCH_MAX_LEVELS = 60
# Tuned: the number of independent points that each state of the search's chains is worth.
_CHAIN_EFFICIENCY = 0.5


class Candidates(NamedTuple):
    """The retrained process, a proposal for where it may fail, and a weighted sample of that."""

    process: GaussianProcess
    proposal: Mixture
    u: Points
    log_weights: PerPoint


class Assessment(NamedTuple):
    """The expected misclassified probability over the estimate, and the candidate to call next."""

    misclassified: Scalar
    best: Count


@staged
def initial_design(key: Key, d: int, count: int) -> Points:
    """Return the origin, and then points of a ball that are each far from those before."""
    # The first d coordinates of a uniform point on a sphere in d + 2 are uniform in the ball.
    z = random.normal(key, (d + 2, _BALL_POOL))
    pool = (_BALL_REACH + np.sqrt(d)) * z[:d] / jnp.linalg.norm(z, axis=0)
    others = farthest_points(pool, (pool * pool).sum(0), count - 1)
    return jnp.pad(others.T, ((0, 0), (1, 0)))


@staged
def find_candidates(key: Key, process: GaussianProcess) -> Candidates:
    """Retrain the process, and sample everywhere that it thinks failure plausible."""
    process = train(process)
    search_key, fit_key, draw_key = keys.split(key, 3)

    def lower_bound(u: Points) -> PerPoint:
        mean, std = process.predict(u)
        return mean - _PLAUSIBLE_STDS * std

    last = run_levels(
        search_key,
        lower_bound,
        len(process.u),
        _SEARCH_LEVEL_SIZE,
        p0=_SEARCH_P0,
        max_levels=_SEARCH_MAX_LEVELS,
    )
    failures, log_weights = _with_failed_calls(last, process)
    q = mixture_fit.fit(fit_key, failures, log_weights, COMPONENTS, efficiency=_CHAIN_EFFICIENCY)
    return Candidates(process, q, *mixture.draw(draw_key, q, _CANDIDATES))


def _with_failed_calls(last: Level, process: GaussianProcess) -> tuple[Points, PerPoint]:
    """Return the points of a subset simulation and of the true calls, weighted if they fail.

    A subset simulation can lose a minor mode on its way down, whereas the calls remember every mode
    that was met. The two sets weigh the same in all, except that a call counts for less if it is
    less likely than the usual failure of the simulation.
    """
    point_fails = last.g <= 0
    call_fails = (process.g <= 0) & (jnp.arange(len(process.g)) < process.count)
    failed_points = jnp.maximum(point_fails.sum(), 1)
    failed_calls = jnp.maximum(call_fails.sum(), 1)

    usual_square = jnp.sum(point_fails * (last.u * last.u).sum(0)) / failed_points
    log_discount = jnp.minimum(0.5 * (usual_square - (process.u * process.u).sum(0)), 0.0)
    of_points = jnp.where(point_fails, -jnp.log(failed_points), -np.inf)
    of_calls = jnp.where(call_fails, log_discount - jnp.log(failed_calls), -np.inf)
    return jnp.concatenate([last.u, process.u], 1), jnp.concatenate([of_points, of_calls])


@staged
def assess(process: GaussianProcess, u: Points, log_weights: PerPoint) -> Assessment:
    """Measure how uncertain the surrogate is on weighted candidates, and choose the next call."""
    mean, std = process.predict(u)
    # The surrogate has the wrong sign with probability Phi(-U), where U = |mean| / std.
    log_wrong = portable.normal_logcdf(-jnp.abs(mean) / std)
    log_p = jax.nn.logsumexp(jnp.where(mean <= 0, log_weights, -np.inf))
    misclassified = jnp.exp(jax.nn.logsumexp(log_weights + log_wrong) - log_p)
    # A call settles more of the boundary where the surrogate is vaguer and the inputs are likelier.
    log_gain = log_wrong + jnp.log(std) + 0.5 * log_weights
    return Assessment(misclassified, jnp.argmax(log_gain))


@staged
def with_call(
    process: GaussianProcess, u: Float[AnyArray, " inputs"], g: Scalar
) -> GaussianProcess:
    """Return the process conditioned on one more call, with its lengths unchanged."""
    points = process.u.at[:, process.count].set(u)
    margins = finite_margins(process.g.at[process.count].set(g))
    return condition(points, margins, process.count + 1, process.log_lengths)


def finite_margins(g: PerPoint) -> PerPoint:
    """Replace infinities by the largest finite size, and NaN by 0, so that they can be fitted."""
    xp = namespace(g)
    largest = xp.max(xp.where(xp.isfinite(g), xp.abs(g), 0.0))
    return xp.nan_to_num(g, nan=0.0, posinf=largest, neginf=-largest)
