"""The measures of the maintenance cycle, which runs from one entry to stage M to the next.

Borodina and Lukashenko write its length as Y_F after a failure and Y_NF otherwise (equation 1), and
leave those undefined. From the process, with S(a, b) for the time in stages a to b - 1,

    Y_F = V + U_F + S(0, M),    Y_NF = S + U_K + S(L, M).

Every measure is then a function of three means, which are sampled:

    p = P(S >= V),    a = E[V; S >= V],    w = E[min(S, V)].

The repairs and the unexposed stages enter through their exact means. Errors come from the delta
method.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import numpy as np

from rarejax.core.arrays import is_concrete, namespace, stop_gradient
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.gradients import nan_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Ratio, Summary
from rarejax.core.types import AnyArray, Bool, Float, Numbers, Shaped, StatusCode
from rarejax.core.validation import as_float, require

MEASURES = ("probability", "cycle_length", "mttf", "unavailability")

NEXT_MEAN = np.array([1, 2, 0], np.int32)
"""Takes (p, a, w) to (a, w, p)."""

# Derived: a complex step h has a relative error of the order of h ** 2, and no cancellation.
_COMPLEX_STEP = 1e-6

Scalar = Shaped[AnyArray, ""]
"""A real number, or a complex one while a formula is being differentiated."""


class Durations(NamedTuple):
    """The exact mean times of the parts of a cycle in which the unit is not exposed."""

    new: Float[AnyArray, ""]
    """E[S(0, M)], from stage 0 to the first exposed stage."""
    restored: Float[AnyArray, ""]
    """E[S(L, M)], from the end of a preventive repair to the first exposed stage."""
    repair: Float[AnyArray, ""]
    """E[U_K]."""
    renewal: Float[AnyArray, ""]
    """E[U_F]."""


class Means(NamedTuple):
    """The means that determine a cycle, which a formula for `Cycle.estimate` takes.

    Attributes:
        p: The probability of failure in a cycle, `P(S >= V)`.
        a: The mean of the shock's time V in a cycle with a failure, times p.
        w: The mean time at risk, which is that of `min(S, V)`.
        d: The exact mean durations `new`, `restored`, `repair` and `renewal`.
    """

    p: Scalar
    a: Scalar
    w: Scalar
    d: Durations

    def probability(self) -> Scalar:
        """The probability that a cycle ends in failure."""
        return self.p

    def up(self) -> Scalar:
        """The mean time in a cycle for which the unit works."""
        return self.w + self.p * self.d.new + (1 - self.p) * self.d.restored

    def down(self) -> Scalar:
        """The mean time in a cycle that is spent in either repair."""
        return self.p * self.d.renewal + (1 - self.p) * self.d.repair

    def cycle_length(self) -> Scalar:
        """The mean length of a cycle."""
        return self.up() + self.down()

    def failure_cycle_length(self) -> Scalar:
        """The mean length of a cycle with a failure."""
        return self._a_with_nan_gradient() / self.p + self.d.renewal + self.d.new

    def repair_cycle_length(self) -> Scalar:
        """The mean length of a cycle without a failure."""
        # w - a is E[S; S < V].
        mean_sum = (self.w - self._a_with_nan_gradient()) / (1 - self.p)
        return mean_sum + self.d.repair + self.d.restored

    def mttf(self) -> Scalar:
        """The mean time from new to the first failure."""
        # By Wald's identity, with 1 / p exposures of which all but the last end in a repair.
        return self.d.new + (self.w + (1 - self.p) * (self.d.repair + self.d.restored)) / self.p

    def availability(self) -> Scalar:
        """The long-run share of time for which the unit works."""
        return self.up() / self.cycle_length()

    def unavailability(self) -> Scalar:
        """The long-run share of time that is spent in either repair."""
        return self.down() / self.cycle_length()

    def _a_with_nan_gradient(self) -> Scalar:
        """The gradient of `a` is not sampled, so it is NaN in every parameter that p depends on."""
        if is_concrete(self.p):
            return self.a
        return self.a + nan_gradient(stop_gradient(self.p.real) * 0, self.p.real)


Formula: TypeAlias = Callable[[Means], Shaped[AnyArray, "*value"]]


class _DeltaMethod(NamedTuple):
    """The error of a formula of the means, relative to the size of its value."""

    error: Float[AnyArray, "*value"]
    skew: Float[AnyArray, "*value"]
    step: Float[AnyArray, "*value"]
    """The effect of one more observation, which `rarejax.core.interval` allows for."""


class Cycle(Summary):
    """Every measure of the maintenance cycle, from one run.

    It is the `details` of a result for the measure `"cycle_length"`, `"mttf"` or
    `"unavailability"`. Each attribute is an `Estimate` with its own error and status.

    Attributes:
        probability: The probability p that a cycle ends in failure.
        cycle_length: The mean time from one entry to the first exposed stage to the next.
        failure_cycle_length: The mean length of a cycle with a failure.
        repair_cycle_length: The mean length of a cycle without one.
        mttf: The mean time to the first failure of a new unit, preventive repairs included.
        availability: The long-run share of time in neither kind of repair.
        unavailability: The long-run share of time in either.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> from rarejax.dist import Constant, Exponential
        >>> unit = rj.Degradation.from_process(
        ...     Exponential(1.0), Exponential(0.01), exposed=2, restored=1,
        ...     repair=Constant(0.5), renewal=Constant(10.0), count=5,
        ... )
        >>> cycle = rj.estimate(jax.random.key(0), unit, measure="mttf").details
        >>> print(f"{cycle.probability.value:.2f} {cycle.availability.value:.1f}")
        0.03 0.8
    """

    # The moments of (p, a, w), of the same in the order (a, w, p), and of their products.
    _pairs: Ratio
    _durations: Durations
    _code: StatusCode
    _impossible: Bool[AnyArray, ""]
    _measure_name: str = eqx.field(static=True)
    _method: str = eqx.field(static=True)
    _evals_per_n: int = eqx.field(static=True)

    @property
    def probability(self) -> Estimate:
        return self.estimate(Means.probability, ceiling=1.0)

    @property
    def cycle_length(self) -> Estimate:
        return self.estimate(Means.cycle_length)

    @property
    def failure_cycle_length(self) -> Estimate:
        return self.estimate(Means.failure_cycle_length)

    @property
    def repair_cycle_length(self) -> Estimate:
        return self.estimate(Means.repair_cycle_length)

    @property
    def mttf(self) -> Estimate:
        return self.estimate(Means.mttf)

    @property
    def availability(self) -> Estimate:
        return self.estimate(Means.availability, ceiling=1.0)

    @property
    def unavailability(self) -> Estimate:
        return self.estimate(Means.unavailability, ceiling=1.0)

    def reliability(self, times: Numbers) -> Estimate:
        """Approximate the probability of no failure by t, as `exp(-t p / repair_cycle_length)`.

        Args:
            times: A time or an array of them, none negative.

        Returns:
            An `Estimate` in the shape of `times`. It is marked `approximate`, since the formula is
            the limit as p goes to 0.
        """
        t = as_float("times", times)
        require("times", t, lambda t: t >= 0, "at least 0")
        xp = namespace(self, t)

        def survival(means: Means) -> Shaped[AnyArray, "*times"]:
            return xp.exp(-t * means.p / means.repair_cycle_length())

        return replace(self.estimate(survival, ceiling=1.0), approximate=True)

    def estimate(self, formula: Formula, ceiling: float = np.inf) -> Estimate:
        """Estimate any analytic function of the cycle's means, such as a cost for each hour.

        Args:
            formula: A function of a `Means`, such as `lambda m: m.p / m.cycle_length()` for the
                frequency of failures. It is differentiated by a complex step, so it must take
                complex numbers.
            ceiling: The greatest value that the quantity can have, which bounds its interval.

        Returns:
            An `Estimate`, whose error comes from the delta method.
        """
        error_model, status = self._read(formula, ceiling)
        n_evals = self._pairs.top.count[0] * self._evals_per_n
        return from_error_model(self._method, error_model, n_evals, status=status)

    def merge(self, other: Self) -> Self:
        """The cycle from this run and `other` together."""
        code = namespace(self, other).maximum(self._code, other._code)
        return replace(self, _pairs=self._pairs.merge(other._pairs), _code=code)

    def read(self) -> tuple[ErrorModel, StatusCode]:
        """The error model and the status of the measure that the run was asked for."""
        ceiling = 1.0 if self._measure_name == "unavailability" else np.inf
        return self._read(getattr(Means, self._measure_name), ceiling)

    def _means(self, values: Shaped[AnyArray, "3"]) -> Means:
        return Means(p=values[0], a=values[1], w=values[2], d=self._durations)

    def _read(self, formula: Formula, ceiling: float) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        moments = self._pairs.top
        with np.errstate(all="ignore"):  # A run without failures divides by p = 0.
            value = formula(self._means(moments.value))
            is_finite = xp.isfinite(value)
            # Errors are in units of the value, so that their squares stay within range.
            unit = stop_gradient(xp.where(is_finite & (value != 0), xp.abs(value), 1.0))
            delta = stop_gradient(self)._delta_method(formula, unit)

            # With no failure seen, the error is unknown, unless there can be none.
            _, sample_status = Mean(stop_gradient(moments)).read()
            error_is_known = is_finite & (self._impossible | (sample_status < Status.NO_HITS))
            error = xp.where(error_is_known, delta.error, np.inf)
            dof = xp.maximum(moments.count[0] - 1, 1.0)
            has_infinite_duration = ~xp.isfinite(sum(self._durations))
            centre = xp.where(has_infinite_duration, np.inf, value / unit)
            error_model = ErrorModel(
                log_scale=xp.log(unit),
                centre=centre,
                error=error,
                skew=delta.skew,
                dof=dof,
                step_down=delta.step,
                step_up=delta.step,
                ceiling=ceiling,
            )
        status = xp.where(self._impossible, when(~is_finite, Status.INFINITE), sample_status)
        return error_model, worst(self._code, status, when(has_infinite_duration, Status.INFINITE))

    def _delta_method(self, formula: Formula, unit: Float[AnyArray, "*value"]) -> _DeltaMethod:
        xp = namespace(self)
        moments = self._pairs.top

        # A complex step in each mean's own unit gives the gradient g in NumPy and JAX alike.
        mean_units = xp.where(moments.hits > 0, xp.exp(moments.log_scale), 0.0)
        points = moments.value + 1j * _COMPLEX_STEP * xp.diag(mean_units)
        partials = [xp.imag(formula(self._means(point))) / unit / _COMPLEX_STEP for point in points]
        g = xp.nan_to_num(xp.stack(partials, axis=-1), posinf=0.0, neginf=0.0)

        # The variance is Σ g_i ** 2 Var_i + 2 Σ g_i g_j Cov_ij, where j is the mean after i.
        covariances = self._pairs.cross / xp.maximum(moments.count * (moments.count - 1), 1.0)
        errors = g * moments.error
        variance = (errors**2 + 2 * g * g[..., NEXT_MEAN] * covariances).sum(-1)

        # Mixed third moments are not kept, so the skewness takes the means as independent.
        norm = xp.sqrt((errors**2).sum(-1, keepdims=True))
        skew = (moments.skew * (errors / xp.where(norm > 0, norm, 1.0)) ** 3).sum(-1)
        step = xp.abs(g * moments.mean).max(-1) / xp.maximum(moments.count[0], 1.0)
        return _DeltaMethod(xp.sqrt(xp.maximum(variance, 0.0)), skew, step)
