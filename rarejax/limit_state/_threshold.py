"""The inverse question: which value of the output is passed with a given probability p?

Subset simulation (Au and Beck, 2001) runs until its level F_i is the last with P(F_i) > p. The
answer is then the p / P(F_i) quantile of that level's margins.

The error is the scatter of independent runs. To compare it with `rtol`, it is divided by the rate
at which the quantile changes with log p, which each run reads from its last level too.

The constants marked "Tuned" are checked in tests/limit_state/test_threshold.py.
"""

from __future__ import annotations

import functools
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
from rarejax.core.types import Key, StatusCode
from rarejax.core.validation import as_count, as_fraction
from rarejax.limit_state._subset import run_levels
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import BlackBoxModel, HostModel
from rarejax.limit_state.planning import open_on_host, points_that_fit
from rarejax.limit_state.shapes import Scalar
from rarejax.limit_state.standard_normal import evaluate, nan_as_lowest

# Tuned: the least number of runs. More steady the error, and make each run smaller and more biased.
_MIN_RUNS = 24
# Tuned: larger than subset simulation's usual 0.1, so that the quantile is never far into the tail
# of the last level.
_P0 = 0.2
# Tuned: each level adds about this, over the level's size, to the relative variance of a run.
_VARIANCE_PER_LEVEL = 8
_MIN_LEVEL_SIZE = 20
# Tuned: the rate is a difference over this much of log p each way. Less is noisier.
_LOG_STEP = 0.25
# Tuned: runs are added with a margin, since their error is itself uncertain, and at most eightfold.
_GROWTH_MARGIN = 1.3
_MAX_GROWTH = 8.0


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
        rtol: The standard error to reach, as a relative change in the probability of passing `t`.
            It is between 0 and 1.
        max_evals: The most calls of the model.
        executor: A `concurrent.futures` executor. If it is given, `g` is called as a black box.
        vectorized: Whether `g` takes many points at once. If it is given, `g` is called as a black
            box.

    Returns:
        An `Estimate` of `t`, in the units of the output, with no `details`. Its status is
        `BUDGET_SPENT` if `max_evals` did not allow `rtol`, `LEVEL_CAP` if the levels did not reach
        the probability, and `MODEL_NAN` if `g` gave NaN.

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
    """
    log_p = math.log(as_fraction("probability", probability, 1e-6))
    rtol = as_fraction("rtol", rtol, 0.05)
    max_evals = as_count("max_evals", max_evals)
    model = check_model("threshold", model, LimitState)
    with host_scope("limit_state.threshold", key, model) as (key, model), np.errstate(all="ignore"):
        # With a threshold of 0 the margin of an exceedance is -phi, whose quantile is -t.
        is_exceedance = model.threshold is not None
        model = model._with(threshold=np.zeros(()) if is_exceedance else None)
        host_model = open_on_host(model, executor=executor, vectorized=vectorized)
        pooled = _pool_runs(HostKey.of(keys.key_words(key)), host_model, log_p, rtol, max_evals)

    error_model = ErrorModel(
        log_scale=0.0,
        centre=-pooled.quantile if is_exceedance else pooled.quantile,
        error=pooled.std_error,
        dof=_MIN_RUNS - 1.0,
        floor=-np.inf,
        ceiling=np.inf,
    )
    calls = host_model.counted.calls if isinstance(host_model, BlackBoxModel) else pooled.calls
    return from_error_model("threshold", error_model, calls, status=pooled.status)


class _Run(NamedTuple):
    """One run's quantile of the margin, its derivative in log p, its calls and its status."""

    quantile: Scalar
    rate: Scalar
    calls: Scalar
    status: StatusCode


class _Pooled(NamedTuple):
    """The mean quantile of the runs, its standard error, and their calls and worst status."""

    quantile: Scalar
    std_error: Scalar
    calls: int
    status: StatusCode


def _pool_runs(
    key: HostKey, model: HostModel, log_p: float, rtol: float, max_evals: int
) -> _Pooled:
    """Add independent runs until their error meets `rtol`, or the budget allows no more."""
    levels = math.ceil(log_p / math.log(_P0))
    n = _level_size(model, levels, rtol, max_evals)
    runs: list[_Run] = []
    wanted = _MIN_RUNS
    while len(runs) < wanted:
        for index in range(len(runs), wanted):
            # Ties in the margin make a level pass more than p0, so a few spare levels are allowed.
            runs.append(_one_run(keys.fold_in(key, index), model, log_p, n, max_levels=levels + 8))
        quantiles, rates, calls, statuses = np.array(runs).T
        std_error = quantiles.std(ddof=1) / math.sqrt(len(runs))
        # This is the factor by which the runs must grow for the error in log p to be `rtol`.
        shortfall = (std_error / max(rates.mean(), 1e-300) / rtol) ** 2 if std_error else 0.0
        if shortfall > 1 and statuses.max() == Status.OK:
            growth = min(_GROWTH_MARGIN * shortfall, _MAX_GROWTH)
            wanted = min(math.ceil(wanted * growth), int(max_evals // calls.max()))
    status = worst(statuses.max(), when(shortfall > 1, Status.BUDGET_SPENT))
    return _Pooled(quantiles.mean(), std_error, int(calls.sum()), status)


def _level_size(model: HostModel, levels: int, rtol: float, max_evals: int) -> int:
    """Return a size at which the first runs should meet `rtol`, if memory and budget allow."""
    wanted = next_power_of_two(max(_VARIANCE_PER_LEVEL * levels / rtol**2 / _MIN_RUNS, 512))
    calls_per_point = _MIN_RUNS * (levels + 2)
    n = min(wanted, max(points_that_fit(model), 2048), max_evals // calls_per_point)
    if n < _MIN_LEVEL_SIZE:
        raise ModelError(
            "max_evals is too small for this probability."
            f" Allow {_MIN_LEVEL_SIZE * calls_per_point} or more."
        )
    return n


def _one_run(key: HostKey, model: HostModel, log_p: float, n: int, *, max_levels: int) -> _Run:
    margin = functools.partial(evaluate, model)
    last = run_levels(
        key, margin, model.dimension, n, p0=_P0, max_levels=max_levels, log_target=log_p
    )
    share = np.exp(log_p - last.log_p)
    shares = np.minimum(share * np.exp(np.array([-_LOG_STEP, 0.0, _LOG_STEP])), 1.0)
    margins = np.sort(nan_as_lowest(last.g))
    below, quantile, above = np.interp(shares * n - 0.5, np.arange(n), margins)
    rate = (above - below) / np.log(shares[2] / shares[0])
    # A share well under p0 means that the levels ended early, which is harmless only on a plateau.
    stopped_short = (share < _P0 / 2) & (above > below)
    status = worst(
        when(stopped_short, Status.LEVEL_CAP), when(last.undefined > 0, Status.MODEL_NAN)
    )
    return _Run(quantile, rate, last.calls, status)
