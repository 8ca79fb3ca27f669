"""The inverse question: which value of the output is passed with a given probability p?

A subset simulation (Au and Beck, 2001) that runs past p estimates the whole distribution function
of the margin G. Between the thresholds b_(i+1) and b_i it is

    P(G <= t) = P(F_i) (the share of level i that has G <= t).

Independent runs are averaged at each t, and the answer is the t at which their mean reaches p. The
mean of the runs' own quantiles would be biased by about half the variance of a run's log P, which
does not fall as runs are added.

The error is Woodruff's (1952): the scatter of the runs gives an interval for P(G <= t), and the
mean distribution function carries it over to t.

The constants marked "Tuned" are checked in tests/limit_state/test_threshold.py.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from rarejax.core import keys
from rarejax.core.arrays import next_power_of_two
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import HostKey
from rarejax.core.status import Status, when, worst
from rarejax.core.types import Float, Key, StatusCode
from rarejax.core.validation import as_count, as_fraction
from rarejax.limit_state._subset import Level, first_level, has_seeds, next_level
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import BlackBoxModel, HostModel
from rarejax.limit_state.planning import open_on_host, points_that_fit
from rarejax.limit_state.shapes import PerPoint, Points
from rarejax.limit_state.standard_normal import evaluate, nan_as_lowest

# Tuned: the least number of runs. More steady the error, and make each run smaller and more biased.
_MIN_RUNS = 24
# Tuned: larger than subset simulation's usual 0.1, so that the quantile is never far into the tail
# of the last level.
_P0 = 0.2
# Tuned: each level adds about this, over the level's size, to the relative variance of a run.
_VARIANCE_PER_LEVEL = 8
# Tuned: runs are sized for a relative variance of at most the first number, however loose the goal.
# Above the second they are too skewed for their scatter to be an error.
_PLANNED_RUN_VARIANCE = 0.25
_MAX_RUN_VARIANCE = 0.75
_MIN_LEVEL_SIZE = 20
# Tuned: runs are added with a margin, since their error is itself uncertain, and at most eightfold.
_GROWTH_MARGIN = 1.3
_MAX_GROWTH = 8.0

# A run keeps only its quantiles at these multiples of p, so that memory does not follow its size.
# Derived: steps of 0.5% are finer than a run's own error, and a run that is off by more than the
# range of exp(4) has a variance far above the largest that is accepted.
_MULTIPLES = np.exp(np.linspace(-4.0, 4.0, 1601))
# Derived: the least of those multiples is then still a normal float64.
_SMALLEST_PROBABILITY = 1e-300


def threshold(
    key: Key,
    model: LimitState,
    probability: float,
    *,
    rtol: float = 0.05,
    max_evals: int = 10**9,
    executor: Executor | None = None,
    vectorized: bool | None = None,
) -> Estimate:
    """Estimate the value of the output that is passed with a given probability.

    For a model made by `LimitState.exceedance` it is the `t` with `P(phi(X) > t) = probability`,
    and the model's own threshold plays no part. For any other it is the `t` with
    `P(g(X) <= t) = probability`. It comes from independent subset simulations, which run on the
    host in float64, so black boxes are allowed and `jit` is not.

    Args:
        key: A JAX random key.
        model: The limit state.
        probability: The probability of passing `t`, between 0 and 1.
        rtol: The standard error to reach, as a relative change in the probability of passing `t`,
            or of not passing it if that is smaller. It is between 0 and 1.
        max_evals: The most calls of the model.
        executor: A `concurrent.futures` executor. If it is given, `g` is called as a black box.
        vectorized: Whether `g` takes many points at once. If it is given, `g` is called as a black
            box.

    Returns:
        An `Estimate` of `t`, in the units of the output, with no `details`. Its status is
        `BUDGET_SPENT` if `max_evals` did not allow `rtol`, `COLLAPSED` if the runs scatter too
        widely to give an error, `LEVEL_CAP` if the levels did not reach the probability,
        `INFINITE` if `g` is infinite that often, and `MODEL_NAN` if `g` gave NaN.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> level = rj.LimitState.exceedance(lambda x: x[0], [rj.dist.Exponential(1.0)], 0.0)
        >>> result = rj.limit_state.threshold(jax.random.key(0), level, 1e-6)
        >>> print(f"{result.value:.0f}")
        14

    References:
        S.-K. Au and J. L. Beck (2001), "Estimation of small failure probabilities in high
        dimensions by subset simulation", Probabilistic Engineering Mechanics.

        R. S. Woodruff (1952), "Confidence intervals for medians and other position measures",
        Journal of the American Statistical Association.
    """
    p = as_fraction("probability", probability, 1e-6)
    if p <= _SMALLEST_PROBABILITY:
        raise ModelError(f"probability must be above {_SMALLEST_PROBABILITY:g}, not {p:g}.")
    rtol = as_fraction("rtol", rtol, 0.05)
    max_evals = as_count("max_evals", max_evals)
    model = check_model("threshold", model, LimitState)
    with host_scope("limit_state.threshold", key, model) as (key, model), np.errstate(all="ignore"):
        # With a threshold of 0 the margin of an exceedance is -phi, whose quantile is -t.
        is_exceedance = model.threshold is not None
        model = model._with(threshold=np.zeros(()) if is_exceedance else None)
        host_model = open_on_host(model, executor=executor, vectorized=vectorized)
        # Levels resolve only a lower tail. The upper tail of G is the lower tail of -G.
        tail = _Tail(1.0, p) if p <= 0.5 else _Tail(-1.0, 1 - p)
        pooled = _pool_runs(HostKey.of(keys.key_words(key)), host_model, tail, rtol, max_evals)

    quantile = tail.sign * pooled.quantile
    error_model = ErrorModel(
        log_scale=0.0,
        centre=-quantile if is_exceedance else quantile,
        error=pooled.std_error,
        dof=_MIN_RUNS - 1.0,
        floor=-np.inf,
        ceiling=np.inf,
    )
    calls = host_model.counted.calls if isinstance(host_model, BlackBoxModel) else pooled.calls
    return from_error_model("threshold", error_model, calls, status=pooled.status)


class _Tail(NamedTuple):
    """The quantile to find: that of `sign` times the margin, at the probability `p`."""

    sign: float
    p: float


class _Run(NamedTuple):
    """One run's quantiles of the margin at `_MULTIPLES` of p, its calls and its status."""

    quantiles: Float[np.ndarray, " multiples"]
    calls: int
    status: StatusCode


