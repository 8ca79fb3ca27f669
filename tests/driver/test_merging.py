"""`rarejax.merge`."""

import numpy as np
import pytest

import rarejax as rj
from tests.checks import assert_agrees, keys

MODEL = rj.System(rj.at_least(2, "a", "b", "c"), 1e-3)


EXACT = 2.998e-6


def test_independent_results_merge():
    runs = [rj.system.crude(key, MODEL, 200_000) for key in keys(100)]
    merged, hits = rj.merge(runs), sum(round(float(run.value) * 200_000) for run in runs)
    assert merged.n_evals == 2e7 and not all(run.ok for run in runs)
    np.testing.assert_allclose(
        [merged.value, merged.std_error], [hits / 2e7, hits**0.5 / 2e7], rtol=1e-4
    )
    assert_agrees(merged, EXACT)


def test_results_that_are_not_independent_or_not_alike_are_refused(key):
    run = rj.system.coverage(key, rj.System(MODEL.structure, 0.123), 1000)
    other = rj.system.coverage(key, rj.System(MODEL.structure, 0.3), 1000)
    for second, message in [
        (run, "identical"),
        (other, "disagree"),
        (rj.system.crude(key, MODEL, 200_000), "methods"),
    ]:
        with pytest.raises(rj.ModelError, match=message):
            rj.merge(run, second)
