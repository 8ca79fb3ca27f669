"""Kriging with active learning, after the AK-MCS method of Echard, Gayton and Lemaire (2011).

A Gaussian process with mean mu(u) and standard deviation sigma(u) stands in for a costly G. Its
sign is wrong with probability Phi(-U), where

    U(u) = |mu(u)| / sigma(u),

so the true model is called where U is small, until the sign is settled. The estimate is then that
of the surrogate, from N points u_i with importance weights w_i:

    P = (1 / N) sum_i w_i 1[mu(u_i) <= 0].

We depart from the paper in three ways.

- Its candidates are a crude sample, which must be huge if failure is rare. Ours are an importance
  sample of everywhere that the surrogate thinks failure plausible (`active_learning.py`).
- It calls the point of least U, and stops when U >= 2 everywhere. We also favour likely points, and
  stop when the expected misclassified probability is a small share of the estimate.
- An optional correction removes the surrogate's bias. The true model is called on a few of the u_i,
  each of which is expected to be chosen pi_i times, and the difference estimator

      P + (1 / N) sum over the chosen of w_i (1[G(u_i) <= 0] - 1[mu(u_i) <= 0]) / pi_i

  is unbiased however wrong the surrogate is.

The constants marked "Tuned" are checked on the `kriging` cells of tests/problems/limit_state.py,
and in the kriging table of `bench.limit_state`.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, portable
from rarejax.core.arrays import ceil_div, is_concrete, namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.host import repeated
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.resampling import systematic_resample
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import AnyArray, Float, Int, Key
from rarejax.core.validation import as_count, as_fraction
from rarejax.limit_state import active_learning
from rarejax.limit_state.gradient import nan_gradient_term
from rarejax.limit_state.log_space import largest_log
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import (
    BLACK_BOX_OPTIONS,
    UNLIMITED_CALLS,
    block_plan,
    first_to_meet,
    host_planner,
    no_answer,
    run_in_numpy,
)
from rarejax.limit_state.proposals import mixture
from rarejax.limit_state.proposals.gaussian_process import GaussianProcess, condition
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.sampling import Failures, SampleDetails, log_missing_if_unreached, stream
from rarejax.limit_state.shapes import Count, Flag, Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import (
    AnyModel,
    evaluate,
    failed,
    namespace_of,
    physical,
    physical_and_margin,
)

# Tuned: more calls settle harder boundaries, and the surrogate's cost grows as their cube.
MAX_CALLS = 160
# Tuned: a misclassified share of 1% matches the driver's default precision.
TOLERANCE = 0.01

# Tuned: with more inputs, a few hundred calls cannot fix a length for each.
_MAX_INPUTS = 20
# Tuned: retraining is slow, so a round makes several calls. It makes fewer once it meets the
# tolerance, since those calls only confirm it.
_CALLS_PER_ROUND = 6
_CALLS_PER_QUIET_ROUND = 2
# Tuned: a surrogate can be confidently wrong, so it must meet the tolerance in this many rounds in
# a row, with new calls between them.
_QUIET_ROUNDS = 3
# Tuned: a correction can mend this much misclassification before its own interval is unreliable.
_CORRECTABLE_SHARE = 0.2
# Tuned: the share of the checks that ignore the surrogate's confidence, which bounds 1 / pi_i.
_DEFENSIVE_CHECKS = 0.1
# Tuned: the driver draws this many points for each check, so that the checks dominate the error.
_POINTS_PER_CHECK = 64
# The surrogate is evaluated on this many points at once.
_BLOCK = 2048


class Surrogate(NamedTuple):
    """A trained surrogate, with a proposal for its failure set.

    Attributes:
        process: The Gaussian process, which holds the calls that were made.
        proposal: The mixture from which the surrogate is sampled.
        doubt: The probability that the surrogate expects to misclassify, over its estimate.
        quiet_rounds: The number of latest rounds in a row in which `doubt` met the tolerance.
        rounds: The number of rounds of learning.
        undefined: How many calls gave NaN or raised an exception.
    """

    process: GaussianProcess
    proposal: Mixture
    doubt: Scalar
    quiet_rounds: Count
    rounds: Count
    undefined: Count


class _Calls(NamedTuple):
    """The process with the calls so far, and how many of them had no value."""

    process: GaussianProcess
    undefined: Count


def initial_calls(d: int) -> int:
    """Return the number of calls that are made before any is chosen by the surrogate."""
    # Tuned: enough for a first trend and a length for each input. More are spent far from failure.
    return 2 * d + 12


def prepare_surrogate(key: AnyKey, model: AnyModel, max_calls: int, tolerance: float) -> Surrogate:
    """Learn a surrogate in rounds, each of which retrains it and makes a few more calls."""
    xp = namespace_of(model)
    d = model.dimension
    if d > _MAX_INPUTS:
        raise ModelError(
            f"kriging suits at most {_MAX_INPUTS} inputs, not {d}. Use importance_sampling."
        )
    if is_concrete(tolerance):
        tolerance = as_fraction("tolerance", tolerance, TOLERANCE)
    max_calls = as_count("max_calls", max_calls, initial_calls(d) + 1)

    def unfinished(surrogate: Surrogate) -> Flag:
        unsettled = surrogate.quiet_rounds < _QUIET_ROUNDS
        return unsettled & (surrogate.process.count < max_calls) & (surrogate.undefined == 0)

    def next_round(surrogate: Surrogate) -> Surrogate:
        round_key = keys.for_jax(keys.fold_in(key, surrogate.rounds + 1))
        process, q, u, log_weights = active_learning.find_candidates(round_key, surrogate.process)
        misclassified = active_learning.assess(process, u, log_weights).misclassified
        quiet_rounds = xp.where(misclassified < tolerance, surrogate.quiet_rounds + 1, 0)
        new_calls = xp.where(quiet_rounds > 0, _CALLS_PER_QUIET_ROUND, _CALLS_PER_ROUND)
        last_call = xp.minimum(process.count + new_calls, max_calls)

        def call_best_candidate(calls: _Calls) -> _Calls:
            best = active_learning.assess(calls.process, u, log_weights).best
            point = u[:, best, None]
            g = evaluate(model, point)[0]
            updated = active_learning.with_call(calls.process, point[:, 0], g)
            return _Calls(updated, calls.undefined + xp.isnan(g))

        calls = portable.while_loop(
            lambda calls: calls.process.count < last_call,
            call_best_candidate,
            _Calls(process, surrogate.undefined),
        )
        rounds = surrogate.rounds + 1
        return Surrogate(calls.process, q, misclassified, quiet_rounds, rounds, calls.undefined)

    first = _initial_surrogate(keys.fold_in(key, 0), model, max_calls)
    return portable.while_loop(unfinished, next_round, first)


def has_settled(surrogate: Surrogate) -> Flag:
    """Say whether learning ended because the surrogate met its tolerance."""
    return surrogate.quiet_rounds >= _QUIET_ROUNDS


def _initial_surrogate(key: AnyKey, model: AnyModel, max_calls: int) -> Surrogate:
    """Make the initial calls, and condition a process that has room for `max_calls`."""
    xp = namespace_of(model)
    d = model.dimension
    count = initial_calls(d)
    u = active_learning.initial_design(keys.for_jax(key), d, count)
    g = evaluate(model, u)
    padding = (0, max_calls - count)
    padded_u = xp.pad(u, ((0, 0), padding))
    padded_g = xp.pad(active_learning.finite_margins(g), padding)
    return Surrogate(
        process=condition(padded_u, padded_g, xp.int32(count), xp.ones(d)),
        proposal=mixture.standard_mixture(d, active_learning.COMPONENTS, xp),
        doubt=xp.ones(()),
        quiet_rounds=xp.int32(0),
        rounds=xp.int32(0),
        undefined=xp.isnan(g).sum(dtype=xp.int32),
    )


class _Statistics(NamedTuple):
    """The moments of the terms of the estimate, the checked points that failed, and the checks."""

    moments: Moments
    failures: Failures
    calls: Scalar


class _Checks(NamedTuple):
    """The surrogate's indicator at every point, the points to check, and the pi_i of those."""

    predicted: PerPoint
    chosen: Int[AnyArray, " checks"]
    expected_picks: Float[AnyArray, " checks"]


