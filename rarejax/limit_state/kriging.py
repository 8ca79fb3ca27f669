"""Kriging with active learning (Echard, Gayton and Lemaire, 2011), for a limit state that is costly
to call.

The candidates for the next call are an importance sample of everywhere that the surrogate thinks
failure plausible, found by subset simulation on the surrogate, so rarity costs nothing. The
correction is a difference estimator: the true model is called on a random few of the final points,
mostly the doubtful ones, and each disagreement is weighted by the inverse of its chance of being
checked.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, loops, portable, random
from rarejax.core.arrays import Array, Key, ceil_div, namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.resampling import systematic_resample
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.validation import as_count
from rarejax.limit_state import mixture
from rarejax.limit_state.boundary import no_slope
from rarejax.limit_state.gaussian_process import Process, condition, train
from rarejax.limit_state.mixture import Mixture
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import (
    AnyModel,
    evaluate,
    failed,
    namespace_of,
    observe,
    physical,
)
from rarejax.limit_state.subset import Population, descend
from rarejax.limit_state.tally import Failures, Sampled, stream

BATCH = 2048
_MOST_INPUTS = 20
_CANDIDATES = 2048
_CALLS_PER_ROUND = 6
_QUIET_ROUNDS = 3
_PLAUSIBLE = (
    2.5  # Failure is plausible within this many standard deviations of the surrogate's mean.
)


class Surrogate(NamedTuple):
    """A trained surrogate, and a proposal for its failure set.

    Attributes:
        doubt: The probability that the surrogate expects to misclassify, relative to its estimate.
    """

    process: Process
    proposal: Mixture
    doubt: Array
    quiet_rounds: Array
    rounds: Array
    undefined: Array


class Learned(Sampled):
    """The details of `kriging`. The failure points are true calls."""

    surrogate: Surrogate


@estimator(LimitState)
def kriging(
    key: Key,
    model: LimitState,
    n: int,
    *,
    max_calls: int = 160,
    tolerance: float = 0.01,
    correction: int = 0,
    surrogate: Surrogate | None = None,
) -> Estimate:
    """Learn a surrogate from at most `max_calls` calls, then sample it at `n` points.

    Args:
        tolerance: Learning ends when the surrogate expects to misclassify this share of the
            probability.
        correction: The number of further calls that remove the surrogate's bias. Without them the
            result is `approximate`.
        surrogate: The `details.surrogate` of an earlier run, to use without learning.
    """
    xp = namespace_of(model)
    correction = as_count("correction", correction, 0)
    learn_key, key = keys.split(key)
    calls = 0
    if surrogate is None:
        surrogate = learn(learn_key, model, max_calls, tolerance)
        calls = surrogate.process.count
    process, q = stop_gradient((surrogate.process, surrogate.proposal))
    block = min(n, BATCH) if correction == 0 else min(max(2 * n // correction, BATCH), n)
    checks = ceil_div(correction * block, n)

    def draw(key: AnyKey, live: Array) -> tuple[Moments, Failures, Array]:
        point_key, check_key = keys.split(key)
        u, log_weights = mixture.draw(point_key, q, len(live))
        if correction == 0:
            logs = xp.where(_mean(process, u) <= 0, log_weights, -np.inf)
            return Moments.of_logs(logs, live), Failures.of(u[:, :1], xp.ones(1)), xp.zeros(())
        count = ceil_div(checks * len(live), block)
        fails, which, chance = _to_check(keys.for_jax(check_key), process, u, log_weights, count)
        x, g = observe(model, u[:, which])
        counted = fails + portable.totals_by(which, (failed(g) - fails[which]) / chance, len(fails))
        top = xp.max(xp.where(live & (counted != 0), log_weights, -np.inf))
        top = xp.where(top > -np.inf, top, 0.0)
        m = Moments.of(counted * xp.exp(xp.minimum(log_weights - top, 0.0)), live)
        return m.scaled(top), Failures.of(x, g), xp.zeros(()) + count

    moments, checked, spent = stream(model, draw, key, n, block)
    moments = replace(moments, mean=moments.mean * xp.exp(no_slope(model)))
    x = physical(model, process.u)
    failures = Failures.of(x, process.g, xp.arange(len(process.g)) < process.count).merge(checked)
    unsettled = (surrogate.quiet_rounds < _QUIET_ROUNDS) & ~(
        surrogate.doubt < (0.2 if correction else tolerance)
    )
    status = worst(
        when(unsettled, Status.NOT_CONVERGED),
        when(~xp.any(failures._kept), Status.NOT_REACHED),
        when(process.too_fine, Status.PRECISION),
        when(surrogate.undefined + failures.undefined > 0, Status.MODEL_NAN),
    )
    details = Learned(failures, stop_gradient(surrogate))
    return from_summary(
        "kriging",
        Mean(moments),
        calls + spent,
        status=status,
        details=details,
        approximate=correction == 0,
    )


_mean = staged(Process.mean)


@staged
def _to_check(
    key: AnyKey, process: Process, u: Array, log_weights: Array, count: int
) -> tuple[Array, Array, Array]:
    """The surrogate's verdicts, the points to check, and how often each is expected to be picked."""
    mean, std = process.predict(u)
    fails = mean <= 0
    z = jnp.abs(mean) / std
    # Weights far above those of the failures would draw every check to the safe centre.
    usual = jax.nn.logsumexp(jnp.where(fails, log_weights, -1e30)) - jnp.log(fails.sum() + 1)
    w = jnp.exp(jnp.clip(log_weights - usual, -5.0, 3.0))
    doubtful = w / (1 + z * z)
    chance = 0.9 * doubtful / doubtful.sum() + 0.1 * w / w.sum()
    which = systematic_resample(key, chance, count)
    return fails.astype(u.dtype), which, count * chance[which]