class _Inverse(NamedTuple):
    """The p quantile of the runs' mean distribution function.

    Attributes:
        quantile: The quantile t.
        std_error: Its standard error.
        run_variance: The relative variance of one run's estimate of P(G <= t).
    """

    quantile: float
    std_error: float
    run_variance: float


class _Pooled(NamedTuple):
    """The quantile, its standard error, and the calls and the status of all the runs."""

    quantile: float
    std_error: float
    calls: int
    status: StatusCode


def _pool_runs(key: HostKey, model: HostModel, tail: _Tail, rtol: float, max_evals: int) -> _Pooled:
    """Add independent runs until their error meets `rtol`, or the budget allows no more."""
    levels = math.ceil(math.log(tail.p) / math.log(_P0))
    run_variance = min(_MIN_RUNS * rtol**2, _PLANNED_RUN_VARIANCE)
    wanted_size = next_power_of_two(max(_VARIANCE_PER_LEVEL * levels / run_variance, 512))
    n = min(wanted_size, _largest_level(model, levels, max_evals))
    if n < _MIN_LEVEL_SIZE:
        raise ModelError(
            "max_evals is too small for this probability."
            f" Allow {_MIN_LEVEL_SIZE * _calls_per_point(levels)} or more."
        )

    runs: list[_Run] = []
    wanted = _MIN_RUNS
    started = 0
    calls = 0
    while len(runs) < wanted:
        while len(runs) < wanted:
            # Ties in the margin make a level pass more than p0, so a few spare levels are allowed.
            run_key = keys.fold_in(key, started)
            runs.append(_one_run(run_key, model, tail, n, max_levels=levels + 8))
            started += 1
            calls += runs[-1].calls
        inverse = _invert_mean(np.array([run.quantiles for run in runs]))
        status = worst(*(run.status for run in runs))
        too_skewed = inverse.run_variance > _MAX_RUN_VARIANCE
        # This is the factor by which the runs must grow for the relative error of P to be `rtol`.
        shortfall = inverse.run_variance / len(runs) / rtol**2
        if status != Status.OK:
            break

        if too_skewed:
            # More runs would not cure the skew, so larger ones take their place.
            wanted_size = next_power_of_two(n * inverse.run_variance / run_variance)
            larger = min(wanted_size, _largest_level(model, levels, max_evals - calls))
            if larger > n:
                n = larger
                runs = []
                wanted = _MIN_RUNS
        elif shortfall > 1:
            growth = min(_GROWTH_MARGIN * shortfall, _MAX_GROWTH)
            affordable = (max_evals - calls) // max(run.calls for run in runs)
            wanted = min(math.ceil(wanted * growth), wanted + affordable)

    status = worst(
        status,
        when(shortfall > 1, Status.BUDGET_SPENT),
        when(too_skewed, Status.COLLAPSED),
        when(not math.isfinite(inverse.std_error), Status.INFINITE),
    )
    return _Pooled(inverse.quantile, inverse.std_error, calls, status)


