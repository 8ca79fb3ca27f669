"""E[f(T)] = ∫ f dF, by adaptive quadrature of the distribution function F.

The integral is taken in log time, on panels where polynomials through Chebyshev points stand in for
f and F. So it needs no density, and no derivative of f. The worst panels are halved until a rule on
half the points agrees, which also closes in on jumps in either function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from rarejax.core import loops
from rarejax.core.arrays import next_power_of_two, stop_gradient
from rarejax.core.gradients import with_gradient_of
from rarejax.core.status import Status, when, worst
from rarejax.core.types import Array, Bool, Float, Int
from rarejax.lifetime.curve import FIRST_PANELS, Answer, Curve, log_time_edges
from rarejax.lifetime.target import Target
from rarejax.structure.components import Components

# The tuned constants below are checked on the closed forms in tests/lifetime/test_exact.py.

# Tuned: every second of 17 Chebyshev points is one of 9, which makes the coarser rule free.
_NODES = 17

# Derived: each round halves the panel that holds a jump, and 48 halvings near float64's precision.
_MOST_ROUNDS = 48

# Tuned: a round halves two panels for each element of f, within these bounds. More saves rounds,
# and wastes evaluations on panels that are good enough.
_FEWEST_HALVED = 4
_MOST_HALVED = 32

# Tuned: the relative error to refine to, and that beyond which the status is `NOT_CONVERGED`. The
# first is as small as rounding lets the two rules agree.
_TOLERANCE = 1e-11
_MOST_ERROR = 1e-6
_TOLERANCE_IN_FLOAT32 = 1e-5
_MOST_ERROR_IN_FLOAT32 = 1e-2
_ROUNDING_IN_ULPS = 100

# Tuned: a finite mean needs |f(t)| P(T > t) to vanish. It counts as infinite if that product is
# over 1e-4 of the integral where the tail is below the least float to the power 0.4, which is
# 1e-123 in float64. A nearer tail would also refuse finite means that converge slowly.
_REMOTE_TAIL_EXPONENT = 0.4
_MOST_REMOTE_SHARE = 1e-4


class _Panels(NamedTuple):
    """Intervals of log time, along the last axis, with the integral over each."""

    left: Float[Array, " panels"]
    width: Float[Array, " panels"]
    integral: Float[Array, "*value panels"]
    error: Float[Array, "*value panels"]
    remote: Float[Array, "*value panels"]
    """The largest |f| times the tail, among the nodes that lie very far out in a tail."""

    def relative_errors(self) -> Float[Array, " panels"]:
        """Each panel's error over the whole integral, for the element of f where that is worst."""
        total = jnp.abs(self.integral).sum(-1, keepdims=True)
        return jnp.where(total > 0, self.error / total, 0.0).reshape(-1, len(self.left)).max(0)


class _Refinement(NamedTuple):
    used: Int[Array, ""]
    """How many panels there are. The rest of each array is zeros."""
    panels: _Panels


def _chebyshev_points(count: int) -> Float[np.ndarray, " count"]:
    # They are made for each trace, since JAX keeps a NumPy array in the precision it first saw.
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def stieltjes_rule(
    f: Float[Array, "*value panels nodes"], F: Float[Array, "panels nodes"]
) -> Float[Array, "*value panels"]:
    """∫ f dF over each panel, for the polynomials through the values at its Chebyshev points.

    With the Lagrange polynomials l_i, it is Σ F_i W_ij f_j, where W_ij = ∫ l_i' l_j.
    """
    count = F.shape[-1]
    x, gauss_weights = legendre.leggauss(_NODES)  # It is exact for these products.
    lagrange = np.linalg.inv(chebyshev.chebvander(2 * _chebyshev_points(count) - 1, count - 1))
    derivatives = chebyshev.chebval(x, chebyshev.chebder(lagrange))
    W = derivatives @ (chebyshev.chebval(x, lagrange) * gauss_weights).T
    return (f * jnp.matmul(F, W, precision="highest")).sum(-1)


def _integrate_panels(
    curve: Curve, target: Target, left: Float[Array, " panels"], width: Float[Array, " panels"]
) -> _Panels:
    times = jnp.exp(left[:, None] + width[:, None] * _chebyshev_points(_NODES))
    cdf, sf = (values.reshape(times.shape) for values in curve(times.ravel()))
    f = target(times.ravel())
    f = f.reshape(*f.shape[:-1], *times.shape)
    tail = stop_gradient(jnp.minimum(cdf, sf))
    f = jnp.where((tail > 0) | jnp.isfinite(f), f, 0.0)  # f may overflow where nothing lives.

    # Only the changes of F matter. In the upper tail they are taken from the survival function,
    # which still has its digits.
    F = jnp.where(cdf[:, :1] < 0.5, cdf - cdf[:, :1], sf[:, -1:] - sf)
    fine = stieltjes_rule(f, F)
    coarse = stieltjes_rule(f[..., ::2], F[:, ::2])

    is_remote = tail < jnp.finfo(tail.dtype).tiny ** _REMOTE_TAIL_EXPONENT
    remote = jnp.where(is_remote, jnp.abs(f) * tail, 0.0).max(-1)
    return _Panels(left, width, fine, jnp.abs(fine - coarse), remote)


