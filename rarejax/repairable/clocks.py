"""The cumulative hazard H of a law and its inverse, by which a unit's residual time is drawn given
its age.

The residual time at age `a` is `inverse(H(a) + E) - a` for an exponential E, with no rejection.
Gamma and lognormal laws have no elementary H, so theirs is a cubic spline of log H against log
time, whose relative error is about 1e-8.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from rarejax.core import loops
from rarejax.core.arrays import Array, fusion_barrier, look_up, stop_gradient
from rarejax.core.elementary import log
from rarejax.dist import Constant, Distribution, Gamma, LogNormal

_KNOTS = 1024
_CERTAIN = (
    1e30  # The hazard at the end of a bounded support, kept finite so that it can be subtracted.
)


class Clock(eqx.Module):
    """Times have one row for each unit. `law` has a column of parameters to match."""

    law: Distribution

    @abc.abstractmethod
    def hazard(self, age: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, hazard: Array) -> Array: ...


class _Direct(Clock):
    def hazard(self, age: Array) -> Array:
        return jnp.minimum(-self.law.logsf(age), _CERTAIN)

    def inverse(self, hazard: Array) -> Array:
        return self.law.ilogsf(-hazard)


class _Fixed(Clock):
    def hazard(self, age: Array) -> Array:
        return jnp.zeros_like(age)

    def inverse(self, hazard: Array) -> Array:
        return jnp.zeros_like(hazard) + self.law.mean


class _Spline(eqx.Module):
    """Hermite cubics on equally spaced knots, one set in each row, continued as straight lines."""

    low: Array
    density: Array
    """Knots to a unit of x. The slopes are in units of one knot."""
    values: Array
    slopes: Array

    def __call__(self, x: Array, rows: np.ndarray) -> Array:
        position = fusion_barrier((x - self.low[rows]) * self.density[rows])
        inside = jnp.clip(position, 0, _KNOTS - 1)
        cell = jnp.minimum(inside.astype(jnp.int32), _KNOTS - 2)
        t = inside - cell
        at = fusion_barrier(cell + (rows * _KNOTS).astype(np.int32)[:, None])
        y0, y1, m0, m1 = fusion_barrier(
            [
                look_up(jnp.ravel(table), at + i)
                for table in (self.values, self.slopes)
                for i in (0, 1)
            ]
        )
        rise = y1 - y0
        cubic = y0 + t * (m0 + t * (3 * rise - 2 * m0 - m1 + t * (m0 + m1 - 2 * rise)))
        return cubic + (position - inside) * jnp.where(position < 0, m0, m1)


class _Tabulated(Clock):
    forward: _Spline
    backward: _Spline
    members: tuple[int, ...] = eqx.field(static=True)

    def hazard(self, age: Array) -> Array:
        log_hazard = self.forward(log(jnp.where(age > 0, age, 1.0)), np.array(self.members))
        return jnp.where(age > 0, jnp.exp(jnp.minimum(log_hazard, 60.0)), 0.0)

    def inverse(self, hazard: Array) -> Array:
        return jnp.exp(self.backward(log(hazard), np.array(self.members)))


def _log_range(law: Gamma | LogNormal) -> tuple[Array, Array]:
    """Log times beyond which either tail is below exp(-40) and exp(-400)."""
    if isinstance(law, LogNormal):
        return law.mu - 9 * law.sigma, law.mu + 28 * law.sigma
    a = law.shape
    shift = log(law.scale)
    low = jnp.maximum((gammaln(a + 1) - 40) / a, log(jnp.maximum(a - 9 * jnp.sqrt(a), 0.0)))
    high = log(a + jnp.sqrt(800 * a) + 400)
    return jnp.maximum(low + shift, np.log(jnp.finfo(shift.dtype).tiny) / 2), high + shift


def _splines(law: Gamma | LogNormal) -> tuple[_Spline, _Spline]:
    knots = np.arange(_KNOTS)
    rows = np.arange(law.batch_shape[0])
    low, high = stop_gradient(_log_range(law))
    step = (high - low) / (_KNOTS - 1)
    x = low + step * knots
    hazard = -law.logsf(jnp.exp(x))
    y = log(hazard)
    forward = _Spline(low, 1 / step, y, step * jnp.exp(x + law.logpdf(jnp.exp(x)) + hazard - y))

    fixed, y = stop_gradient((forward, y))
    rise = (y[:, -1:] - y[:, :1]) / (_KNOTS - 1)
    wanted = y[:, :1] + rise * knots

    def newton(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope = jax.jvp(lambda x: fixed(x, rows), guess[:1], (jnp.ones_like(x),))
        return jnp.clip(guess[0] + (wanted - value) / slope, *ends), rise / slope

    # The ends are nudged inwards, where the spline's derivative is not that of a clip.
    ends = low + step / 1024, high - step / 1024
    start = jnp.clip(jax.vmap(jnp.interp)(wanted, y, x), *ends)
    return forward, _Spline(y[:, :1], 1 / rise, *loops.fori_loop(0, 3, newton, (start, start)))


def clock(law: Distribution, members: np.ndarray) -> Clock:
    """The clock of units whose parameters are the elements `members` of those of `law`."""
    column = jax.tree.map(lambda x: jnp.asarray(x)[:, None], law)
    by_unit = jax.tree.map(lambda x: x[members], column)
    if isinstance(column, Gamma | LogNormal):
        return _Tabulated(by_unit, *_splines(column), tuple(members.tolist()))
    return _Fixed(by_unit) if isinstance(law, Constant) else _Direct(by_unit)


def equilibrium_age(clock: Clock, u: Array) -> Array:
    """The age at a random moment of a long renewal process: a uniform share of a length-biased
    time.
    """
    log_hazard = np.linspace(-16, 4.5, 2 * _KNOTS + 1)
    hazard = np.exp(log_hazard)
    times = clock.inverse(jnp.broadcast_to(hazard[1::2], (len(u[0]), _KNOTS)))
    mass = jnp.cumsum(times * (hazard * np.exp(-hazard))[1::2], axis=1)
    mass = jnp.concatenate([jnp.zeros_like(mass[:, :1]), mass / mass[:, -1:]], axis=1)
    return u[1] * clock.inverse(
        jnp.exp(jax.vmap(jnp.interp, (0, 0, None))(u[0], mass, log_hazard[::2]))
    )
