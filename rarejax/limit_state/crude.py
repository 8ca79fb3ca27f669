"""Sampling from the inputs' own law: independent, quasi-random and stratified.

The Sobol points use the direction numbers of Joe and Kuo, from SciPy, and Owen's nested scrambling
in the hashed form of Laine and Karras. Errors come from independent randomisations of a whole
design.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, normal, random
from rarejax.core.arrays import Array, Key, float_type, fusion_barrier, namespace, next_power_of_two
from rarejax.core.elementary import log
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary, revise
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.core.status import Status, when
from rarejax.core.summary import Mean
from rarejax.core.validation import as_count, one_of
from rarejax.limit_state.boundary import log_slope
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import AnyModel, failed, observe
from rarejax.limit_state.tally import Failures, Sampled, block_size, stream

_WORD = np.uint32
_FLOAT32_GRID = 2.0**-23


@estimator(LimitState)
def crude(key: Key, model: LimitState, n: int) -> Estimate:
    """The share of `n` independent points that fail."""

    def draw(key: AnyKey, live: Array) -> tuple[Moments, Failures]:
        hit, factor, failures = _hits(
            key, model, random.normal(key, (model.dimension, len(live))), live
        )
        return Moments.of_hits(hit.sum(dtype=np.int32) * factor, live.sum()), failures

    result = _estimate("crude", stream(model, draw, key, n, block_size(model.dimension)), n, 1)
    coarse = (float_type() == np.float32) & (result.std_error < _FLOAT32_GRID / 4)
    return revise(result, status=when(coarse, Status.PRECISION))


@estimator(LimitState)
def qmc(key: Key, model: LimitState, n: int, *, replicates: int = 16) -> Estimate:
    """Scrambled Sobol points: at least `replicates` designs, each a power of two, within `n`
    points.
    """
    if model.dimension > 21201:
        raise ModelError("Sobol points exist for at most 21,201 inputs. Use stratified.")
    return _replicated("qmc", _sobol, key, model, n, replicates)


@estimator(LimitState)
def stratified(
    key: Key, model: LimitState, n: int, *, design: str | None = None, replicates: int = 16
) -> Estimate:
    """One point in each stratum of equal probability, in at least `replicates` designs within `n`
    points.

    `design` is `"grid"` for the cells of a grid, the default for up to four inputs, or `"latin"`
    for a Latin hypercube.
    """
    design = one_of(
        "design", design or ("grid" if model.dimension <= 4 else "latin"), ("grid", "latin")
    )
    return _replicated(
        "stratified", _grid if design == "grid" else _latin, key, model, n, replicates
    )


def _hits(key: AnyKey, model: AnyModel, u: Array, live: Array) -> tuple[Array, Array, Failures]:
    """Which points fail, a 1 that has the gradient of the log of their share, and some of them."""
    xp = namespace(u)
    x, g = observe(model, u, live)
    zero = log_slope(keys.fold_in(key, 1), model, u, xp.where(failed(g), 0.0, -np.inf))
    return failed(g), xp.exp(zero), Failures.of(x, g)


def _estimate(
    method: str, tallies: tuple[Moments, Failures], n_evals: int, trials: int
) -> Estimate:
    moments, failures = tallies
    summary = Mean(moments, low=0.0, high=1.0, trials=float(trials))
    status = when(failures.undefined > 0, Status.MODEL_NAN)
    return from_summary(method, summary, n_evals, status=status, details=Sampled(failures))


def _replicated(
    method: str, words: Callable[..., Array], key: AnyKey, model: AnyModel, n: int, replicates: int
) -> Estimate:
    d = model.dimension
    replicates = as_count("replicates", replicates, 2)
    if n < replicates:
        raise ModelError(f"n is {n}, fewer than the {replicates} replicates. Raise n.")
    size = min(
        next_power_of_two(n // replicates + 1) // 2, max(2**20 // next_power_of_two(d), 256), 2**16
    )

    def draw(key: AnyKey, live: Array) -> tuple[Moments, Failures]:
        u = _normal_design(words, keys.for_jax(key), d, len(live), size)
        hit, factor, failures = _hits(key, model, u, namespace(u).repeat(live, size))
        return Moments.of(hit.reshape(-1, size).mean(1, dtype=u.dtype) * factor, live), failures

    tallies = stream(model, draw, key, n // size, max(block_size(d) // size, 1))
    return _estimate(method, tallies, n // size * size, size)


@staged
def _normal_design(words: Callable[..., Array], key: Key, d: int, designs: int, size: int) -> Array:
    """Designs side by side. `words` gives their leading 32 binary digits, and the rest are random."""
    seed_key, fill_key = keys.split(key)
    seeds = jax.random.bits(seed_key, (4, d, designs, 1), jnp.uint32)
    fill = random.bits(fill_key, (d, designs, size))
    digits = fusion_barrier(
        words(seeds, (fill >> fill.dtype.type(8 * fill.itemsize - 32)).astype(jnp.uint32))
    )
    upper = digits >= _WORD(1 << 31)
    within = 0.5 if fill.itemsize == 4 else random.to_uniform(fill << np.uint64(32))
    tail = (jnp.where(upper, ~digits, digits).astype(float) + within) * 2.0**-32
    return fusion_barrier(jnp.where(upper, -1.0, 1.0) * normal.ilogcdf(log(tail))).reshape(d, -1)


def _sobol(seeds: Array, noise: Array) -> Array:
    d, _, size = noise.shape
    index = jnp.arange(size, dtype=jnp.uint32)
    x = jnp.zeros((d, 1, size), jnp.uint32)
    for bit, numbers in enumerate(_direction_numbers(d, size)):
        x ^= _reversed(numbers.copy())[:, None, None] * ((index >> _WORD(bit)) & _WORD(1))
    # With the digits reversed, each step changes a digit as a function of those before it alone.
    x ^= x * _WORD(0x3D20ADEA)
    x = (x + seeds[0]) * (seeds[1] | _WORD(1))
    x ^= x * _WORD(0x05526C56)
    x = (x + seeds[2]) * (seeds[3] | _WORD(1))
    return _reversed(x ^ (x * _WORD(0x53A22864)))


@functools.lru_cache(maxsize=8)
def _direction_numbers(d: int, size: int) -> list[np.ndarray]:
    """Points 1, 2, 4, ... of the plain sequence, which generate its first `size`."""
    from scipy.stats import qmc as scipy_qmc

    points = scipy_qmc.Sobol(d, scramble=False, bits=32).random(size)
    return [(points[1 << bit] * 2.0**32).astype(_WORD) for bit in range(size.bit_length() - 1)]


def _reversed(x: Array) -> Array:
    for shift, mask in (
        (1, 0x55555555),
        (2, 0x33333333),
        (4, 0x0F0F0F0F),
        (8, 0x00FF00FF),
        (16, 0x0000FFFF),
    ):
        x = ((x >> _WORD(shift)) & _WORD(mask)) | ((x & _WORD(mask)) << _WORD(shift))
    return x


def _latin(seeds: Array, noise: Array) -> Array:
    size = noise.shape[-1]
    bits = size.bit_length() - 1
    mask = _WORD(size - 1)
    x = jnp.arange(size, dtype=jnp.uint32)
    for seed in seeds[:3]:  # Each round permutes the strata.
        x = ((x + (seed >> _WORD(16))) * (seed | _WORD(1))) & mask
        x ^= x >> _WORD(bits // 2 + 1)
    return _in_stratum((x ^ seeds[3]) & mask, _WORD(bits), noise)


def _grid(seeds: Array, noise: Array) -> Array:
    d, _, size = noise.shape
    bits = np.bincount(np.arange(size.bit_length() - 1) % d, minlength=d).astype(_WORD)[
        :, None, None
    ]
    before = (np.cumsum(bits, 0) - bits).astype(_WORD)
    cells = (jnp.arange(size, dtype=jnp.uint32) >> before) & ((_WORD(1) << bits) - _WORD(1))
    return _in_stratum(cells, bits, noise)


def _in_stratum(stratum: Array, bits: Array, noise: Array) -> Array:
    return (stratum << _WORD(1) << (_WORD(31) - bits)) | (noise >> bits)
