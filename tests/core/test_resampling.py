"""Drawing indices in proportion to weights."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as some

from rarejax.core.keys import HostKey
from rarejax.core.resampling import AliasTable, systematic_resample


def test_alias_table_is_exact():
    weights = np.random.default_rng(0).lognormal(0, 4, 500) * (np.arange(500) % 7 > 0)
    keep, alias = map(np.asarray, AliasTable.of(jnp.asarray(weights)))
    np.testing.assert_allclose(
        (keep + np.bincount(alias, 1 - keep, 500)) / 500, weights / weights.sum(), atol=1e-13
    )


@given(some.integers(0, 999), some.integers(1, 200))
def test_systematic_resampling_draws_each_item_within_one_of_its_share(seed, count):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 2, 30) * (np.arange(30) % 3 < 2)
    drawn = np.bincount(systematic_resample(HostKey(seed), weights, count), minlength=30)
    assert np.all(np.abs(drawn - count * weights / weights.sum()) < 1 + 1e-9)
    assert not drawn[weights == 0].any()
