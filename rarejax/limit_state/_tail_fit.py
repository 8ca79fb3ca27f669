"""Extrapolating from the largest outputs, by the method of peaks over a threshold.

Pickands (1975) showed that the excess of an output Y over a high level u tends to a generalised
Pareto law, of shape xi and scale sigma. If k of n outputs exceed u, then for a threshold S above it

    P(Y > S) = (k / n) (1 + xi (S - u) / sigma)^(-1 / xi).

The fit is the empirical Bayes estimate of Zhang and Stephens (2009), which needs no iteration. The
error is the delta method's, from the Fisher information (Smith, 1987). It leaves out the error of
the Pareto law itself, so the result is marked as approximate.

Zhang and Stephens use a grid of about 20 + sqrt(k) points. Ours has a fixed size, so that k may be
traced, and a long tail gets a second and finer grid.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import ceil_div, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model, revise
from rarejax.core.estimator import accepted, estimator
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Float, Key
from rarejax.core.validation import as_float, as_fraction
from rarejax.limit_state.gradient import nan_gradient_term
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import (
    BLACK_BOX_OPTIONS,
    first_to_meet,
    host_planner,
    run_in_numpy,
)
from rarejax.limit_state.sampling import block_size
from rarejax.limit_state.shapes import Count, PerPoint, Scalar
from rarejax.limit_state.standard_normal import evaluate, namespace_of

# Cited: below this shape the likelihood is irregular and the Fisher information fails (Smith,
# 1985).
_MIN_REGULAR_SHAPE = -0.5
# Tuned: with fewer outputs in the tail, or fewer observed exceedances, a normal error means little.
# This and the next group are checked in tests/limit_state/test_tail_fit.py.
_MIN_TAIL = 20
_MIN_EXCEEDANCES = 10.0
# Tuned: the likelihood of a tail of more than this many outputs is narrower than the first grid's
# spacing. The second grid spans this many of its steps on each side of the peak.
_LONG_TAIL = 2000
_FINE_GRID_REACH = 4
_GRID_SIZE = 128
# The driver's sample sizes. All the outputs are held at once, which limits the largest.
_SAMPLE_SIZES = (2**13, 2**16, 2**19, 2**22)


def fit_pareto(excess: Float[Array, " outputs"], k: Scalar) -> tuple[Scalar, Scalar]:
    """Return xi and sigma from the first `k` of `excess`, which is in falling order and then 0.

    With theta = -xi / sigma, the likelihood is greatest at xi(theta) = mean(log(1 - theta y)). The
    estimate of theta is its mean over a grid, weighted by that profile likelihood.
    """

    def xi_at(theta: Scalar) -> Scalar:
        return jnp.log1p(-theta * excess).sum() / k

    def mean_and_peak(thetas: Float[Array, " grid"]) -> tuple[Scalar, Count]:
        xis = jax.lax.map(xi_at, thetas)
        log_likelihoods = k * (jnp.log(-thetas / xis) - xis)
        weights = jax.nn.softmax(jnp.nan_to_num(log_likelihoods, nan=-np.inf))
        return weights @ thetas, jnp.argmax(weights)

    # The grid is made of quantiles of Zhang and Stephens's prior, which is scaled by the data.
    first_quartile = excess[jnp.maximum((0.75 * k).astype(int) - 1, 0)]
    largest_theta = 1 / excess[0]
    quantiles = 1 - jnp.sqrt(_GRID_SIZE / (jnp.arange(_GRID_SIZE) + 0.5))
    thetas = largest_theta + quantiles / (3 * first_quartile)
    coarse, peak = mean_and_peak(thetas)

    below = thetas[jnp.maximum(peak - _FINE_GRID_REACH, 0)]
    above = thetas[jnp.minimum(peak + _FINE_GRID_REACH, _GRID_SIZE - 1)]
    fine, _ = mean_and_peak(jnp.linspace(below, above, _GRID_SIZE))
    theta = jnp.where(k > _LONG_TAIL, fine, coarse)
    xi = xi_at(theta)
    return xi, -xi / theta


@staged
def _extrapolate(
    outputs: PerPoint, threshold: Scalar, over: Scalar | None, tail_size: int | None, zero: Scalar
) -> Estimate:
    """Estimate P(Y > threshold) from the outputs above `over`, or from the `tail_size` largest.

    The estimate gets the gradient of `zero` as that of its logarithm.
    """
    n = len(outputs)
    largest, _ = jax.lax.top_k(outputs, n if tail_size is None else tail_size + 1)
    u = jnp.asarray(over, float) if tail_size is None else largest[-1]
    excess = jnp.maximum(largest - u, 0.0)
    k = (excess > 0).sum().astype(float)
    xi, sigma = fit_pareto(excess, k)

    def log_survival(xi: Scalar, log_sigma: Scalar) -> Scalar:
        return -jnp.log1p(xi * (threshold - u) * jnp.exp(-log_sigma)) / xi

    log_tail, (by_xi, by_sigma) = jax.value_and_grad(log_survival, (0, 1))(xi, jnp.log(sigma))
    # The covariance of (xi, log sigma) is (1 + xi) [[1 + xi, -1], [-1, 2]] / k. The binomial count
    # k adds (1 - k / n) / k to the variance of log P.
    one_plus_xi = 1 + jnp.maximum(xi, _MIN_REGULAR_SHAPE)
    quadratic_form = one_plus_xi * by_xi * by_xi - 2 * by_xi * by_sigma + 2 * by_sigma * by_sigma
    log_variance = (one_plus_xi * quadratic_form + 1 - k / n) / k

    # The exceedances are simply counted if the threshold is below the tail, or if the fit is no
    # good and enough of them were seen.
    hits = (outputs > threshold).sum().astype(float)
    past_fitted_end = ~jnp.isfinite(log_tail)
    bad_fit = past_fitted_end | (k < _MIN_TAIL) | (xi < _MIN_REGULAR_SHAPE)
    counted = (threshold <= u) | (bad_fit & (hits >= _MIN_EXCEEDANCES))
    log_p = jnp.where(counted, jnp.log(hits / n), jnp.log(k / n) + log_tail)
    relative_error = jnp.sqrt(jnp.where(counted, 1 / hits - 1 / n, log_variance))
    unknown = past_fitted_end & ~counted

    status = worst(
        when(bad_fit & ~counted, Status.OUT_OF_RANGE), when(jnp.isnan(outputs), Status.MODEL_NAN)
    )
    error_model = ErrorModel(
        log_scale=jnp.where(unknown, 0.0, log_p),
        centre=jnp.where(unknown, 0.0, 1.0) * jnp.exp(zero),
        error=jnp.where(unknown, np.inf, relative_error),
        # The error is normal in the logarithm, which stretches the upper end as a skewness would.
        skew=jnp.where(unknown, 0.0, jnp.minimum(relative_error, 1.0)),
    )
    details = TailDetails(over=u, shape=xi, scale=sigma, count=k)
    return from_error_model(
        "tail_fit", error_model, 0, status=status, details=details, approximate=True
    )


def _tail_size(n: int, over: Any, fraction: float | None) -> int | None:
    """Return how many of `n` outputs make the tail, or `None` if the level `over` decides that."""
    if over is not None and fraction is not None:
        raise ModelError("over and fraction both choose the tail. Give one of them.")
    if over is not None:
        size = n
    elif fraction is not None:
        size = int(as_fraction("fraction", fraction, 0.05) * n)
    else:
        # Tuned: a longer tail has less noise and more bias, so it grows more slowly than n. Checked
        # on the `tail_fit` case of tests/contract/cases/limit_state.py.
        size = int(min(n / 10, 3 * n**0.5))
    if size < _MIN_TAIL:
        raise ModelError(
            f"A tail fit needs {_MIN_TAIL} outputs in the tail, of {n} here."
            " Use more, or raise fraction."
        )
    return size if over is None else None


@estimator(LimitState)
def tail_fit(
    key: Key, model: LimitState, n: int, *, over: Any = None, fraction: float | None = None
) -> Estimate:
    """Approximate `P(g(X) <= 0)` by fitting a generalised Pareto law to the largest outputs.

    The output is `phi` for a model made by `LimitState.exceedance`, and otherwise `-g`. The method
    samples the inputs' own law and extrapolates, so it needs to see no failure. Its error leaves
    out that of the Pareto law, so do not extrapolate by more than a few powers of ten. Its gradient
    is NaN.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of outputs to sample. The tail must hold at least 20.
        over: The level of the output above which the tail is fitted.
        fraction: The share of the outputs to fit, between 0 and 1, if `over` is not given. By
            default the tail has `3 * sqrt(n)` outputs, and at most a tenth of them.

    Returns:
        An `Estimate` that is marked `approximate`. Its `details` holds the level `over`, the
        `count` of outputs above it, and the fitted `shape` and `scale`. If the tail ends too
        abruptly to fit, or before the threshold, the failures are counted when there are at least
        ten, and otherwise the status is `OUT_OF_RANGE`. It is `MODEL_NAN` if `g` gave NaN.

    Examples:
        >>> import math
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState.exceedance(lambda x: x[0], [rj.dist.Exponential(1.0)], 11.5)
        >>> result = rj.limit_state.tail_fit(jax.random.key(0), model, 200_000, fraction=0.2)
        >>> print(round(math.log10(result.value)))
        -5

    References:
        J. Pickands (1975), "Statistical inference using extreme order statistics", Annals of
        Statistics.

        J. Zhang and M. A. Stephens (2009), "A new and efficient estimation method for the
        generalized Pareto distribution", Technometrics.
    """
    xp = namespace_of(model)
    blocks = ceil_div(n, block_size(model.dimension))
    size = ceil_div(n, blocks)

    def margins_of_block(_: None, block: Count) -> tuple[None, PerPoint]:
        u = random.normal(keys.fold_in(key, block), (model.dimension, size))
        return None, evaluate(model, u, mask=block * size + xp.arange(size) < n)

    threshold = xp.zeros(()) if model.threshold is None else stop_gradient(model.threshold)
    _, margins = portable.scan(margins_of_block, None, xp.arange(blocks))
    outputs = threshold - margins.ravel()[:n]
    tail_size = _tail_size(n, over, fraction)
    zero = nan_gradient_term(model)
    result = _extrapolate(outputs, threshold, stop_gradient(over), tail_size, zero)
    return revise(result, extra_evals=n)


def tail_fit_outputs(
    outputs: Any, threshold: Any, *, over: Any = None, fraction: float | None = None
) -> Estimate:
    """Approximate the probability of exceeding a threshold from observed outputs, with no model.

    A generalised Pareto law is fitted to the largest outputs, and is extrapolated to the threshold.
    The error leaves out that of the law itself, so do not extrapolate by more than a few powers of
    ten. The fit runs on the host, in float64.

    Args:
        outputs: A vector of independent observations. The tail must hold at least 20.
        threshold: The value whose probability of being exceeded is wanted.
        over: The level above which the tail is fitted.
        fraction: The share of the outputs to fit, between 0 and 1, if `over` is not given. By
            default the tail of `n` outputs has `3 * sqrt(n)` of them, and at most a tenth.

    Returns:
        An `Estimate` that is marked `approximate`. Its `details` holds the level `over`, the
        `count` of outputs above it, and the fitted `shape` and `scale`. If the tail ends too
        abruptly to fit, or before the threshold, the exceedances are counted when there are at
        least ten, and otherwise the status is `OUT_OF_RANGE`. It is `MODEL_NAN` if an output is
        NaN.

    Examples:
        >>> import numpy as np
        >>> import rarejax as rj
        >>> outputs = np.linspace(1, 0, 10_000, endpoint=False) ** -0.2  # P(Y > y) = y ** -5
        >>> result = rj.limit_state.tail_fit_outputs(outputs, 10.0, fraction=0.2)
        >>> print(f"{result.details.shape:.1f} {np.log10(result.value):.0f}")
        0.2 -5

    References:
        J. Pickands (1975), "Statistical inference using extreme order statistics", Annals of
        Statistics.

        J. Zhang and M. A. Stephens (2009), "A new and efficient estimation method for the
        generalized Pareto distribution", Technometrics.
    """
    outputs = np.array(as_float("outputs", outputs), float)
    threshold = as_float("threshold", threshold)
    if outputs.ndim != 1 or threshold.ndim != 0:
        raise ModelError(
            f"Give a vector of outputs and one threshold, not shapes {outputs.shape} and"
            f" {threshold.shape}."
        )
    tail_size = _tail_size(len(outputs), over, fraction)
    with jax.enable_x64(True):
        return to_host(_extrapolate(outputs, np.array(threshold, float), over, tail_size, 0.0))


class TailDetails(eqx.Module):
    """The details of `tail_fit` and `tail_fit_outputs`.

    Attributes:
        over: The level above which the tail was fitted.
        shape: The shape xi of the generalised Pareto law. It is positive for a heavy tail.
        scale: Its scale sigma, in the units of the output.
        count: The number of outputs above `over`.
    """

    over: Float[AnyArray, ""]
    shape: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]
    count: Float[AnyArray, ""]


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Make one fit to the whole budget, or fits to ever larger samples until the goal is met."""
    # Fits cannot be pooled as blocks are, because their bias would not shrink.
    sizes = [min(goal.max_evals, _SAMPLE_SIZES[-1])] if goal.max_evals else _SAMPLE_SIZES
    options = accepted(tail_fit, options)

    def ever_larger_fits() -> Iterator[Estimate]:
        for attempt, n in enumerate(sizes):
            yield run_in_numpy(tail_fit, keys.fold_in(key, attempt), model, n, **options)

    result = first_to_meet(
        goal, ever_larger_fits(), is_hopeless=lambda result: bool(result.status == Status.MODEL_NAN)
    )
    return Plan("tail_fit", result=result)


METHOD = Method(tail_fit, host_planner("tail_fit", plan), BLACK_BOX_OPTIONS)
