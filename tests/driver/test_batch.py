"""Stacks of models."""

import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from tests.checks import assert_agrees
from tests.driver.voter import VOTE, vote


def test_an_exact_sweep_in_chunks(key):
    times, rates = np.array([1.0, 10, 100]), np.geomspace(1e-9, 1e-3, 5)
    model = rj.System(VOTE, rj.dist.Exponential(1.0), time=1)
    stack = rj.sweep(model, {"time": times, "a.rate": rates}, grid=True)
    p, other = -np.expm1(-np.outer(times, rates)), -np.expm1(-times)[:, None]
    result = rj.estimate(key, stack, chunk=4)
    np.testing.assert_allclose(result.value, other**2 + 2 * p * other * (1 - other))
    assert result.ok.shape == (3, 5) and result.ok.all()


@pytest.mark.parametrize("chunk", [None, 2])
def test_each_member_reaches_the_precision_and_a_bad_one_spoils_no_other(key, chunk):
    stack = rj.sweep(rj.System(VOTE, 0.01), {name: [0.1, 0.003, 2.0] for name in "abc"})
    result = rj.estimate(key, stack, method="crude", rtol=0.03, max_seconds=None, chunk=chunk)
    assert (
        result.status.tolist() == [0, 0, rj.Status.INVALID_PARAMETER]
        and result.n_evals[1] > result.n_evals[0]
    )
    assert np.all(result.rel_error[:2] <= 0.03)
    assert np.all(
        np.abs(result.value[:2] - vote(np.array([0.1, 0.003]))) < 4.5 * result.std_error[:2]
    )


def test_common_random_numbers_make_differences_precise(key):
    inputs, limits = [rj.dist.Normal(0, 1)], np.linspace(1, 1.001, 6)
    stack = rj.sweep(rj.LimitState(lambda x, b: b - x[0], inputs, args=1.0), {"args": limits})
    result = rj.estimate(key, stack, method="crude", common_random_numbers=True, max_seconds=None)
    misses = np.diff(result.value) - np.diff(st.norm.sf(limits))
    assert result.ok.all() and np.all(np.abs(misses) < 0.1 * result.std_error[0])


def test_members_far_apart_get_their_own_proposals(key):
    def g(x, b):
        return b - x[0]

    stack = rj.sweep(lambda b: rj.LimitState(g, [rj.dist.Normal(0, 1)], args=b), {"b": [3.0, 10.0]})
    result = rj.estimate(key, stack, method="importance_sampling", rtol=0.03, max_seconds=None)
    assert_agrees(result, st.norm.sf([3.0, 10.0]))


def test_a_stack_needs_one_structure():
    with pytest.raises(rj.ModelError, match="Model 1 differs"):
        rj.stack([rj.System(VOTE, 0.1), rj.System(rj.series("a", "b", "c"), 0.1)])
