"""Stratified sampling, on a grid or as a Latin hypercube (McKay, Beckman and Conover, 1979).

A design of m points cuts the unit cube into strata of equal probability, and puts one uniform point
in each. In a grid the strata are cells. In a Latin hypercube each input is cut into m intervals on
its own, and coordinate j of point i is

    x_ij = (pi_j(i) + U_ij) / m,

for a random permutation pi_j and uniform U_ij. The estimate and its error come from independent
designs, as `designs.py` describes.

Our permutations are random bijective hashes, and are not uniform over all m! permutations. That
avoids a sort, and each point is still exactly uniform, so the estimate is unbiased.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import HostKey
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import AnyArray, Array, Key, UInt
from rarejax.core.validation import one_of
from rarejax.limit_state.designs import REPLICATES, replicated_estimate, replicated_plan
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner

# Tuned: with more inputs, a grid has too few cells along each axis to beat a Latin hypercube.
# Checked on the `stratified` cells of tests/problems/limit_state.py.
_MAX_GRID_INPUTS = 4


def latin_hypercube(
    seeds: UInt[Array, "4 inputs designs 1"], noise: UInt[Array, "inputs designs points"]
) -> UInt[Array, "inputs designs points"]:
    """Return the digits of Latin hypercubes, whose size is a power of two."""
    size = noise.shape[-1]
    bits = size.bit_length() - 1
    modulo_size = np.uint32(size - 1)
    stratum = jnp.arange(size, dtype=jnp.uint32)
    for seed in seeds[:3]:
        # A sum, a product with an odd number and a shifted xor each permute the strata.
        stratum = ((stratum + (seed >> np.uint32(16))) * (seed | np.uint32(1))) & modulo_size
        stratum ^= stratum >> np.uint32(bits // 2 + 1)
    # The last xor makes each point's stratum exactly uniform.
    stratum = (stratum ^ seeds[3]) & modulo_size
    return _within_stratum(stratum, np.uint32(bits), noise)


def grid(
    seeds: UInt[Array, "4 inputs designs 1"], noise: UInt[Array, "inputs designs points"]
) -> UInt[Array, "inputs designs points"]:
    """Return the digits of one point in each cell of a grid. It needs no `seeds`."""
    d, _, size = noise.shape
    # The bits of a point's number are dealt out among the inputs, and give its cell along each.
    input_of_bit = np.arange(size.bit_length() - 1) % d
    bits = np.bincount(input_of_bit, minlength=d).astype(np.uint32)[:, None, None]
    first_bit = (np.cumsum(bits, 0) - bits).astype(np.uint32)
    modulo_cells = (np.uint32(1) << bits) - np.uint32(1)
    cell = (jnp.arange(size, dtype=jnp.uint32) >> first_bit) & modulo_cells
    return _within_stratum(cell, bits, noise)


def _within_stratum(
    stratum: UInt[Array, "inputs designs points"],
    bits: UInt[AnyArray, "..."],
    noise: UInt[Array, "inputs designs points"],
) -> UInt[Array, "inputs designs points"]:
    """Return words whose leading `bits` digits are the stratum's, and whose others are random."""
    # The shift is made in two steps because one of all 32 places, for 0 bits, is not defined.
    return (stratum << np.uint32(1) << (np.uint32(31) - bits)) | (noise >> bits)


@estimator(LimitState)
def stratified(
    key: Key, model: LimitState, n: int, *, design: str | None = None, replicates: int = REPLICATES
) -> Estimate:
    """Estimate `P(g(X) <= 0)` with one point in each of many equally probable strata.

    Only the strata that the boundary passes through add to the variance, so the error is lower than
    that of `crude` when few inputs matter. The estimate is unbiased, and its error comes from
    independent designs. Like `crude` it must see failures, so do not use it below about 1e-5.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The most points to use. A design's size is a power of two, so a few may be left over.
        design: `"grid"` for the cells of a grid, or `"latin"` for a Latin hypercube. The default is
            a grid for up to four inputs, and a Latin hypercube for more.
        replicates: The least number of independent designs, which is at least 2.

    Returns:
        An `Estimate` whose `details` holds up to 16 failure `points`, their margins `g`, and the
        number of `undefined` points. Its status is `NO_HITS` if no point failed, and `MODEL_NAN` if
        `g` gave NaN.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: x[0] + x[1] - 0.2, [rj.dist.Uniform(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.stratified(jax.random.key(0), model, 2**16)
        >>> print(f"{result.value:.2f}")
        0.02

    References:
        M. D. McKay, R. J. Beckman and W. J. Conover (1979), "A comparison of three methods for
        selecting values of input variables in the analysis of output from a computer code",
        Technometrics.
    """
    designs = {"grid": grid, "latin": latin_hypercube}
    default = "grid" if model.dimension <= _MAX_GRID_INPUTS else "latin"
    design = one_of("design", design or default, designs)
    return replicated_estimate("stratified", designs[design], key, model, n, replicates)


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Plan blocks of whole designs. There is nothing to prepare."""
    return replicated_plan(stratified, model, options)


METHOD = Method(
    stratified, host_planner("stratified", plan), BLACK_BOX_OPTIONS, LEAST_FLOAT32_ERROR
)
