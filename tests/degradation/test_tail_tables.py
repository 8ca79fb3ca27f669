import jax
import numpy as np
import scipy.stats

import rarejax as rj
from rarejax.core.staged import staged
from rarejax.degradation.model import failure_event
from rarejax.degradation.tail_tables import binary_search, log_bin_probabilities, tabulate
from rarejax.dist import Constant, Exponential


def test_binary_search_finds_the_last_entry_that_is_not_greater():
    table = np.array([9.0, 9.0, 1.0, 2.0, 2.0, 5.0])
    x = np.array([0.0, 1.0, 2.0, 4.9, 7.0])
    found = jax.jit(lambda table, x: binary_search(table, start=2, width=4, x=x))(table, x)
    np.testing.assert_array_equal(found, [0, 0, 2, 2, 3])


def test_the_bins_are_those_of_an_exponential_law():
    probabilities = np.exp(jax.jit(log_bin_probabilities)(np.log([1.0, 2.0, 8.0])))
    np.testing.assert_allclose(probabilities, [1 / 2, 3 / 8, 1 / 8])


def test_sums_of_exponential_stages_have_roughly_gamma_tails():
    model = rj.Degradation(Exponential(1.0), Constant(30.0), count=4)
    tables = staged(lambda model: tabulate(failure_event(model)))(model)
    np.testing.assert_allclose(tables.log_p, scipy.stats.gamma(4).logsf(30), atol=0.3)
    for row, stages in enumerate((4, 3, 2, 1)):
        within = tables.knots[row] < 30
        exact = scipy.stats.gamma(stages).logsf(tables.knots[row, within])
        np.testing.assert_allclose(tables.log_tails[row, within], exact, atol=0.3)
