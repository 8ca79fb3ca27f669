"""The interface of a probability law, and everything that follows from its log tails."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import Array, Key, float_type, namespace, stop_gradient
from rarejax.core.elementary import LOG_2, log
from rarejax.core.errors import ModelError
from rarejax.core.validation import as_float, require

Rule = tuple[Callable[[Array], Array], str]
POSITIVE: Rule = (lambda x: (x > 0) & (x < np.inf), "positive and finite")
FINITE: Rule = (lambda x: abs(x) < np.inf, "finite")
NUMBER: Rule = (lambda x: x == x, "a number")


class Distribution(eqx.Module):
    """A law on the real line. Parameters may be arrays, and every method broadcasts over them.

    A subclass gives its formulas for points strictly inside the support. This class deals with the
    rest, so that neither values nor gradients are NaN there.
    """

    if TYPE_CHECKING:

        @property
        def mean(self) -> Array: ...

        @property
        def std(self) -> Array: ...

    else:  # Each is a parameter of some laws and a property of others.
        mean: eqx.AbstractVar[Array]
        std: eqx.AbstractVar[Array]

    _rules: ClassVar[dict[str, Rule]] = {}
    _support_parameters: ClassVar[tuple[str, ...]] = ()

    def _set(self, **parameters: Any) -> None:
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
    def support(self) -> tuple[Array, Array]:
        """The least and greatest values."""

    @property
    def _typical(self) -> Array:
        """A point well inside the support, at which to evaluate the unused branch of a `where`."""
        return self.mean

    @abc.abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _logcdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _logsf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _ilogcdf(self, log_p: Array) -> Array: ...

    @abc.abstractmethod
    def _ilogsf(self, log_q: Array) -> Array: ...

    @classmethod
    def from_moments(cls, mean: Any, std: Any) -> Self:
        """The law of this kind that has the given mean and standard deviation."""
        mean = as_float("mean", mean)
        std = as_float("std", std)
        require(f"{cls.__name__}'s mean", mean, *FINITE)
        require(f"{cls.__name__}'s std (standard deviation)", std, *POSITIVE)
        return cls._from_moments(mean, std)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        raise ModelError(
            f"A mean and a standard deviation do not fix a {cls.__name__}. Give its parameters."
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the parameters."""
        return np.shape(jax.tree.leaves(self)[0])

    def valid(self) -> Array:
        """Whether every parameter is in its range, in JAX's present precision."""
        xp = namespace(self)
        with np.errstate(over="ignore"):
            values = {name: xp.asarray(getattr(self, name), float_type()) for name in self._rules}
        return xp.all(
            xp.stack([xp.all(holds(values[name])) for name, (holds, _) in self._rules.items()])
        )

    def _inside(
        self, formula: Callable[[Array], Array], x: Any, below: float, above: float
    ) -> Array:
        x = jnp.asarray(x).astype(float)
        low, high = self.support
        outside = (x <= low) | (x >= high)
        result = formula(jnp.where(outside, stop_gradient(self._typical), x))
        return jnp.where(outside, jnp.where(x >= high, above, below), result)

    def _between(
        self, formula: Callable[[Array], Array], log_p: Any, none: Array, whole: Array
    ) -> Array:
        log_p = jnp.asarray(log_p).astype(float)
        ends = (log_p == -np.inf) | (log_p >= 0)
        result = formula(jnp.where(ends, -1.0, log_p))
        return jnp.where(
            ends, jnp.where(log_p < 0, none, jnp.where(log_p == 0, whole, np.nan)), result
        )

    def logpdf(self, x: Any) -> Array:
        """The log density, which at a finite end of the support is its limit."""
        x = jnp.asarray(x).astype(float)
        low, high = self.support
        outside = (x < low) | (x > high) | jnp.isinf(x)
        return jnp.where(
            outside, -np.inf, self._logpdf(jnp.where(outside, stop_gradient(self._typical), x))
        )

    def logcdf(self, x: Any) -> Array:
        """`log P(X <= x)`."""
        return self._inside(self._logcdf, x, -np.inf, 0.0)

    def logsf(self, x: Any) -> Array:
        """`log P(X > x)`."""
        return self._inside(self._logsf, x, 0.0, -np.inf)

    def ilogcdf(self, log_p: Any) -> Array:
        """The inverse of `logcdf`."""
        return self._between(self._ilogcdf, log_p, *self.support)

    def ilogsf(self, log_q: Any) -> Array:
        """The inverse of `logsf`."""
        return self._between(self._ilogsf, log_q, *self.support[::-1])

    def pdf(self, x: Any) -> Array:
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: Any) -> Array:
        return jnp.exp(self.logcdf(x))

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def ppf(self, p: Any) -> Array:
        """The inverse of `cdf`."""
        return self.ilogcdf(_log_probability(p))

    def isf(self, q: Any) -> Array:
        """The inverse of `sf`."""
        return self.ilogsf(_log_probability(q))

    def from_normal(self, u: Any) -> Array:
        """The point with the same tail probabilities as the standard normal `u`."""
        u = jnp.asarray(u).astype(float)
        log_tail = normal.logcdf(jnp.where(u > 0, -u, u))
        return self._from_tail(log_tail, u > 0)

    def _from_tail(self, log_tail: Array, upper: Array) -> Array:
        return jnp.where(upper, self.ilogsf(log_tail), self.ilogcdf(log_tail))

    def to_normal(self, x: Any) -> Array:
        """The inverse of `from_normal`."""
        log_p = self.logcdf(x)
        log_q = self.logsf(x)
        lower = log_p < -LOG_2
        return jnp.where(lower, 1.0, -1.0) * normal.ilogcdf(jnp.where(lower, log_p, log_q))

    def sample(self, key: Key, shape: tuple[int, ...] | None = None) -> Array:
        """Draws that are differentiable in the parameters, which must broadcast to `shape`."""
        return self._sample(key, self.batch_shape if shape is None else tuple(shape))

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        return self._ilogsf(-random.exponential(key, shape))


def support_leaves(law: Distribution) -> list[Array]:
    """The parameters that move the support, whose derivatives a score function misses."""
    inner = getattr(law, "law", None)
    return [getattr(law, name) for name in law._support_parameters] + (
        support_leaves(inner) if inner else []
    )


def broadcast(law: Distribution, shape: tuple[int, ...]) -> Distribution:
    """`law` with every parameter broadcast to `shape`."""
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape).copy(), law)


def by_kind(laws: Sequence[Distribution]) -> list[tuple[Distribution, np.ndarray]]:
    """For each kind among scalar `laws`, one law with array parameters and the positions that it
    stands for.
    """
    kinds: dict[Any, list[int]] = {}
    for position, law in enumerate(laws):
        kinds.setdefault(jax.tree.structure(law), []).append(position)
    return [
        (
            jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *(laws[i] for i in at)),
            np.array(at),
        )
        for at in kinds.values()
    ]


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


def _log_probability(p: Any) -> Array:
    if namespace(p) is np:  # On the host, so that 1e-50 keeps its digits on the way to float32.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.asarray(p, np.float64))
    return log(p.astype(float))


def times_log(power: Array, x: Array) -> Array:
    """`power * log(x)`, which is 0 when both are."""
    return power * log(jnp.where((power == 0) & (x == 0), 1.0, x))
