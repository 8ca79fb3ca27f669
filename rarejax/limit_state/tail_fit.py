"""Extrapolating from the largest outputs with a generalised Pareto law (Pickands, 1975).

The fit is the empirical Bayes estimate of Zhang and Stephens (2009), which needs no iteration. The
error is the delta method's, from the Fisher information. It leaves out the error of the law itself.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import Array, Key, ceil_div, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model, revise
from rarejax.core.estimator import estimator
from rarejax.core.interval import ErrorModel
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_float
from rarejax.limit_state.boundary import no_slope
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import evaluate, namespace_of
from rarejax.limit_state.tally import block_size

_FEWEST = 20


class Tail(eqx.Module):
    """The details of a tail fit: `count` outputs exceed `over`, by a law of this `shape` and
    `scale`.
    """

    over: Array
    shape: Array
    scale: Array
    count: Array


@estimator(LimitState)
def tail_fit(
    key: Key, model: LimitState, n: int, *, over: Any = None, fraction: float | None = None
) -> Estimate:
    """Fit the tail of `n` outputs: `phi` for an exceedance, and otherwise `-g`.

    The fit uses the outputs above the value `over`, or else the largest `fraction` of them, by
    default `3 * sqrt(n)` outputs and at most a tenth.
    """
    xp = namespace_of(model)
    blocks = ceil_div(n, block_size(model.dimension))
    size = ceil_div(n, blocks)

    def step(_: None, index: Array) -> tuple[None, Array]:
        u = random.normal(keys.fold_in(key, index), (model.dimension, size))
        return None, evaluate(model, u, index * size + xp.arange(size) < n)

    limit = xp.zeros(()) if model.threshold is None else stop_gradient(model.threshold)
    outputs = limit - portable.scan(step, None, xp.arange(blocks))[1].ravel()[:n]
    result = _fit(outputs, limit, stop_gradient(over), _count(n, over, fraction), no_slope(model))
    return revise(result, extra_evals=n)


def tail_fit_outputs(
    outputs: Any, threshold: Any, *, over: Any = None, fraction: float | None = None
) -> Estimate:
    """The probability that an output exceeds `threshold`, from independent observed `outputs`.

    It runs on the host, in float64. `over` and `fraction` are as for `tail_fit`.
    """
    outputs = np.asarray(as_float("outputs", outputs), float)
    threshold = as_float("threshold", threshold)
    if outputs.ndim != 1 or threshold.ndim != 0:
        raise ModelError(
            f"Give a vector of outputs and one threshold, not shapes {outputs.shape} and"
            f" {threshold.shape}."
        )
    with jax.enable_x64(True):
        return to_host(
            _fit(
                outputs.copy(),
                np.array(threshold, float),
                over,
                _count(len(outputs), over, fraction),
                0.0,
            )
        )


def _count(n: int, over: Any, fraction: float | None) -> int | None:
    if over is not None and fraction is not None:
        raise ModelError("over and fraction both choose the tail. Give one of them.")
    if fraction is not None and not (isinstance(fraction, float) and 0 < fraction < 1):
        raise ModelError(
            f"fraction must be a number between 0 and 1, such as 0.05, not {fraction!r}."
        )
    count = int(min(n / 10, 3 * n**0.5) if fraction is None else fraction * n)
    if (n if over is not None else count) < _FEWEST:
        raise ModelError(
            f"A tail fit needs {_FEWEST} outputs in the tail, of {n} here."
            " Use more, or raise fraction."
        )
    return None if over is not None else count


@staged
def _fit(outputs: Array, limit: Array, over: Any, count: int | None, zero: Array) -> Estimate:
    n = len(outputs)
    largest = jax.lax.top_k(outputs, n if count is None else count + 1)[0]
    over = jnp.asarray(over, float) if count is None else largest[-1]
    excess = jnp.maximum(largest - over, 0.0)
    k = (excess > 0).sum().astype(float)
    shape, scale = _pareto(excess, k)

    def log_survival(shape: Array, log_scale: Array) -> Array:
        return -jnp.log1p(shape * (limit - over) * jnp.exp(-log_scale)) / shape

    log_rest, (a, b) = jax.value_and_grad(log_survival, (0, 1))(shape, jnp.log(scale))
    regular = 1 + jnp.maximum(shape, -0.5)
    variance = (regular * (regular * a * a - 2 * a * b + 2 * b * b) + 1 - k / n) / k
    hits = (outputs > limit).sum().astype(float)
    beyond = ~jnp.isfinite(log_rest)
    unfit = beyond | (k < _FEWEST) | (shape < -0.5)
    # Exceedances are counted where there is no tail to fit, or the fit is irregular and enough were
    # seen.
    observed = (limit <= over) | (unfit & (hits >= _FEWEST / 2))
    log_p = jnp.where(observed, jnp.log(hits / n), jnp.log(k / n) + log_rest)
    relative = jnp.sqrt(jnp.where(observed, 1 / hits - 1 / n, variance))
    beyond &= ~observed
    status = worst(
        when(unfit & ~observed, Status.OUT_OF_RANGE),
        when(jnp.isnan(outputs), Status.MODEL_NAN),
    )
    # The error is normal in the logarithm, which stretches the upper end as a skewness would.
    error = jnp.where(beyond, np.inf, relative)
    skew = jnp.where(beyond, 0.0, jnp.minimum(relative, 1.0))
    spread = ErrorModel(
        jnp.where(beyond, 0.0, log_p), jnp.where(beyond, 0.0, 1.0) * jnp.exp(zero), error, skew
    )
    return from_error_model(
        "tail_fit", spread, 0, status=status, details=Tail(over, shape, scale, k), approximate=True
    )


def _pareto(excess: Array, k: Array) -> tuple[Array, Array]:
    """The shape and scale, from the first `k` of the falling `excess`, the rest being 0."""
    quartile = excess[jnp.maximum((0.75 * k).astype(int) - 1, 0)]
    rates = 1 / excess[0] + (1 - jnp.sqrt(128 / (jnp.arange(128) + 0.5))) / (3 * quartile)

    def shape_at(rate: Array) -> Array:
        return jnp.log1p(-rate * excess).sum() / k

    def posterior(rates: Array) -> tuple[Array, Array]:
        shapes = jax.lax.map(shape_at, rates)
        weights = jax.nn.softmax(
            jnp.nan_to_num(k * (jnp.log(-rates / shapes) - shapes), nan=-np.inf)
        )
        return weights @ rates, jnp.argmax(weights)

    # A long tail's likelihood is narrower than the grid, so a second grid covers the neighbours of
    # its peak.
    rough, peak = posterior(rates)
    fine = posterior(
        jnp.linspace(rates[jnp.maximum(peak - 4, 0)], rates[jnp.minimum(peak + 4, 127)], 128)
    )[0]
    rate = jnp.where(k > 2000, fine, rough)
    return shape_at(rate), -shape_at(rate) / rate