def learn(key: AnyKey, model: AnyModel, max_calls: int = 160, tolerance: float = 0.01) -> Surrogate:
    xp = namespace_of(model)
    d = model.dimension
    if d > _MOST_INPUTS:
        raise ModelError(
            f"kriging suits at most {_MOST_INPUTS} inputs, not {d}. Use importance_sampling."
        )
    if isinstance(tolerance, int | float) and not 0 < tolerance < 1:
        raise ModelError(f"tolerance must be between 0 and 1, such as 0.01, not {tolerance!r}.")
    first = 2 * d + 12
    max_calls = as_count("max_calls", max_calls, first + 1)

    def one_round(s: Surrogate) -> Surrogate:
        process, q, u, log_weights = _candidates(
            keys.for_jax(keys.fold_in(key, s.rounds + 1)), s.process, _Blank(d)
        )
        doubt, _ = _assess(process, u, log_weights)
        quiet = xp.where(doubt < tolerance, s.quiet_rounds + 1, 0)
        until = xp.minimum(process.count + xp.where(quiet > 0, 2, _CALLS_PER_ROUND), max_calls)

        def call(state: Any) -> Any:
            process, undefined = state
            point = u[:, _assess(process, u, log_weights)[1], None]
            g = evaluate(model, point)[0]
            return _with_point(process, point[:, 0], g), undefined + xp.isnan(g)

        process, undefined = portable.while_loop(
            lambda s: s[0].count < until, call, (process, s.undefined)
        )
        return Surrogate(process, q, doubt, quiet, s.rounds + 1, undefined)

    def going(s: Surrogate) -> Array:
        return (s.quiet_rounds < _QUIET_ROUNDS) & (s.process.count < max_calls) & (s.undefined == 0)

    u = _first_design(keys.for_jax(keys.fold_in(key, 0)), d, first)
    g = evaluate(model, u)
    room = (0, max_calls - first)
    process = condition(
        xp.pad(u, ((0, 0), room)), xp.pad(_finite(g), room), xp.int32(first), xp.ones(d)
    )
    counts = xp.int32(0), xp.int32(0), xp.isnan(g).sum(dtype=xp.int32)
    return portable.while_loop(
        going, one_round, Surrogate(process, Mixture.standard(d, 12, xp), xp.ones(()), *counts)
    )


