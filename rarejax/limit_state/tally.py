"""Streaming points through the limit state, and what is kept of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from rarejax.core import blocks, keys
from rarejax.core.arrays import Array, PyTree, ceil_div, namespace, next_power_of_two, stop_gradient
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.record import Record
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.limit_state.boundary import log_slope
from rarejax.limit_state.space import AnyModel, failed, is_black_box, observe, on_host

KEPT = 16
_NEGLIGIBLE = np.log(
    1e-6
)  # The share of the estimate below which points without a value cannot matter.


class Failures(Record):
    """A few of the failure points that a run met.

    Attributes:
        undefined: How many points gave NaN or raised. They were counted as failures.
    """

    _x: Array
    _g: Array
    _kept: Array
    undefined: Array

    @classmethod
    def of(cls, x: Array, g: Array, live: Any = True) -> Self:
        """The last failure in each of `KEPT` stretches of the columns `x`."""
        xp = namespace(g)
        index = xp.where((g <= 0) & live, xp.arange(len(g), dtype=xp.int32), -1)
        index = (
            xp.concatenate([index, xp.full(-len(g) % KEPT, -1, xp.int32)]).reshape(KEPT, -1).max(1)
        )
        return cls(x[:, index].T, g[index], index >= 0, (xp.isnan(g) & live).sum(dtype=xp.int32))

    @property
    def points(self) -> np.ndarray:
        """One point in each row, in physical units."""
        return np.asarray(self._x)[np.asarray(self._kept)]

    @property
    def g(self) -> np.ndarray:
        """The margin at each of `points`."""
        return np.asarray(self._g)[np.asarray(self._kept)]

    def merge(self, other: Self) -> Self:
        xp = namespace(self, other)
        mine = self._kept
        x = xp.where(mine[..., None], self._x, other._x)
        g = xp.where(mine, self._g, other._g)
        return type(self)(x, g, mine | other._kept, self.undefined + other.undefined)


class Sampled(Record):
    """The details of a sampling estimator: `points`, `g` and `undefined` are those of `failures`."""

    failures: Failures

    @property
    def points(self) -> np.ndarray:
        return self.failures.points

    @property
    def g(self) -> np.ndarray:
        return self.failures.g

    @property
    def undefined(self) -> Array:
        return self.failures.undefined

    def merge(self, other: Self) -> Self:
        return replace(self, failures=self.failures.merge(other.failures))


def block_size(width: int) -> int:
    """How many points of `width` numbers stay in a CPU's cache."""
    return max(min(2**16 // next_power_of_two(width), 8192), 128)


def stream(
    model: AnyModel, draw: Callable[[AnyKey, Array], PyTree], key: AnyKey, n: int, block: int
) -> PyTree:
    """`core.blocks.stream`, or the same on the host. A black box gets batches as large as memory
    allows.
    """
    if not on_host(model):
        return blocks.stream(draw, key, n, block)
    size = ceil_div(n, ceil_div(n, block * (16 if is_black_box(model) else 2)))
    total = None
    for index, start in enumerate(range(0, n, size)):
        tally = draw(keys.fold_in(key, index), np.arange(size) < n - start)
        total = tally if total is None else blocks.merge(total, tally)
    return total


def weigh(
    key: AnyKey, model: AnyModel, u: Array, log_weights: Array, live: Array
) -> tuple[Moments, Moments, Failures]:
    """The tallies of weighted points: those that fail, those without a value, and some to keep."""
    xp = namespace(u)
    x, g = observe(model, u, live & (log_weights > -np.inf))
    logs = xp.where(failed(g), log_weights, -np.inf)
    return _tallies(logs + log_slope(key, model, u, logs), x, g, live)


def _tallies(logs: Array, x: Array, g: Array, live: Array) -> tuple[Moments, Moments, Failures]:
    xp = namespace(g)
    # The largest weight stands for those of the points without a value, which are only compared.
    worst_log = stop_gradient(xp.max(xp.where(xp.isnan(g), logs, -np.inf), keepdims=True))
    return Moments.of_logs(logs, live), Moments.of_logs(worst_log), Failures.of(x, g)


def weighted_estimate(
    method: str,
    tallies: tuple[Moments, Moments, Failures],
    n_evals: Array,
    details: Callable[[Failures], Any] = Sampled,
    status: Array = Status.OK,
) -> Estimate:
    """The estimate from the merged tallies of `weigh`."""
    xp = namespace(tallies)
    moments, undefined, failures = tallies
    log_total = moments.log_scale + xp.log(moments.mean * moments.count)
    matters = (undefined.hits > 0) & (
        undefined.log_scale + xp.log(failures.undefined) > log_total + _NEGLIGIBLE
    )
    status = worst(status, when(matters, Status.MODEL_NAN))
    return from_summary(method, Mean(moments), n_evals, status=status, details=details(failures))
