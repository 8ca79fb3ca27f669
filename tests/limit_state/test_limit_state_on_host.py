"""Each sampler's source, run in NumPy by the driver, over many keys."""

import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.core import random
from rarejax.core.keys import HostKey, fold_in, split
from rarejax.dist import LogNormal
from tests.checks import assert_covers, assert_unbiased, keys
from tests.compiles import compilations

METHODS = (
    "crude",
    "qmc",
    "stratified",
    "importance_sampling",
    "cross_entropy",
    "nais",
    "subset",
    "line_sampling",
    "directional",
)
SPREAD = np.sqrt(0.3**2 + 0.4**2 - 2 * 0.5 * 0.3 * 0.4)


def model(index):
    inputs = {"R": LogNormal(0.0, 0.3), "S": LogNormal(0.0, 0.4)}
    return rj.LimitState(
        lambda x, log_k: x["R"] - x["S"] / np.e**log_k, inputs, 0.5, index * SPREAD
    )


@pytest.mark.parametrize("method", METHODS)
def test_values_are_unbiased_and_intervals_cover(method):
    index = 2.5 if method in ("crude", "qmc", "stratified") else 3.5
    seeds, exact = list(keys(24 if method == "subset" else 60)), scipy.stats.norm.sf(index)
    with compilations() as programs:
        runs = [rj.estimate(key, model(index), method=method, rtol=0.1) for key in seeds]
    assert all(run.ok for run in runs) and not programs
    assert_unbiased([run.value for run in runs], exact)
    assert_covers(*np.transpose([run.interval() for run in runs]), exact)


@pytest.mark.parametrize("method", ["auto", "subset", "crude"])
def test_gradients_are_unbiased_and_their_errors_cover(method):
    index = 2.0 if method == "crude" else 4.0
    options = {"method": method, "rtol": 0.1, "max_evals": None if method == "subset" else 60_000}
    runs = [rj.sensitivity(key, model(index), **options) for key in keys(10)]
    density = scipy.stats.norm.pdf(index)
    for leaf, exact in (
        (lambda m: m.args, -density / SPREAD),
        (lambda m: m.correlation[0, 1], -0.5 * density * index * 0.3 * 0.4 / SPREAD**2),
    ):
        slopes, errors = np.transpose([(leaf(run.gradient), leaf(run.std_error)) for run in runs])
        assert_unbiased(slopes, exact)
        assert_covers(slopes - 1.96 * errors, slopes + 1.96 * errors, exact, 0.92)


def test_normal_draws_are_normal_in_their_tails_and_independent_between_keys():
    first, second = split(HostKey(1))
    z = np.stack([random.normal(key, (2**21,)) for key in (first, second, fold_in(HostKey(1), 0))])
    assert scipy.stats.kstest(z[0], "norm").pvalue > 1e-4
    assert abs(np.sum(np.abs(z) > 4) - 2 * scipy.stats.norm.sf(4) * z.size) < 4 * 20
    halves = z.reshape(6, -1)  # Box and Muller's pairs lie half the array apart.
    for values in (halves, halves**2):
        assert np.abs(np.corrcoef(values) - np.eye(6)).max() < 4.5 / 2**10