_surrogate_mean = staged(GaussianProcess.mean)


def _draw_uncorrected(process: GaussianProcess, q: Mixture, key: AnyKey, mask: Mask) -> _Statistics:
    """Draw one block of the terms w_i 1[mu(u_i) <= 0], which cost no calls."""
    point_key, _ = keys.split(key)
    u, log_weights = mixture.draw(point_key, q, len(mask))
    xp = namespace(u)
    log_terms = xp.where(_surrogate_mean(process, u) <= 0, log_weights, -np.inf)
    moments = Moments.of_logs(log_terms, mask)
    no_failures = Failures.of(u[:, :1], xp.ones(1))
    return _Statistics(moments, no_failures, xp.zeros(()))


def _draw_corrected(
    model: AnyModel, process: GaussianProcess, q: Mixture, key: AnyKey, mask: Mask, *, checks: int
) -> _Statistics:
    """Draw one block of the terms of the difference estimator, with `checks` true calls."""
    point_key, check_key = keys.split(key)
    u, log_weights = mixture.draw(point_key, q, len(mask))
    xp = namespace(u)
    predicted, chosen, pi = _choose_checks(keys.for_jax(check_key), process, u, log_weights, checks)
    x, g = physical_and_margin(model, u[:, chosen])
    corrections = (failed(g) - predicted[chosen]) / pi
    indicators = predicted + portable.totals_by(chosen, corrections, len(predicted))

    # A term can be negative, so the terms are scaled by hand instead of being kept as logs.
    log_unit = largest_log(xp.where(mask & (indicators != 0), log_weights, -np.inf))
    terms = indicators * xp.exp(xp.minimum(log_weights - log_unit, 0.0))
    moments = Moments.of(terms, mask).scaled(log_unit)
    return _Statistics(moments, Failures.of(x, g), xp.zeros(()) + checks)


