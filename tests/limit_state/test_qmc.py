import numpy as np
import pytest

import rarejax as rj
from rarejax.core.staged import run_staged
from rarejax.limit_state._qmc import scrambled_sobol
from tests.limit_state.models import polynomial


def test_scrambling_keeps_one_point_in_each_elementary_box():
    seeds = np.random.default_rng(0).integers(2**32, size=(4, 2, 1, 1), dtype=np.uint32)
    x, y = run_staged(scrambled_sobol, seeds, np.zeros((2, 1, 64), np.uint32))[:, 0] / 2**32
    for columns in (1, 2, 4, 8, 16, 32, 64):
        boxes = set(zip(np.floor(x * columns), np.floor(y * 64 / columns), strict=True))
        assert len(boxes) == 64


def test_each_replicate_needs_a_point(key):
    with pytest.raises(rj.ModelError, match="fewer than the 16 replicates"):
        rj.limit_state.qmc(key, polynomial(1, 1, 0), 8)
