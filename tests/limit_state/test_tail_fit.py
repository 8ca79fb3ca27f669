import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.limit_state import tail_fit_outputs
from tests.checks import assert_agrees, assert_covers


@pytest.mark.slow
def test_intervals_cover_for_a_pareto_tail():
    law = scipy.stats.genpareto(0.2)
    outputs = law.rvs((100, 20_000), random_state=0)
    results = [tail_fit_outputs(row, law.isf(1e-5), fraction=0.1) for row in outputs]
    assert all(result.ok and result.approximate for result in results)
    assert_covers(*np.transpose([result.interval() for result in results]), 1e-5, 0.92)
    assert np.mean([result.details.shape for result in results]) == pytest.approx(0.2, abs=0.015)


def test_a_tail_that_ends_is_counted_or_refused():
    outputs = np.linspace(0, 1, 20_000)
    assert not tail_fit_outputs(outputs, 2.0, fraction=0.1).ok
    assert tail_fit_outputs(outputs, 0.999, fraction=0.1).value == pytest.approx(0.001)


def test_a_long_tail_is_fitted_on_the_fine_grid():
    quantiles = scipy.stats.genpareto(0.3, scale=2.0).ppf((np.arange(20_000) + 0.5) / 20_000)
    details = tail_fit_outputs(quantiles, 1000.0, over=0.0).details
    assert (details.shape, details.scale) == pytest.approx((0.3, 2.0), rel=0.005)


def test_a_model_is_fitted_to_its_whole_budget(key):
    model = rj.LimitState.exceedance(lambda x: x[0], [Exponential(1.0)], 8.0)
    result = rj.estimate(key, model, method="tail_fit", rtol=None, max_evals=20_000, fraction=0.2)
    assert result.n_evals == 20_000
    assert_agrees(result, np.exp(-8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs 20 outputs"),
        ({"fraction": 1.5}, "fraction must be"),
        ({"fraction": 0.5, "over": 1.0}, "Give one of them"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rj.ModelError, match=message):
        tail_fit_outputs(np.arange(50.0), 60.0, **options)