class _Blank(NamedTuple):
    """Stands in for the model in a subset simulation that never calls it."""

    dimension: int


def _finite(g: Array) -> Array:
    xp = namespace(g)
    largest = xp.max(xp.where(xp.isfinite(g), xp.abs(g), 0.0))
    return xp.nan_to_num(g, nan=0.0, posinf=largest, neginf=-largest)


@staged
def _with_point(p: Process, u: Array, g: Array) -> Process:
    return condition(
        p.u.at[:, p.count].set(u), _finite(p.g.at[p.count].set(g)), p.count + 1, p.log_lengths
    )


@staged
def _first_design(key: AnyKey, d: int, count: int) -> Array:
    """The origin, then points of a ball that are each as far as can be from those before."""
    z = random.normal(key, (d + 2, 1024))
    pool = (4.5 + np.sqrt(d)) * z[:d] / jnp.linalg.norm(z, axis=0)

    def take(distance: Array, _: None) -> tuple[Array, Array]:
        point = pool[:, jnp.argmax(distance)]
        return jnp.minimum(distance, ((pool - point[:, None]) ** 2).sum(0)), point

    return jnp.pad(loops.scan(take, (pool * pool).sum(0), length=count - 1)[1].T, ((0, 0), (1, 0)))


@staged
def _candidates(key: AnyKey, process: Process, blank: Any) -> tuple[Process, Mixture, Array, Array]:
    process = train(process)
    run_key, fit_key, draw_key = keys.split(key, 3)

    def plausible(u: Array) -> Array:
        mean, std = process.predict(u)
        return mean - _PLAUSIBLE * std

    last = descend(run_key, blank, 600, 0.2, 60, margin=plausible)
    q = mixture.fit(fit_key, *_with_failed_calls(last, process), 12, 0.5)
    u, log_weights = mixture.draw(draw_key, q, _CANDIDATES)
    return process, q, u, log_weights


def _with_failed_calls(last: Population, process: Process) -> tuple[Array, Array]:
    """The failures of a subset simulation and of the true calls, with log weights.

    A subset simulation can lose a minor mode on its way down, and the calls remember every mode
    that was met. The two sets weigh the same, except that a call counts for less if it is less
    likely than the usual particle.
    """
    fails = last.g <= 0
    call_fails = (process.g <= 0) & (jnp.arange(len(process.g)) < process.count)
    particles = jnp.maximum(fails.sum(), 1)
    calls = jnp.maximum(call_fails.sum(), 1)

    usual_square = jnp.sum(fails * (last.u * last.u).sum(0)) / particles
    log_discount = jnp.minimum(0.5 * (usual_square - (process.u * process.u).sum(0)), 0.0)
    of_particles = jnp.where(fails, -jnp.log(particles), -np.inf)
    of_calls = jnp.where(call_fails, log_discount - jnp.log(calls), -np.inf)
    return jnp.concatenate([last.u, process.u], 1), jnp.concatenate([of_particles, of_calls])


@staged
def _assess(process: Process, u: Array, log_weights: Array) -> tuple[Array, Array]:
    """The expected misclassified share, and the candidate whose call should help most."""
    mean, std = process.predict(u)
    wrong = log_weights + portable.normal_logcdf(-jnp.abs(mean) / std)
    log_p = jax.nn.logsumexp(jnp.where(mean <= 0, log_weights, -np.inf))
    # A call settles more of the boundary where the surrogate is vaguer and the inputs are likelier.
    gain = portable.normal_logcdf(-jnp.abs(mean) / std) + jnp.log(std) + 0.5 * log_weights
    return jnp.exp(jax.nn.logsumexp(wrong) - log_p), jnp.argmax(gain)
