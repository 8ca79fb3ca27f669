"""The measures of the maintenance cycle, which runs from one entry to the first exposed stage to
the next.

All are functions of three means: `p = P(S >= V)`, `a = E[V; S >= V]` and `w = E min(S, V)`. The
other stages and the repairs enter through their exact means. Errors come from the delta method.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from rarejax.core.arrays import Array, is_concrete, namespace, stop_gradient
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.gradients import nan_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Ratio, Summary
from rarejax.core.validation import as_float, require

MEASURES = ("probability", "cycle_length", "mttf", "unavailability")
SECOND = np.array([1, 2, 0], np.int32)
_STEP = 1e-6


class Durations(NamedTuple):
    """Mean times outside the race."""

    new: Array
    """From stage 0 to the first exposed stage."""
    restored: Array
    repair: Array
    renewal: Array


class Means(NamedTuple):
    """The three means, and the formulas in them."""

    p: Array
    a: Array
    w: Array
    d: Durations

    def probability(self) -> Array:
        return self.p

    def _shock_part(self) -> Array:
        """`a`, whose gradient is not sampled. It depends on the parameters that `p` does."""
        return (
            self.a
            if is_concrete(self.p)
            else self.a + nan_gradient(stop_gradient(self.p.real) * 0, self.p.real)
        )

    def up(self) -> Array:
        return self.w + self.p * self.d.new + (1 - self.p) * self.d.restored

    def down(self) -> Array:
        return self.p * self.d.renewal + (1 - self.p) * self.d.repair

    def cycle_length(self) -> Array:
        return self.up() + self.down()

    def failure_cycle_length(self) -> Array:
        return self._shock_part() / self.p + self.d.renewal + self.d.new

    def repair_cycle_length(self) -> Array:
        return (self.w - self._shock_part()) / (1 - self.p) + self.d.repair + self.d.restored

    def mttf(self) -> Array:
        return self.d.new + (self.w + (1 - self.p) * (self.d.repair + self.d.restored)) / self.p

    def availability(self) -> Array:
        return self.up() / self.cycle_length()

    def unavailability(self) -> Array:
        return self.down() / self.cycle_length()


def _measure(formula: Callable[[Means], Array], doc: str, ceiling: float = np.inf) -> Any:
    return property(lambda self: self.estimate(formula, ceiling), doc=doc)


class Cycle(Summary):
    """Every measure of the cycle from one run, each an `Estimate`. It is the `details` of any of
    them.
    """

    _pairs: Ratio
    """The moments of (p, a, w), of the same in the order (a, w, p), and their cross products."""
    _durations: Durations
    _code: Array
    _impossible: Array
    _measure_name: str = eqx.field(static=True)
    _method: str = eqx.field(static=True)
    _evals_per_n: int = eqx.field(static=True)

    probability = _measure(Means.probability, "The chance that a cycle ends in failure.", 1.0)
    cycle_length = _measure(Means.cycle_length, "The mean length of a cycle.")
    failure_cycle_length = _measure(
        Means.failure_cycle_length, "The mean length of a cycle with a failure."
    )
    repair_cycle_length = _measure(
        Means.repair_cycle_length, "The mean length of a cycle without one."
    )
    mttf = _measure(
        Means.mttf, "The mean time to the first failure of a new unit, repairs included."
    )
    availability = _measure(
        Means.availability, "The long-run share of time in neither repair.", 1.0
    )
    unavailability = _measure(
        Means.unavailability, "The long-run share of time in either repair.", 1.0
    )

    def reliability(self, times: Any) -> Estimate:
        """`exp(-t p / repair_cycle_length)`, the limit of the chance of no failure by t as p goes
        to 0.
        """
        times = as_float("times", times)
        require("times", times, lambda t: t >= 0, "at least 0")
        xp = namespace(self, times)
        result = self.estimate(lambda m: xp.exp(-times * m.p / m.repair_cycle_length()), 1.0)
        return replace(result, approximate=True)

    def estimate(self, formula: Callable[[Means], Array], ceiling: float = np.inf) -> Estimate:
        """Any analytic function of the means, with its error."""
        spread, code = self._read(formula, ceiling)
        return from_error_model(
            self._method, spread, self._pairs.top.count[0] * self._evals_per_n, status=code
        )

    def merge(self, other: Self) -> Self:
        code = namespace(self, other).maximum(self._code, other._code)
        return replace(self, _pairs=self._pairs.merge(other._pairs), _code=code)

    def read(self) -> tuple[ErrorModel, Array]:
        ceiling = 1.0 if self._measure_name == "unavailability" else np.inf
        return self._read(getattr(Means, self._measure_name), ceiling)

    def _means(self, values: Array) -> Means:
        return Means(values[0], values[1], values[2], self._durations)

    def _read(self, formula: Callable[[Means], Array], ceiling: float) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        with np.errstate(all="ignore"):
            value = formula(self._means(self._pairs.top.value))
            finite = xp.isfinite(value)
            size = stop_gradient(xp.where(finite & (value != 0), xp.abs(value), 1.0))
            error, skew, step = stop_gradient(self)._error(formula, size)
            sampled = Mean(stop_gradient(self._pairs.top)).read()[1]
            error = xp.where(
                finite & (self._impossible | (sampled < Status.NO_HITS)), error, np.inf
            )
            dof = xp.maximum(self._pairs.top.count[0] - 1, 1.0)
            infinite = ~xp.isfinite(sum(self._durations))
            centre = xp.where(infinite, np.inf, value / size)
            spread = ErrorModel(xp.log(size), centre, error, skew, dof, step, step, ceiling=ceiling)
        status = xp.where(self._impossible, when(~finite, Status.INFINITE), sampled)
        return spread, worst(self._code, status, when(infinite, Status.INFINITE))

    def _error(self, formula: Callable[[Means], Array], size: Array) -> tuple[Array, Array, Array]:
        """The standard error, its skewness and one observation's pull, in units of `size`."""
        xp = namespace(self)
        m = self._pairs.top
        # A complex step in each mean's own unit gives the derivatives in NumPy and JAX alike.
        points = m.value + 1j * _STEP * xp.diag(xp.where(m.hits > 0, xp.exp(m.log_scale), 0.0))
        slopes = [xp.imag(formula(self._means(point))) / size / _STEP for point in points]
        slope = xp.nan_to_num(xp.stack(slopes, axis=-1), posinf=0.0, neginf=0.0)
        cross = self._pairs.cross / xp.maximum(m.count * (m.count - 1), 1.0)
        parts = slope * m.error
        variance = (parts**2 + 2 * slope * slope[..., SECOND] * cross).sum(-1)
        whole = xp.sqrt((parts**2).sum(-1, keepdims=True))
        skew = (m.skew * (parts / xp.where(whole > 0, whole, 1.0)) ** 3).sum(-1)
        step = xp.abs(slope * m.mean).max(-1) / xp.maximum(m.count[0], 1.0)
        return xp.sqrt(xp.maximum(variance, 0.0)), skew, step
