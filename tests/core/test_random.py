import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import scipy.stats as st
from jax.extend.random import threefry_2x32

from rarejax.core import random


def test_threefry_is_the_published_generator():
    key, counters = (
        jnp.array([0x13198A2E, 0x03707344], jnp.uint32),
        jnp.arange(20, dtype=jnp.uint32) ** 7,
    )
    ours = jax.jit(random.threefry)(key, counters[:10], counters[10:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_float32_normals_are_normal_and_independent():
    with jax.enable_x64(False):
        z = np.asarray(
            jax.jit(lambda key: random.normal(key, (2, 100_000)))(jax.random.key(3)), float
        )
    assert scipy.stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert abs(np.corrcoef(z)[0, 1]) < 0.015 and abs(np.corrcoef(z**2)[0, 1]) < 0.015


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("name", "law"), [("uniform", st.uniform), ("exponential", st.expon), ("normal", st.norm)]
)
def test_random_numbers(name, law, x64, key):
    with jax.enable_x64(x64):
        draws = np.asarray(jax.jit(getattr(random, name), static_argnums=1)(key, (400_000,)), float)
    assert st.kstest(draws, law.cdf).pvalue > 1e-4
    assert all(abs(np.corrcoef(draws[lag:], draws[:-lag])[0, 1]) < 0.007 for lag in (1, 2, 1024))