def _calls_per_point(levels: int) -> int:
    """Return the calls that the first runs make for each point in a level."""
    return _MIN_RUNS * (levels + 2)


def _largest_level(model: HostModel, levels: int, calls_left: int) -> int:
    """Return the most points in a level that memory and the budget allow."""
    return min(max(points_that_fit(model), 2048), calls_left // _calls_per_point(levels))


def _invert_mean(quantiles: Float[np.ndarray, "runs multiples"]) -> _Inverse:
    """Find the t at which the mean of the runs' estimates of P(G <= t) reaches p."""
    runs = len(quantiles)
    # Each quantile stands for the probability between the midpoints on either side, in units of p.
    upper_edges = _MULTIPLES * math.sqrt(_MULTIPLES[1] / _MULTIPLES[0])
    masses = np.diff(upper_edges, prepend=0.0)
    order = np.argsort(quantiles, axis=None)
    margins = quantiles.ravel()[order]
    mean_cdf = np.cumsum(np.tile(masses, runs)[order]) / runs

    def at(multiple: float) -> float:
        return margins[min(int(np.searchsorted(mean_cdf, multiple)), len(margins) - 1)]

    t = at(1.0)
    # Where G has an atom at t, the distribution function jumps past p. Its nearer side is the one
    # that could have been mistaken.
    up_to_t = (quantiles <= t) @ masses
    below_t = (quantiles < t) @ masses
    nearer = up_to_t if up_to_t.mean() * below_t.mean() <= 1 else below_t
    run_variance = nearer.var(ddof=1) / max(nearer.mean(), 1.0) ** 2

    # The interval in t may be lopsided, and its longer side sets the error.
    two_errors = math.exp(2 * math.sqrt(run_variance / runs))
    std_error = max(at(two_errors) - t, t - at(1 / two_errors)) / 2
    return _Inverse(t, std_error, run_variance)


def _one_run(key: HostKey, model: HostModel, tail: _Tail, n: int, *, max_levels: int) -> _Run:
    """Run levels until the next would be rarer than p, and read the quantiles around p."""

    def margin(u: Points) -> PerPoint:
        return tail.sign * evaluate(model, u)

    level = first_level(key, margin, model.dimension, n, p0=_P0, max_levels=max_levels)
    probabilities = tail.p * _MULTIPLES
    quantiles = _quantiles_in(level, probabilities)

    def short_of_p(level: Level) -> bool:
        return bool(level.log_p + math.log(_P0) > math.log(tail.p) and has_seeds(level))

    while short_of_p(level) and level.i + 1 < max_levels:
        level = next_level(key, margin, level, _P0)
        # A level resolves the probabilities within it better than the levels before.
        within = probabilities <= np.exp(level.log_p)
        if within.any():
            quantiles[within] = _quantiles_in(level, probabilities[within])

    status = worst(
        when(short_of_p(level), Status.LEVEL_CAP), when(level.undefined > 0, Status.MODEL_NAN)
    )
    return _Run(quantiles, int(level.calls), status)


def _quantiles_in(
    level: Level, probabilities: Float[np.ndarray, " multiples"]
) -> Float[np.ndarray, " multiples"]:
    """Return, for each probability, the least margin t at which P(G <= t) reaches it."""
    margins = np.sort(nan_as_lowest(level.g))
    shares = np.minimum(probabilities / np.exp(level.log_p), 1.0)
    ranks = np.ceil(shares * len(margins)).astype(int)
    return margins[np.maximum(ranks, 1) - 1]
