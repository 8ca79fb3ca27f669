"""The interface of a probability law, and everything that follows from its log tails."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import float_type, namespace, stop_gradient
from rarejax.core.elementary import LOG_2, Real, log
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Bool, Int, Key, Numbers
from rarejax.core.validation import as_float, require

Support = tuple[Real, Real]
"""The least and greatest values of a law."""
Upper = Bool[AnyArray, "*shape"]
"""Whether a tail probability is that above a point, and not that below it."""


class Rule(NamedTuple):
    """The range of a parameter."""

    holds: Callable[[Real], Bool[AnyArray, "*shape"]]
    description: str


POSITIVE = Rule(lambda x: (x > 0) & (x < np.inf), "positive and finite")
FINITE = Rule(lambda x: abs(x) < np.inf, "finite")
NUMBER = Rule(lambda x: x == x, "a number")


def as_real(x: Numbers) -> Real:
    """A JAX array in the present precision."""
    return jnp.asarray(x).astype(float)


class Distribution(eqx.Module):
    """A probability law on the real line. It is the base of every law in `rarejax.dist`.

    A law is an Equinox module, and is differentiable in its parameters. They may be arrays, and
    every method broadcasts over them. All its functions are computed from the logarithms of the
    tails, so they keep their digits at 1e-300 on either side. Besides its methods, a law has the
    attributes `mean`, `std`, `support` and `batch_shape`.

    Examples:
        >>> import rarejax as rj
        >>> law = rj.dist.Normal(mean=0.0, std=1.0)
        >>> print(f"{law.isf(1e-20):.3f}")
        9.262
        >>> print(f"{law.logsf(100.0):.1f}")
        -5005.5
    """

    # A subclass gives its formulas for points strictly inside the support. This class deals with
    # the rest, so that neither values nor gradients are NaN there.

    if TYPE_CHECKING:

        @property
        def mean(self) -> Real: ...

        @property
        def std(self) -> Real: ...

    else:  # Each is a parameter of some laws and a property of others.
        mean: eqx.AbstractVar[Real]
        std: eqx.AbstractVar[Real]

    _rules: ClassVar[dict[str, Rule]] = {}
    _support_parameters: ClassVar[tuple[str, ...]] = ()

    def _set(self, **parameters: Numbers) -> None:
        """Check and store the parameters, broadcast to one shape."""
        law = type(self).__name__
        arrays = {name: as_float(f"{law}'s {name}", value) for name, value in parameters.items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ModelError(
                f"The shapes of {law}'s parameters do not broadcast: {shapes}."
            ) from None
        for name, array in arrays.items():
            require(f"{law}'s {name}", array, *self._rules[name])
            object.__setattr__(self, name, namespace(array).broadcast_to(array, shape).copy())

    @property
    @abc.abstractmethod
    def support(self) -> Support:
        """The least and greatest values."""

    @property
    def _typical(self) -> Real:
        """A point well inside the support, at which to evaluate the unused branch of a `where`."""
        return self.mean

    @abc.abstractmethod
    def _logpdf(self, x: Real) -> Real: ...

    @abc.abstractmethod
    def _logcdf(self, x: Real) -> Real: ...

    @abc.abstractmethod
    def _logsf(self, x: Real) -> Real: ...

    @abc.abstractmethod
    def _ilogcdf(self, log_p: Real) -> Real: ...

    @abc.abstractmethod
    def _ilogsf(self, log_q: Real) -> Real: ...

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Self:
        """The law of this kind that has the given mean and standard deviation."""
        means = as_float("mean", mean)
        stds = as_float("std", std)
        require(f"{cls.__name__}'s mean", means, *FINITE)
        require(f"{cls.__name__}'s std (standard deviation)", stds, *POSITIVE)
        return cls._from_moments(means, stds)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        raise ModelError(
            f"A mean and a standard deviation do not fix a {cls.__name__}. Give its parameters."
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the parameters."""
        return np.shape(jax.tree.leaves(self)[0])

    def valid(self) -> Bool[AnyArray, ""]:
        """Whether every parameter is in its range, in JAX's present precision."""
        xp = namespace(self)
        with np.errstate(over="ignore"):
            values = {name: xp.asarray(getattr(self, name), float_type()) for name in self._rules}
        checks = [xp.all(rule.holds(values[name])) for name, rule in self._rules.items()]
        return xp.all(xp.stack(checks))

    def _inside(
        self, formula: Callable[[Real], Real], x: Numbers, below: float, above: float
    ) -> Real:
        """`formula(x)` inside the support, and the constants `below` and `above` beyond it."""
        points = as_real(x)
        low, high = self.support
        outside = (points <= low) | (points >= high)
        # A NaN in the unused branch of a `where` would still reach the gradient.
        result = formula(jnp.where(outside, stop_gradient(self._typical), points))
        return jnp.where(outside, jnp.where(points >= high, above, below), result)

    def _between(
        self, formula: Callable[[Real], Real], log_p: Numbers, at_zero: Real, at_one: Real
    ) -> Real:
        """`formula(log_p)` for probabilities strictly between 0 and 1. Above 1 it is NaN."""
        logs = as_real(log_p)
        at_end = (logs == -np.inf) | (logs >= 0)
        result = formula(jnp.where(at_end, -1.0, logs))
        end = jnp.where(logs < 0, at_zero, jnp.where(logs == 0, at_one, np.nan))
        return jnp.where(at_end, end, result)

    def logpdf(self, x: Numbers) -> Real:
        """The log density, which at a finite end of the support is its limit."""
        points = as_real(x)
        low, high = self.support
        outside = (points < low) | (points > high) | jnp.isinf(points)
        result = self._logpdf(jnp.where(outside, stop_gradient(self._typical), points))
        return jnp.where(outside, -np.inf, result)

    def logcdf(self, x: Numbers) -> Real:
        """`log P(X <= x)`."""
        return self._inside(self._logcdf, x, -np.inf, 0.0)

    def logsf(self, x: Numbers) -> Real:
        """`log P(X > x)`."""
        return self._inside(self._logsf, x, 0.0, -np.inf)

    def ilogcdf(self, log_p: Numbers) -> Real:
        """The inverse of `logcdf`."""
        return self._between(self._ilogcdf, log_p, *self.support)

    def ilogsf(self, log_q: Numbers) -> Real:
        """The inverse of `logsf`."""
        return self._between(self._ilogsf, log_q, *self.support[::-1])

    def pdf(self, x: Numbers) -> Real:
        """The density."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: Numbers) -> Real:
        """The distribution function, `P(X <= x)`."""
        return jnp.exp(self.logcdf(x))

    def sf(self, x: Numbers) -> Real:
        """The survival function, `P(X > x)`."""
        return jnp.exp(self.logsf(x))

    def ppf(self, p: Numbers) -> Real:
        """The inverse of `cdf`."""
        return self.ilogcdf(_log_probability(p))

    def isf(self, q: Numbers) -> Real:
        """The inverse of `sf`."""
        return self.ilogsf(_log_probability(q))

    def from_normal(self, u: Numbers) -> Real:
        """The point with the same tail probabilities as the standard normal `u`."""
        return self._from_tail(*smaller_normal_tail(u))

    def _from_tail(self, log_tail: Real, upper: Upper) -> Real:
        """The point that has this probability above it if `upper`, and otherwise below it."""
        return jnp.where(upper, self.ilogsf(log_tail), self.ilogcdf(log_tail))

    def to_normal(self, x: Numbers) -> Real:
        """The inverse of `from_normal`."""
        log_p = self.logcdf(x)
        log_q = self.logsf(x)
        lower = log_p < -LOG_2
        return jnp.where(lower, 1.0, -1.0) * normal.ilogcdf(jnp.where(lower, log_p, log_q))

    def sample(self, key: Key, shape: tuple[int, ...] | None = None) -> Real:
        """Draws that are differentiable in the parameters, which must broadcast to `shape`."""
        return self._sample(key, self.batch_shape if shape is None else tuple(shape))

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return self._ilogsf(-random.exponential(key, shape))


def smaller_normal_tail(u: Numbers) -> tuple[Real, Upper]:
    """The log of the smaller tail of a standard normal variable at `u`, and which one it is."""
    points = as_real(u)
    upper = points > 0
    return normal.logcdf(jnp.where(upper, -points, points)), upper


def typical_value(law: Distribution) -> Real:
    """A point well inside the support, which is finite even if the mean is not."""
    return law._typical


def support_leaves(law: Distribution) -> list[Real]:
    """The parameters that move the support, whose derivatives a score function misses."""
    own = [getattr(law, name) for name in law._support_parameters]
    inner = getattr(law, "law", None)
    return own + support_leaves(inner) if inner else own


def broadcast(law: Distribution, shape: tuple[int, ...]) -> Distribution:
    """`law` with every parameter broadcast to `shape`."""
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape).copy(), law)


def by_kind(
    laws: Sequence[Distribution],
) -> list[tuple[Distribution, Int[np.ndarray, " members"]]]:
    """For each kind among scalar `laws`, one law with array parameters, and their positions.

    Compile time then follows the number of kinds, and not the number of laws.
    """
    kinds: dict[Any, list[int]] = {}
    for position, law in enumerate(laws):
        kinds.setdefault(jax.tree.structure(law), []).append(position)

    def stacked(positions: list[int]) -> Distribution:
        members = [laws[position] for position in positions]
        return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *members)

    return [(stacked(positions), np.array(positions)) for positions in kinds.values()]


def as_distribution(name: str, value: Any) -> Distribution:
    """`value` if it is a law, or the law of a frozen `scipy.stats` distribution."""
    if isinstance(value, Distribution):
        return value
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        from rarejax.dist.scipy_laws import from_scipy

        return from_scipy(value)
    raise ModelError(
        f"{name} must be a law from rarejax.dist, such as Exponential(1e-3), not {value!r}."
    )


def _log_probability(p: Numbers) -> Real:
    if namespace(p) is np:  # On the host, so that 1e-50 keeps its digits on the way to float32.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.asarray(p, np.float64))
    return log(as_real(p))


def times_log(power: Real, x: Real) -> Real:
    """`power * log(x)`, which is 0 when both are."""
    return power * log(jnp.where((power == 0) & (x == 0), 1.0, x))
