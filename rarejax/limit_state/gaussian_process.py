"""A Gaussian process on normal space, of fixed capacity so that it compiles once.

The kernel is Matérn 5/2 with a length for each input, plus a linear trend with a vague prior. The
lengths maximise the likelihood, with the variance profiled out (Sacks, Welch, Mitchell and Wynn,
1989).
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, float_type, fusion_barrier
from rarejax.core.staged import staged

_LENGTHS = math.log(0.3), math.log(300.0)
_TRAINING_STEPS = 20


class Process(eqx.Module):
    """A process conditioned on the first `count` columns of `u`, whose values are `g`."""

    u: Array
    g: Array
    count: Array
    log_lengths: Array
    whitener: Array
    """The inverse of the Cholesky factor of the kernel matrix."""
    coefficients: Array
    variance: Array

    @property
    def too_fine(self) -> Array:
        """Whether it was conditioned in float64, and its terms would now cancel to noise in
        float32.
        """
        return abs(self.whitener).max() > 2 / math.sqrt(_nugget())

    def mean(self, u: Array) -> Array:
        return self.coefficients @ self._towards(u)

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The mean and standard deviation at each column."""
        k = self._towards(u)
        explained = (jnp.matmul(self.whitener, k, precision="highest") ** 2).sum(0)
        left = jnp.maximum(2 + 0.1 * (u * u).sum(0) - explained, _nugget())
        return self.coefficients @ k, jnp.sqrt(self.variance * left)

    def _towards(self, u: Array) -> Array:
        live = jnp.arange(len(self.g)) < self.count
        return fusion_barrier(jnp.where(live[:, None], _kernel(self.log_lengths, self.u, u), 0.0))


def _nugget() -> float:
    return 1e-9 if float_type() == np.float64 else 1e-4


def _kernel(log_lengths: Array, a: Array, b: Array) -> Array:
    scale = jnp.exp(-log_lengths)[:, None, None]
    r = jnp.sqrt(5 * (((a[:, :, None] - b[:, None, :]) * scale) ** 2).sum(0) + 1e-20)
    return (1 + r + r * r / 3) * jnp.exp(-r) + 1 + 0.1 * jnp.matmul(a.T, b, precision="highest")


def _matrix(log_lengths: Array, u: Array, count: Array) -> Array:
    live = jnp.arange(u.shape[1]) < count
    identity = jnp.eye(u.shape[1])
    return jnp.where(
        live[:, None] & live, _kernel(log_lengths, u, u) + _nugget() * identity, identity
    )


@staged
def condition(u: Array, g: Array, count: Array, log_lengths: Array) -> Process:
    """The process through the first `count` points. The other entries of `g` must be 0."""
    factor = jnp.linalg.cholesky(_matrix(log_lengths, u, count))
    whitener = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(g)), lower=True)
    white = whitener @ g
    return Process(
        u, g, count, log_lengths, whitener, white @ whitener, white @ white / count + 1e-30
    )


def train(process: Process) -> Process:
    """The same data with better lengths, by resilient propagation, which needs only signs of
    slopes.
    """
    u = process.u
    g = process.g
    count = process.count

    def step(state: Any, _: None) -> tuple[Any, Process]:
        lengths, size, last = state
        p = condition(u, g, count, lengths)
        pull = jax.vjp(lambda lengths: _matrix(lengths, u, count), lengths)[1]
        surprise = (
            jnp.outer(p.coefficients, p.coefficients) / p.variance - p.whitener.T @ p.whitener
        )
        # A weak prior keeps the lengths alike, or a few points could write an input off.
        sign = jnp.nan_to_num(
            jnp.sign(0.5 * pull(surprise)[0] - (lengths - lengths.mean())), nan=-1.0
        )
        size = size * jnp.where(sign * last < 0, 0.5, 1.2)
        return (jnp.clip(lengths + size * sign, *_LENGTHS), size, sign), None  # type: ignore[return-value]

    start = process.log_lengths
    lengths = loops.scan(step, (start, 0 * start + 0.15, 0 * start), length=_TRAINING_STEPS)[0][0]
    return condition(u, g, count, lengths)
