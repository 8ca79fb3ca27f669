"""Random bit-sliced states."""

import jax
import numpy as np
import pytest
import scipy.stats as st

from rarejax.system import bitsliced
from rarejax.system._dagger import dagger_states
from rarejax.system.bernoulli import bernoulli


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("p", [[0, 1e-5, 1e-3, 0.01], [0.004, 0.3, 0.5, 0.77, 0.9999, 1]])
def test_bit_sliced_draws_have_the_right_frequencies(p, x64, key):
    p, trials = np.array(p), 2**20
    with jax.enable_x64(x64):
        size = trials // bitsliced.width()
        plain = jax.jit(lambda p: bitsliced.unpack(bernoulli(key, p, 1 - p, size)))(p.copy())
        dagger = jax.jit(
            lambda p: bitsliced.unpack(dagger_states(key, p, 1 - p, 1024, size // 1024, 1000))
        )(p.copy())
    for draws in (
        np.asarray(plain),
        np.asarray(dagger).reshape(len(p), -1, 1024)[..., :1000].reshape(len(p), -1),
    ):
        for part in (draws, draws[:, ::8], draws[:, -1000:]):
            low, high = st.binom.interval(1 - 1e-6, part.shape[1], p)
            assert np.all((low <= part.sum(1)) & (part.sum(1) <= high))
