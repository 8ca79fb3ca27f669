"""The cumulative hazard H of a law and its inverse, by which a residual time is drawn given an age.

For a standard exponential E, the residual time at the age a is

    H^-1(H(a) + E) - a,

with no rejection. Gamma and lognormal laws have no elementary H, so theirs is a cubic spline of
log H against log time, whose relative error is about 1e-8.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier, look_up, stop_gradient
from rarejax.core.elementary import log
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.dist import Constant, Distribution, Gamma, LogNormal

# Tuned: the error of a spline falls with the fourth power of the number of knots, and the time to
# build it grows. Checked by test_splines_follow_their_laws, to a relative error of 1e-6.
_KNOTS = 1024
_NEWTON_STEPS = 3
# Derived: the hazard at the end of a bounded support is infinite, and must be kept finite to be
# subtracted. Both caps fit in float32, and mean a survival probability of 0 in any float type.
_LARGEST_HAZARD = 1e30
_LARGEST_LOG_HAZARD = 60.0
# Derived: a spline reaches from a lower tail of exp(-40), which no uniform draw resolves, to an
# upper tail of exp(-400). A normal law has those tails about 9 and 28 deviations from its mean.
_LOWER_LOG_TAIL = 40
_UPPER_LOG_TAIL = 400
_LOWER_DEVIATIONS = 9
_UPPER_DEVIATIONS = 28
# Derived: the range of log H for `equilibrium_age`. It leaves out a probability of exp(-16), or
# 1e-7, of the shortest times, and exp(-90) of the longest.
_EQUILIBRIUM_LOG_HAZARDS = (-16, 4.5)


class CumulativeHazard(eqx.Module):
    """H and its inverse for some units. `law` has a column of parameters, with a row for each."""

    law: Distribution

    @abc.abstractmethod
    def at(self, age: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        """H(age)."""

    @abc.abstractmethod
    def inverse(self, hazard: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        """The age at which H reaches `hazard`."""


class _ClosedForm(CumulativeHazard):
    def at(self, age: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        return jnp.minimum(-self.law.logsf(age), _LARGEST_HAZARD)

    def inverse(self, hazard: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        return self.law.ilogsf(-hazard)


class _Deterministic(CumulativeHazard):
    """H is 0 up to the constant time, at which it passes every value."""

    def at(self, age: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        return jnp.zeros_like(age)

    def inverse(self, hazard: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        return jnp.zeros_like(hazard) + self.law.mean


class _Splines(eqx.Module):
    """Hermite cubics on equally spaced knots, one for each law, continued as straight lines.

    Attributes:
        first_knot: The x of the first knot.
        knots_per_unit: The reciprocal of the spacing.
        values: The value at each knot.
        derivatives: The derivative there, times the spacing.
    """

    first_knot: Float[Array, "laws 1"]
    knots_per_unit: Float[Array, "laws 1"]
    values: Float[Array, "laws knots"]
    derivatives: Float[Array, "laws knots"]

    def __call__(
        self, x: Float[Array, "units lanes"], laws: Int[np.ndarray, " units"]
    ) -> Float[Array, "units lanes"]:
        position = fusion_barrier((x - self.first_knot[laws]) * self.knots_per_unit[laws])
        inside = jnp.clip(position, 0, _KNOTS - 1)
        interval = jnp.minimum(inside.astype(jnp.int32), _KNOTS - 2)
        t = inside - interval

        left = fusion_barrier(interval + (laws * _KNOTS).astype(np.int32)[:, None])
        at_both_ends = [
            look_up(jnp.ravel(table), left + offset)
            for table in (self.values, self.derivatives)
            for offset in (0, 1)
        ]
        y0, y1, m0, m1 = fusion_barrier(at_both_ends)
        rise = y1 - y0
        cubic = y0 + t * (m0 + t * (3 * rise - 2 * m0 - m1 + t * (m0 + m1 - 2 * rise)))
        return cubic + (position - inside) * jnp.where(position < 0, m0, m1)


class _Tabulated(CumulativeHazard):
    """`forward` takes log time to log H, and `backward` undoes it. Unit i uses spline `laws[i]`."""

    forward: _Splines
    backward: _Splines
    laws: tuple[int, ...] = eqx.field(static=True)

    def at(self, age: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        log_hazard = self.forward(log(jnp.where(age > 0, age, 1.0)), np.array(self.laws))
        return jnp.where(age > 0, jnp.exp(jnp.minimum(log_hazard, _LARGEST_LOG_HAZARD)), 0.0)

    def inverse(self, hazard: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        return jnp.exp(self.backward(log(hazard), np.array(self.laws)))


def cumulative_hazard(law: Distribution, elements: Int[np.ndarray, " units"]) -> CumulativeHazard:
    """The H of units whose parameters are these `elements` of the parameter arrays of `law`."""
    by_element = jax.tree.map(lambda leaf: jnp.asarray(leaf)[:, None], law)
    by_unit = jax.tree.map(lambda leaf: leaf[elements], by_element)
    if isinstance(by_element, Gamma | LogNormal):
        forward, backward = _tabulate(by_element)
        return _Tabulated(by_unit, forward, backward, tuple(elements.tolist()))
    return _Deterministic(by_unit) if isinstance(law, Constant) else _ClosedForm(by_unit)


def _log_time_range(
    law: Gamma | LogNormal,
) -> tuple[Float[Array, "laws 1"], Float[Array, "laws 1"]]:
    """The log times between which a law is tabulated."""
    if isinstance(law, LogNormal):
        return law.mu - _LOWER_DEVIATIONS * law.sigma, law.mu + _UPPER_DEVIATIONS * law.sigma
    a = law.shape
    log_scale = log(law.scale)
    # The lower tail of a gamma law is below x^a / Gamma(a + 1), and also below a normal one.
    by_power_law = (gammaln(a + 1) - _LOWER_LOG_TAIL) / a
    by_normal_law = log(jnp.maximum(a - _LOWER_DEVIATIONS * jnp.sqrt(a), 0.0))
    low = jnp.maximum(by_power_law, by_normal_law)
    # Its upper tail beyond a + sqrt(2 a s) + s is below exp(-s).
    high = log(a + jnp.sqrt(2 * _UPPER_LOG_TAIL * a) + _UPPER_LOG_TAIL)
    lowest_representable = np.log(jnp.finfo(log_scale.dtype).tiny) / 2
    return jnp.maximum(low + log_scale, lowest_representable), high + log_scale


class _InverseKnots(NamedTuple):
    values: Float[Array, "laws knots"]
    derivatives: Float[Array, "laws knots"]


def _tabulate(law: Gamma | LogNormal) -> tuple[_Splines, _Splines]:
    """The splines of y = log H against x = log time, and of x against y."""
    knots = np.arange(_KNOTS)
    laws = np.arange(law.batch_shape[0])
    low, high = stop_gradient(_log_time_range(law))
    x_spacing = (high - low) / (_KNOTS - 1)
    x = low + x_spacing * knots
    hazard = -law.logsf(jnp.exp(x))
    y = log(hazard)
    # dy/dx = t h(t) / H(t), where the hazard rate h is the density times exp(H).
    dy_dx = jnp.exp(x + law.logpdf(jnp.exp(x)) + hazard - y)
    forward = _Splines(low, 1 / x_spacing, y, x_spacing * dy_dx)

    # The inverse only draws times. Gradients come from scores, so it needs no derivative.
    fixed_forward, y = stop_gradient((forward, y))
    y_spacing = (y[:, -1:] - y[:, :1]) / (_KNOTS - 1)
    y_knots = y[:, :1] + y_spacing * knots
    # The ends are nudged inwards, where the spline's derivative is not that of a clip.
    inner_low = low + x_spacing / 1024
    inner_high = high - x_spacing / 1024

    def newton_step(_: int, guess: _InverseKnots) -> _InverseKnots:
        value, derivative = jax.jvp(
            lambda x: fixed_forward(x, laws), (guess.values,), (jnp.ones_like(x),)
        )
        improved = jnp.clip(guess.values + (y_knots - value) / derivative, inner_low, inner_high)
        return _InverseKnots(improved, y_spacing / derivative)

    start = jnp.clip(jax.vmap(jnp.interp)(y_knots, y, x), inner_low, inner_high)
    solved = loops.fori_loop(0, _NEWTON_STEPS, newton_step, _InverseKnots(start, start))
    return forward, _Splines(y[:, :1], 1 / y_spacing, solved.values, solved.derivatives)


def equilibrium_age(
    H: CumulativeHazard, u: Float[AnyArray, "2 units lanes"]
) -> Float[Array, "units lanes"]:
    """The age of a unit at a random moment of a long renewal process.

    The life that spans such a moment is length-biased, and the age is a uniform fraction of it.
    """
    # The even points of this grid are the edges of cells, and the odd points their middles.
    log_hazard = np.linspace(*_EQUILIBRIUM_LOG_HAZARDS, 2 * _KNOTS + 1)
    hazard = np.exp(log_hazard)
    lives = H.inverse(jnp.broadcast_to(hazard[1::2], (len(u[0]), _KNOTS)))
    # H of a life is standard exponential, so its log has the density H exp(-H).
    density = (hazard * np.exp(-hazard))[1::2]
    mass = jnp.cumsum(lives * density, axis=1)
    cdf = jnp.concatenate([jnp.zeros_like(mass[:, :1]), mass / mass[:, -1:]], axis=1)
    drawn_log_hazard = jax.vmap(jnp.interp, (0, 0, None))(u[0], cdf, log_hazard[::2])
    return u[1] * H.inverse(jnp.exp(drawn_log_hazard))
