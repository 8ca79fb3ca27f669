"""Statistical assertions. Each has a false-alarm rate of about 1 in 10,000 or less, over fixed
keys.
"""

import jax
import numpy as np
import scipy.stats


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def assert_agrees(result, exact, sigmas=4.5, rtol=0.0):
    """One estimate is `ok` and within `sigmas` standard errors of `exact`."""
    assert np.all(result.ok), result
    gap = np.abs(np.asarray(result.value, float) - exact)
    assert np.all(gap <= sigmas * np.asarray(result.std_error, float) + rtol * np.abs(exact)), (
        result,
        exact,
    )


def assert_unbiased(values, exact, rtol=1e-9):
    """The mean over the first axis is within 4.5 of its own standard errors of `exact`."""
    values, exact = np.asarray(values, float), np.asarray(exact, float)
    unit = np.where(exact != 0, np.abs(exact), 1.0)
    error = (values / unit).std(0, ddof=1) / np.sqrt(len(values))
    gap = (values.mean(0) - exact) / unit
    assert np.all(np.abs(gap) <= 4.5 * error + rtol), (
        f"mean {values.mean(0)}, exact {exact}, {gap} ± {error}"
    )


def assert_covers(low, high, exact, level=0.94):
    """The intervals along the first axis cover `exact` about as often as `level`, or more."""
    covered = (np.asarray(low) <= exact) & (exact <= np.asarray(high))
    least = scipy.stats.binom.ppf(1e-4, len(covered), level)
    assert np.all(covered.sum(0) >= least), (
        f"{covered.sum(0)} of {len(covered)} intervals cover {exact}"
    )
