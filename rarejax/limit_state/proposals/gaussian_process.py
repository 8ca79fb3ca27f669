"""A Gaussian process on standard normal space, with a fixed capacity so that it compiles once.

The covariance is sigma^2 k(a, b), where k is the Matérn 5/2 kernel with a length l_i for each
input, plus a linear trend with a vague prior:

    k(a, b) = (1 + r + r^2 / 3) exp(-r) + 1 + 0.1 a.b,    r^2 = 5 sum_i (a_i - b_i)^2 / l_i^2.

Given values g at points whose kernel matrix is K, the process at u has

    mean = k(u)' K^-1 g,    variance = sigma^2 (k(u, u) - k(u)' K^-1 k(u)).

The lengths maximise the likelihood, with sigma^2 = g' K^-1 g / N profiled out (Sacks, Welch,
Mitchell and Wynn, 1989).

The constants marked "Tuned" are checked on the `kriging` cells of tests/problems/limit_state.py,
and in the kriging table of `bench.limit_state`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import float_type, fusion_barrier
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Array, Float
from rarejax.limit_state.shapes import Count, Flag, PerPoint, Points, Scalar

# Tuned: the prior variance of the trend's coefficients. More lets the trend take over sooner.
_TREND_VARIANCE = 0.1
# Tuned: in standard deviations. Shorter lengths fit noise, and longer ones ruin K's conditioning.
_MIN_LOG_LENGTH = math.log(0.3)
_MAX_LOG_LENGTH = math.log(300.0)
# Tuned: training starts again from its last result in every round, so a few steps are enough.
_TRAINING_STEPS = 20
_FIRST_STEP_SIZE = 0.15
# Cited: the factors of resilient propagation (Riedmiller and Braun, 1993).
_STEP_GROWTH = 1.2
_STEP_SHRINKAGE = 0.5


class GaussianProcess(eqx.Module):
    """A Gaussian process for the margin, conditioned on the calls that have been made.

    Attributes:
        u: The points of the calls in standard normal space, in columns, and then padding.
        g: The margin at each, and then zeros.
        count: The number of calls.
        log_lengths: The log of the kernel's length for each input.
        whitener: The inverse of the Cholesky factor of the kernel matrix K.
        coefficients: The solution of `K c = g`.
        variance: The fitted scale of the covariance, sigma^2.
    """

    u: Float[AnyArray, "inputs capacity"]
    g: Float[AnyArray, " capacity"]
    count: Count
    log_lengths: Float[AnyArray, " inputs"]
    whitener: Float[AnyArray, "capacity capacity"]
    coefficients: Float[AnyArray, " capacity"]
    variance: Scalar

    @property
    def too_fine(self) -> Flag:
        """Whether it was conditioned in float64, and would cancel to noise in float32."""
        # With the present precision's nugget, no entry could exceed 1 / sqrt(nugget).
        return abs(self.whitener).max() > 2 / math.sqrt(_nugget())

    def mean(self, u: Points) -> PerPoint:
        """Return the predicted margin at each column of `u`."""
        return self.coefficients @ self._kernel_to(u)

    def predict(self, u: Points) -> tuple[PerPoint, PerPoint]:
        """Return the mean and the standard deviation of the margin at each column of `u`."""
        k = self._kernel_to(u)
        explained = (jnp.matmul(self.whitener, k, precision="highest") ** 2).sum(0)
        prior = 2 + _TREND_VARIANCE * (u * u).sum(0)
        unexplained = jnp.maximum(prior - explained, _nugget())
        return self.coefficients @ k, jnp.sqrt(self.variance * unexplained)

    def _kernel_to(self, u: Points) -> Float[Array, "capacity points"]:
        """Return k(u) for each column, with zeros in the rows of the padding."""
        mask = jnp.arange(len(self.g)) < self.count
        return fusion_barrier(jnp.where(mask[:, None], _kernel(self.log_lengths, self.u, u), 0.0))


@staged
def condition(
    u: Float[AnyArray, "inputs capacity"],
    g: Float[AnyArray, " capacity"],
    count: Count,
    log_lengths: Float[AnyArray, " inputs"],
) -> GaussianProcess:
    """Return the process through the first `count` points. The other entries of `g` must be 0."""
    cholesky = jnp.linalg.cholesky(_kernel_matrix(log_lengths, u, count))
    whitener = jax.scipy.linalg.solve_triangular(cholesky, jnp.eye(len(g)), lower=True)
    whitened = whitener @ g
    coefficients = whitened @ whitener
    variance = whitened @ whitened / count + 1e-30
    return GaussianProcess(u, g, count, log_lengths, whitener, coefficients, variance)


class _Training(NamedTuple):
    """The log lengths, with the size and the direction of the last step in each."""

    log_lengths: Float[Array, " inputs"]
    step_size: Float[Array, " inputs"]
    sign: Float[Array, " inputs"]


def train(process: GaussianProcess) -> GaussianProcess:
    """Return the process with better lengths, found by resilient propagation.

    That method uses only the signs of the gradient, which stay reliable when K is nearly singular.
    """

    def step(state: _Training, _: None) -> tuple[_Training, None]:
        gradient = _log_posterior_gradient(process, state.log_lengths)
        # If the factorisation has failed, shorter lengths will mend it.
        sign = jnp.nan_to_num(jnp.sign(gradient), nan=-1.0)
        overshot = sign * state.sign < 0
        step_size = state.step_size * jnp.where(overshot, _STEP_SHRINKAGE, _STEP_GROWTH)
        moved = jnp.clip(state.log_lengths + step_size * sign, _MIN_LOG_LENGTH, _MAX_LOG_LENGTH)
        return _Training(moved, step_size, sign), None

    start = process.log_lengths
    first = _Training(start, step_size=0 * start + _FIRST_STEP_SIZE, sign=0 * start)
    last, _ = loops.scan(step, first, length=_TRAINING_STEPS)
    return condition(process.u, process.g, process.count, last.log_lengths)


def _log_posterior_gradient(
    data: GaussianProcess, log_lengths: Float[Array, " inputs"]
) -> Float[Array, " inputs"]:
    """Return the gradient, in the log lengths, of the profiled log likelihood and the log prior."""
    fitted = condition(data.u, data.g, data.count, log_lengths)
    _, pull_back = jax.vjp(lambda logs: _kernel_matrix(logs, data.u, data.count), log_lengths)
    # The derivative of the log likelihood in K is (c c' / sigma^2 - K^-1) / 2.
    data_term = jnp.outer(fitted.coefficients, fitted.coefficients) / fitted.variance
    (twice_gradient,) = pull_back(data_term - fitted.whitener.T @ fitted.whitener)
    # A weak prior keeps the lengths alike. Without it a few points could write an input off.
    return 0.5 * twice_gradient - (log_lengths - log_lengths.mean())


def _nugget() -> float:
    """Return what is added to the diagonal of K."""
    # Tuned: the least that lets K be factorised when calls crowd together on the boundary.
    return 1e-9 if float_type() == np.float64 else 1e-4


def _kernel(
    log_lengths: Float[AnyArray, " inputs"],
    a: Float[AnyArray, "inputs rows"],
    b: Float[AnyArray, "inputs columns"],
) -> Float[Array, "rows columns"]:
    inverse_lengths = jnp.exp(-log_lengths)[:, None, None]
    differences = (a[:, :, None] - b[:, None, :]) * inverse_lengths
    # The small constant keeps the derivative of the root finite where two points coincide.
    r = jnp.sqrt(5 * (differences**2).sum(0) + 1e-20)
    matern = (1 + r + r * r / 3) * jnp.exp(-r)
    return matern + 1 + _TREND_VARIANCE * jnp.matmul(a.T, b, precision="highest")


def _kernel_matrix(
    log_lengths: Float[AnyArray, " inputs"], u: Float[AnyArray, "inputs capacity"], count: Count
) -> Float[Array, "capacity capacity"]:
    """Return K. The padding gets rows of the identity, which leave the solution unchanged."""
    mask = jnp.arange(u.shape[1]) < count
    identity = jnp.eye(u.shape[1])
    both_are_calls = mask[:, None] & mask
    return jnp.where(both_are_calls, _kernel(log_lengths, u, u) + _nugget() * identity, identity)