@staged
def _choose_checks(
    key: Key, process: GaussianProcess, u: Points, log_weights: PerPoint, count: int
) -> _Checks:
    """Choose `count` points to check, mostly those that are heavy and have a small U."""
    mean, std = process.predict(u)
    predicted = mean <= 0
    certainty = jnp.abs(mean) / std
    # Weights are clipped to around those of the failures. The far larger weights near the origin
    # would otherwise draw every check to where the surrogate is safest.
    log_total = jax.nn.logsumexp(jnp.where(predicted, log_weights, -1e30))
    log_usual_weight = log_total - jnp.log(predicted.sum() + 1)
    weights = jnp.exp(jnp.clip(log_weights - log_usual_weight, -5.0, 3.0))
    # This falls far more slowly than Phi(-U), in case the surrogate is too sure of itself.
    priority = weights / (1 + certainty * certainty)
    targeted = (1 - _DEFENSIVE_CHECKS) * priority / priority.sum()
    probability = targeted + _DEFENSIVE_CHECKS * weights / weights.sum()
    chosen = systematic_resample(key, probability, count)
    return _Checks(predicted.astype(u.dtype), chosen, count * probability[chosen])


def _sample_surrogate(
    key: AnyKey, model: AnyModel, n: int, surrogate: Surrogate, correction: int
) -> _Statistics:
    """Sample the surrogate at `n` points, and check about `correction` of them."""
    process, q = stop_gradient((surrogate.process, surrogate.proposal))
    if correction == 0:
        return stream(
            model, functools.partial(_draw_uncorrected, process, q), key, n, min(n, _BLOCK)
        )

    # A block is made large enough for about two checks, since its number of them is rounded up.
    block = min(max(2 * n // correction, _BLOCK), n)
    checks_per_block = ceil_div(correction * block, n)

    def draw(key: AnyKey, mask: Mask) -> _Statistics:
        checks = ceil_div(checks_per_block * len(mask), block)
        return _draw_corrected(model, process, q, key, mask, checks=checks)

    return stream(model, draw, key, n, block)


@estimator(LimitState)
def kriging(
    key: Key,
    model: LimitState,
    n: int,
    *,
    max_calls: int = MAX_CALLS,
    tolerance: float = TOLERANCE,
    correction: int = 0,
    surrogate: Surrogate | None = None,
) -> Estimate:
    """Estimate `P(g(X) <= 0)` from a Gaussian-process surrogate that is learned from a few calls.

    The true model is called only where the surrogate is unsure of the sign of `g`, and the
    probability is then estimated on the surrogate by importance sampling. Use it when each call is
    costly and `g` is smooth. It does not suit a discontinuous `g`, and it can miss a failure mode
    that the calls give no hint of. Its gradient is NaN.

    Args:
        key: A JAX random key.
        model: The limit state, with at most 20 inputs.
        n: The number of points at which the surrogate is sampled. They cost no calls.
        max_calls: The most calls to learn from. It must exceed `2 * d + 12`, for `d` inputs.
        tolerance: Learning ends when the surrogate expects to misclassify less than this share of
            the probability. It is between 0 and 1.
        correction: The number of further calls that check the surrogate, and so remove its bias.
            With 0 the result is marked `approximate`.
        surrogate: The `details.surrogate` of an earlier run, to use without learning.

    Returns:
        An `Estimate` whose `details` holds the `surrogate`, and up to 16 true calls that failed, as
        `points` with their margins `g`. Its status is `NOT_CONVERGED` if the calls ran out before
        the surrogate settled, and `NOT_REACHED` if no true call failed. It is `PRECISION` if a
        surrogate that was learned in float64 is used in float32, and `MODEL_NAN` if `g` gave NaN.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: 4.0 - x[0], [rj.dist.Normal(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.kriging(jax.random.key(0), model, 50_000, max_calls=40)
        >>> print(f"{result.value:.0e}", result.n_evals <= 40)
        3e-05 True

    References:
        B. Echard, N. Gayton and M. Lemaire (2011), "AK-MCS: an active learning reliability method
        combining Kriging and Monte Carlo simulation", Structural Safety.

        J. Sacks, W. J. Welch, T. J. Mitchell and H. P. Wynn (1989), "Design and analysis of
        computer experiments", Statistical Science.
    """
    xp = namespace_of(model)
    correction = as_count("correction", correction, 0)
    learning_key, key = keys.split(key)
    learning_calls = 0
    if surrogate is None:
        surrogate = prepare_surrogate(learning_key, model, max_calls, tolerance)
        learning_calls = surrogate.process.count
    moments, checked_failures, checks = _sample_surrogate(key, model, n, surrogate, correction)
    moments = replace(moments, mean=moments.mean * xp.exp(nan_gradient_term(model)))

    process = stop_gradient(surrogate.process)
    x = physical(model, process.u)
    is_call = xp.arange(len(process.g)) < process.count
    failures = Failures.of(x, process.g, is_call).merge(checked_failures)

    allowed = _CORRECTABLE_SHARE if correction else tolerance
    unsettled = ~has_settled(surrogate) & ~(surrogate.doubt < allowed)
    status = worst(
        when(unsettled, Status.NOT_CONVERGED),
        when(~xp.any(failures._kept), Status.NOT_REACHED),
        when(process.too_fine, Status.PRECISION),
        when(surrogate.undefined + failures.undefined > 0, Status.MODEL_NAN),
    )
    return from_summary(
        "kriging",
        Mean(moments, log_missing=log_missing_if_unreached(status)),
        learning_calls + checks,
        status=status,
        details=KrigingDetails(failures, stop_gradient(surrogate)),
        approximate=correction == 0,
    )


class KrigingDetails(SampleDetails):
    """The details of `kriging`.

    Attributes:
        surrogate: What was learned. Give it as `surrogate` to another run, to skip the learning.
        points: Up to 16 true calls that failed, in physical units, one in each row.
        g: The margin at each of them.
        undefined: How many of the correction's calls gave NaN or raised an exception.
    """

    surrogate: Surrogate


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Learn once. Then sample the surrogate, and call the model again only for a correction."""
    options = dict(options)
    learning_key, sampling_key = keys.split(key)
    correction = as_count("correction", options.get("correction", 0), 0)
    if options.get("surrogate") is None:
        budget = int(min(model.budget.calls_left, UNLIMITED_CALLS)) - correction
        max_calls = min(as_count("max_calls", options.get("max_calls", MAX_CALLS)), budget)
        # If it is the user's own `max_calls` that is too small, the preparation raises an error.
        if max_calls == budget and budget <= initial_calls(model.dimension):
            return no_answer("kriging", Status.BUDGET_SPENT)
        tolerance = options.get("tolerance", TOLERANCE)
        # The staged steps run once for every call, which may repay compiling them.
        with repeated(max_calls):
            options["surrogate"] = prepare_surrogate(learning_key, model, max_calls, tolerance)

    if correction:
        return block_plan(
            kriging,
            model,
            options,
            _POINTS_PER_CHECK * correction,
            evals_per_n=None,
            gradient_from_failures=False,
        )

    # The surrogate's points cost no calls, so the driver's budget could not end them.
    def ever_larger_runs() -> Iterator[Estimate]:
        for attempt in range(6):
            n = 2**16 * 4**attempt
            attempt_key = keys.fold_in(sampling_key, attempt)
            with repeated(n // _BLOCK):
                result = run_in_numpy(kriging, attempt_key, model, n, **options)
            yield result

    result = first_to_meet(goal, ever_larger_runs(), is_hopeless=lambda result: not result.ok)
    return Plan("kriging", result=result)


METHOD = Method(kriging, host_planner("kriging", plan), BLACK_BOX_OPTIONS)
