"""Randomised quasi-Monte Carlo, with scrambled Sobol' points.

In each coordinate, point i of the sequence of Sobol' (1967) is

    x_i = b_0 v_0 xor b_1 v_1 xor ...,

where the b_k are the binary digits of i and the v_k are that coordinate's direction numbers. Ours
are those of Joe and Kuo (2008), from SciPy. Owen's (1995) nested scrambling then flips each digit
by a random function of the digits before it, which makes every point uniform and keeps the design
balanced. The estimate and its error come from independent scramblings, as `designs.py` describes.

Owen stores a random bit for every prefix. We use a hash of the prefix in its place, in the manner
of Laine and Karras (2011), which needs no memory.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import HostKey
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import AnyArray, Array, Key, UInt
from rarejax.limit_state.designs import REPLICATES, replicated_estimate, replicated_plan
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner

# Cited: the size of Joe and Kuo's table of direction numbers.
_MAX_INPUTS = 21201


def scrambled_sobol(
    seeds: UInt[Array, "4 inputs designs 1"], noise: UInt[Array, "inputs designs points"]
) -> UInt[Array, "inputs designs points"]:
    """Return the digits of scrambled Sobol' designs. Only the shape of `noise` is used."""
    d, _, size = noise.shape
    i = jnp.arange(size, dtype=jnp.uint32)
    x = jnp.zeros((d, 1, size), jnp.uint32)
    for k, v_k in enumerate(_direction_numbers(d, size)):
        b_k = (i >> np.uint32(k)) & np.uint32(1)
        x ^= _reverse_bits(v_k.copy())[:, None, None] * b_k

    # The digits are reversed, so the leading one is the lowest bit. Sums and products carry only
    # upwards, and so each step changes a digit as a function of those before it alone.
    x ^= x * np.uint32(0x3D20ADEA)
    x = (x + seeds[0]) * (seeds[1] | np.uint32(1))
    x ^= x * np.uint32(0x05526C56)
    x = (x + seeds[2]) * (seeds[3] | np.uint32(1))
    x ^= x * np.uint32(0x53A22864)
    return _reverse_bits(x)


@functools.lru_cache(maxsize=8)
def _direction_numbers(d: int, size: int) -> list[UInt[np.ndarray, " inputs"]]:
    """Return points 1, 2, 4, ... of the plain sequence, which generate its first `size` points."""
    # The import is late because `scipy.stats` is slow to load.
    from scipy.stats import qmc as scipy_qmc

    points = scipy_qmc.Sobol(d, scramble=False, bits=32).random(size)
    digits = size.bit_length() - 1
    return [(points[1 << k] * 2.0**32).astype(np.uint32) for k in range(digits)]


def _reverse_bits(x: UInt[AnyArray, "*shape"]) -> UInt[AnyArray, "*shape"]:
    """Reverse each 32-bit word, by swapping neighbouring bits, then pairs, and so on."""
    masks = {1: 0x55555555, 2: 0x33333333, 4: 0x0F0F0F0F, 8: 0x00FF00FF, 16: 0x0000FFFF}
    for width, pattern in masks.items():
        shift = np.uint32(width)
        mask = np.uint32(pattern)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return x


@estimator(LimitState)
def qmc(key: Key, model: LimitState, n: int, *, replicates: int = REPLICATES) -> Estimate:
    """Estimate `P(g(X) <= 0)` by quasi-Monte Carlo, with scrambled Sobol' points.

    The points fill the space more evenly than independent ones, which lowers the error when few
    inputs matter. The estimate is unbiased, and its error comes from independently scrambled
    designs. Like `crude` it must see failures, so do not use it below about 1e-5.

    Args:
        key: A JAX random key.
        model: The limit state, with at most 21,201 inputs.
        n: The most points to use. A design's size is a power of two, so a few may be left over.
        replicates: The least number of independent designs, which is at least 2.

    Returns:
        An `Estimate` whose `details` holds up to 16 failure `points`, their margins `g`, and the
        number of `undefined` points. Its status is `NO_HITS` if no point failed, and `MODEL_NAN` if
        `g` gave NaN.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: x[0] + x[1] - 0.2, [rj.dist.Uniform(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.qmc(jax.random.key(0), model, 2**16)
        >>> print(f"{result.value:.2f}")
        0.02

    References:
        A. B. Owen (1995), "Randomly permuted (t,m,s)-nets and (t,s)-sequences", in Monte Carlo and
        Quasi-Monte Carlo Methods in Scientific Computing.

        S. Joe and F. Y. Kuo (2008), "Constructing Sobol sequences with better two-dimensional
        projections", SIAM Journal on Scientific Computing.
    """
    if model.dimension > _MAX_INPUTS:
        raise ModelError(f"Sobol points exist for at most {_MAX_INPUTS:,} inputs. Use stratified.")
    return replicated_estimate("qmc", scrambled_sobol, key, model, n, replicates)


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Plan blocks of whole designs. There is nothing to prepare."""
    return replicated_plan(qmc, model, options)


METHOD = Method(qmc, host_planner("qmc", plan), BLACK_BOX_OPTIONS, LEAST_FLOAT32_ERROR)
