"""Adaptive importance sampling: the cross-entropy method, and its nonparametric form (Zhang, 1996).

Both approach failure through smoothed indicators, as in the improved cross-entropy method of
Papaioannou, Geyer and Straub (2019). Each level sharpens the indicator as far as keeps a set share
of the sample effective, and fits a proposal to it. The estimate comes from a fresh sample, so it is
unbiased.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import keys, portable
from rarejax.core.arrays import Array, Key, namespace
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_count
from rarejax.limit_state import mixture
from rarejax.limit_state.importance import as_proposal, sample
from rarejax.limit_state.mixture import Mixture
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import (
    AnyModel,
    evaluate,
    failed,
    namespace_of,
    ordered,
)

_EFFECTIVE = 0.35
_RANKED = 2048
_MOST_KERNEL_INPUTS = 8


class Adapted(NamedTuple):
    """A proposal on its way to the failure set."""

    q: Mixture
    log_width: Array
    level: Array
    arrived: Array
    effective: Array
    """The effective number of points that `q` was fitted to."""


@estimator(LimitState)
def cross_entropy(
    key: Key,
    model: LimitState,
    n: int,
    *,
    components: int = 12,
    max_levels: int = 60,
    proposal: Any = None,
) -> Estimate:
    """The cross-entropy method with `n` points at each level, and a mixture of at most
    `components`.

    `n` should be at least 1,000, and 20 times the number of inputs. Given the `details.proposal` of
    an earlier run, it samples from that without adapting.
    """
    return _run(
        "cross_entropy", key, model, n, proposal, as_count("components", components), max_levels
    )


@estimator(LimitState)
def nais(
    key: Key,
    model: LimitState,
    n: int,
    *,
    kernels: int = 128,
    max_levels: int = 60,
    proposal: Any = None,
) -> Estimate:
    """Like `cross_entropy`, with a kernel density estimate for the proposal. It suits up to 8
    inputs.
    """
    return _run("nais", key, model, n, proposal, as_count("kernels", kernels), max_levels)


def _run(
    method: str, key: AnyKey, model: AnyModel, n: int, proposal: Any, size: int, max_levels: int
) -> Estimate:
    if proposal is not None:
        if not isinstance(proposal, Mixture):
            raise ModelError(
                f"{method}'s proposal must be the details.proposal of a run."
                " Use importance_sampling."
            )
        as_proposal(model, proposal)  # Checks its dimension.
        return sample(method, key, model, n, proposal)
    learn_key, key = keys.split(key)
    q, calls, status = adapt(learn_key, model, n, method, size, max_levels)
    return sample(method, key, model, n, q, calls, status)


def adapt(
    key: AnyKey, model: AnyModel, n: int, method: str, size: int, max_levels: int
) -> tuple[Mixture, Array, Array]:
    """The proposal, the calls spent on it, and the code of the status that it implies."""
    xp = namespace_of(model)
    d = model.dimension
    max_levels = as_count("max_levels", max_levels)
    n = as_count("n", n, 20)
    fit: Callable[..., Mixture] = _kernel_density if method == "nais" else mixture.fit

    def step(s: Adapted) -> Adapted:
        draw_key, fit_key = keys.split(keys.fold_in(key, s.level))
        u, log_weights = mixture.draw(draw_key, s.q, n)
        log_width, log_weights, arrived, effective = _sharpen(
            evaluate(model, u), log_weights, s.log_width
        )
        return Adapted(
            fit(fit_key, u, log_weights, size), log_width, s.level + 1, arrived, effective
        )

    first = Adapted(
        Mixture.standard(d, size, xp),
        xp.full((), np.inf, float),
        xp.int32(0),
        xp.bool_(False),
        xp.zeros(()),
    )
    last = portable.while_loop(lambda s: ~s.arrived & (s.level < max_levels), step, first)
    unsuited = (method == "nais" and d > _MOST_KERNEL_INPUTS) | (last.effective < max(d / 3, 3))
    stalled = xp.where(last.log_width == -np.inf, np.int32(Status.OK), np.int32(Status.NOT_REACHED))
    status = worst(stalled, when(last.arrived & unsuited, Status.OUT_OF_RANGE))
    return last.q, last.level.astype(float) * n, status


def _log_indicator(g: Array, log_width: Array) -> Array:
    xp = namespace(g)
    return xp.where(
        g == np.inf, -np.inf, -xp.logaddexp(xp.maximum(g, -1e30) * xp.exp(-log_width), 0.0)
    )


def _kept(log_weights: Array, log_change: Array) -> Array:
    """The share of a weighted sample that stays effective when its weights change so."""
    xp = namespace(log_weights)
    w = portable.softmax(log_weights)
    r = xp.exp(log_change - xp.max(xp.where(w > 0, log_change, -np.inf)))
    r = xp.where(w > 0, r, 0.0)
    return xp.nan_to_num((w @ r) ** 2 / (w @ (r * r)))


def _sharpen(g: Array, log_weights: Array, log_width: Array) -> tuple[Array, Array, Array, Array]:
    """The next width, the weights for it, whether it is the indicator itself, and their effective
    number.
    """
    xp = namespace(g)
    g = ordered(g)
    few = g[:_RANKED]
    before = _log_indicator(g[:_RANKED], log_width)
    present = log_weights[:_RANKED] + before

    def halve(ends: Any, _: None) -> tuple[Any, None]:
        middle = (ends[0] + ends[1]) / 2
        enough = _kept(present, _log_indicator(few, middle) - before) > _EFFECTIVE
        return (xp.where(enough, ends[0], middle), xp.where(enough, middle, ends[1])), None

    typical = xp.log(xp.max(xp.where(xp.isfinite(few), xp.abs(few), 0.0)) + 1e-30)
    widest = xp.minimum(log_width, typical + 2)
    span = xp.where(xp.isfinite(log_width), 4.0, 30.0)
    (_, narrower), _ = portable.scan(halve, (widest - span, widest), length=9)
    sharp = xp.where(failed(g), 0.0, -np.inf)
    arrived = _kept(present, xp.where(failed(few), -before, -np.inf)) > _EFFECTIVE
    log_weights += xp.where(arrived, sharp, _log_indicator(g, narrower))
    effective = 1 / xp.sum(portable.softmax(log_weights) ** 2)
    return xp.where(arrived, -np.inf, narrower), log_weights, arrived, effective


def _kernel_density(key: AnyKey, u: Array, log_weights: Array, size: int) -> Mixture:
    """Kernels at points resampled by the root of their weights, so that minor modes keep some."""
    xp = namespace(u)
    w = xp.nan_to_num(portable.softmax(0.5 * log_weights), nan=1.0)
    which = systematic_resample(key, w, size)
    width = xp.full(size, size ** (-1 / (len(u) + 4)) * 1.2, u.dtype)
    return Mixture(w[which] / w[which].sum(), u[:, which].T, width, width)