def _refined_panels(
    curve: Curve, target: Target, edges: Float[Array, " edges"], tolerance: float
) -> _Panels:
    first = _integrate_panels(curve, target, edges[:-1], jnp.diff(edges))
    elements = first.integral[..., 0].size
    halved = int(np.clip(next_power_of_two(2 * elements), _FEWEST_HALVED, _MOST_HALVED))

    def needs_refining(state: _Refinement) -> Bool[Array, ""]:
        has_room = state.used < len(state.panels.left)
        return has_room & (state.panels.relative_errors().sum() > tolerance)

    def halve_worst(state: _Refinement) -> _Refinement:
        used, panels = state
        _, chosen = jax.lax.top_k(panels.relative_errors(), halved)
        half_width = panels.width[chosen] / 2
        lefts = jnp.concatenate([panels.left[chosen], panels.left[chosen] + half_width])
        halves = _integrate_panels(curve, target, lefts, jnp.tile(half_width, 2))
        # A left half takes its parent's place, and a right half goes at the end.
        places = jnp.concatenate([chosen, used + jnp.arange(halved, dtype=jnp.int32)])
        panels = jax.tree.map(lambda old, new: old.at[..., places].set(new), panels, halves)
        return _Refinement(used + halved, panels)

    def with_room(leaf: Float[Array, "*value panels"]) -> Float[Array, "*value room"]:
        return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, _MOST_ROUNDS * halved)])

    start = _Refinement(jnp.int32(FIRST_PANELS), jax.tree.map(with_room, first))
    return loops.while_loop(needs_refining, halve_worst, start).panels


def expectation(curve: Curve, fixed_curve: Curve, target: Target, laws: Components) -> Answer:
    """E[f(T)]. The panels are found with `fixed_curve`, which is `curve` without its gradient."""
    edges = log_time_edges(laws)
    in_float32 = edges.dtype == np.float32
    tolerance = _TOLERANCE_IN_FLOAT32 if in_float32 else _TOLERANCE
    panels = _refined_panels(fixed_curve, target, edges, tolerance)

    # What lies beyond the ends, such as failure at time 0, counts as if it were at them.
    ends = jnp.exp(edges[np.array([0, -1])])
    f_at_ends = target(ends)

    def beyond_ends(curve: Curve) -> Float[Array, "*value 2"]:
        cdf, sf = curve(ends)
        probability = jnp.stack([cdf[0], sf[1]])
        return jnp.where(probability > 0, f_at_ends, 0.0) * probability

    outer = beyond_ends(fixed_curve)
    value = panels.integral.sum(-1) + outer.sum(-1)
    magnitude = jnp.abs(panels.integral).sum(-1) + jnp.abs(outer).sum(-1)
    # A system may last for ever. The mean is then finite only if f has long since stopped changing.
    has_limit = f_at_ends[..., 1] == target(jnp.exp(edges[-1:] / 2))[..., 0]
    remote = jnp.maximum(panels.remote.max(-1), jnp.where(has_limit, 0.0, jnp.abs(outer[..., 1])))
    diverges = (remote > _MOST_REMOTE_SHARE * magnitude) | jnp.isinf(magnitude)
    rounding = _ROUNDING_IN_ULPS * jnp.finfo(magnitude.dtype).eps * magnitude
    error = panels.error.sum(-1) + remote + rounding

    # Float32 does not reach far enough to tell an infinite mean from one that converges slowly.
    most_error = _MOST_ERROR_IN_FLOAT32 if in_float32 else _MOST_ERROR
    status = worst(
        when(error > most_error * magnitude, Status.NOT_CONVERGED),
        when(diverges, Status.PRECISION if in_float32 else Status.INFINITE),
    )
    value = jnp.where(diverges & (not in_float32), jnp.sign(value) * np.inf, value)

    # The gradient is that of one more pass over the final panels, which is dropped if unused.
    last_pass = _integrate_panels(curve, target, panels.left, panels.width)
    surrogate = last_pass.integral.sum(-1) + beyond_ends(curve).sum(-1)
    return Answer(with_gradient_of(value, surrogate), error, status)
