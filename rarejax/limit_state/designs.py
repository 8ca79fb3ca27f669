"""Replicated designs, which quasi-Monte Carlo and stratified sampling share.

A design is a set of m points that are each uniform on the unit cube but are not independent, so
their own scatter says nothing of the error. With R designs that are randomised independently,

    P_r = (1 / m) sum_i 1[g(X_ri) <= 0],    P = (1 / R) sum_r P_r,

and the standard error is that of the mean of the P_r.

A design works on the leading 32 binary digits of each coordinate, held in an unsigned integer.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, normal, random
from rarejax.core.arrays import fusion_barrier, namespace, next_power_of_two
from rarejax.core.elementary import log
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.registry import Options, Plan
from rarejax.core.staged import staged
from rarejax.core.types import Array, Key
from rarejax.core.validation import as_count
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import Estimator, unweighted_plan
from rarejax.limit_state.sampling import (
    Failures,
    block_size,
    counting_estimate,
    failure_indicators,
    stream,
)
from rarejax.limit_state.shapes import Mask, Points
from rarejax.limit_state.standard_normal import AnyModel

Design = Callable[[Array, Array], Array]
"""`design(seeds, noise)` gives the digits of the points, in the shape of `noise`.

Both are random words. `seeds` has the shape (4, inputs, designs, 1), and randomises a coordinate of
a whole design. `noise` has the shape (inputs, designs, points).
"""

# Tuned: more replicates steady the error, and fewer make each design larger and so more accurate.
# Checked on the `qmc` and `stratified` cells of tests/problems/limit_state.py.
REPLICATES = 16


def replicated_estimate(
    method: str, design: Design, key: AnyKey, model: AnyModel, n: int, replicates: int
) -> Estimate:
    """Estimate the probability from at least `replicates` designs, within `n` points in all."""
    d = model.dimension
    replicates = as_count("replicates", replicates, 2)
    if n < replicates:
        raise ModelError(f"n is {n}, fewer than the {replicates} replicates. Raise n.")
    # A design is balanced only if its size is a power of two, and it must fit in memory at once.
    largest_affordable = next_power_of_two(n // replicates + 1) // 2
    largest_in_memory = max(2**20 // next_power_of_two(d), 256)
    size = min(largest_affordable, largest_in_memory, 2**16)
    designs = n // size

    def draw(key: AnyKey, design_mask: Mask) -> tuple[Moments, Failures]:
        u = _normal_points(design, keys.for_jax(key), d, len(design_mask), size)
        point_mask = namespace(u).repeat(design_mask, size)
        hit, gradient_factor, failures = failure_indicators(key, model, u, point_mask)
        failing_shares = hit.reshape(-1, size).mean(1, dtype=u.dtype)
        return Moments.of(failing_shares * gradient_factor, design_mask), failures

    moments, failures = stream(model, draw, key, designs, max(block_size(d) // size, 1))
    return counting_estimate(
        method, moments, failures, n_evals=designs * size, points_per_observation=size
    )


def replicated_plan(estimator: Estimator, model: HostModel, options: Options) -> Plan:
    """Plan blocks that hold at least two points for each replicate."""
    replicates = as_count("replicates", options.get("replicates", REPLICATES), 2)
    return unweighted_plan(estimator, model, options, min_n=2 * replicates)


@staged
def _normal_points(design: Design, key: Key, d: int, designs: int, size: int) -> Points:
    """Return independent designs side by side, mapped to standard normal space."""
    seed_key, noise_key = keys.split(key)
    seeds = jax.random.bits(seed_key, (4, d, designs, 1), jnp.uint32)
    # The words have 64 bits in float64. Their upper half is the design's noise.
    words = random.bits(noise_key, (d, designs, size))
    noise = (words >> words.dtype.type(8 * words.itemsize - 32)).astype(jnp.uint32)
    digits = fusion_barrier(design(seeds, noise))

    # The upper half of the interval is reflected, so that both tails keep their digits.
    in_upper_half = digits >= np.uint32(1 << 31)
    # The lower half of a word supplies the digits after the 32nd, so the tails are not cut off.
    later_digits = 0.5 if words.itemsize == 4 else random.to_uniform(words << np.uint64(32))
    tail = (jnp.where(in_upper_half, ~digits, digits).astype(float) + later_digits) * 2.0**-32
    u = jnp.where(in_upper_half, -1.0, 1.0) * normal.ilogcdf(log(tail))
    return fusion_barrier(u).reshape(d, -1)
