import numpy as np

from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal
from rarejax.lifetime._mlmc import TelescopingSum, optimal_counts
from rarejax.lifetime.allocation import run_pilot

LEVELS = np.arange(7)
BATCH = 64


def allocate(corrections, goal):
    """The allocation for normal terms, with a mean of 1 and then of `corrections`."""
    means = np.append(1.0, corrections)

    def draw_block(counts, index):
        last = np.flatnonzero(counts).max()
        # The last level in use takes in all the remaining corrections.
        in_use = np.where(last == LEVELS, means[last:].sum(), means)
        noise = np.random.default_rng(index).standard_normal((len(LEVELS), int(counts.max())))
        values = in_use[:, None] + noise * 0.25 ** LEVELS[:, None]
        moments = Moments.of(values, np.arange(counts.max()) < counts[:, None])
        return from_summary("mlmc", TelescopingSum(moments, 0.0, np.inf), counts.sum())

    nanoseconds = 10 * 4.0**LEVELS
    return run_pilot(draw_block, optimal_counts, goal, nanoseconds=nanoseconds, batch_size=BATCH)


def test_four_levels_serve_where_the_finer_ones_change_nothing():
    counts = allocate([-0.1, -0.1, 0, 0, 0, 0], Goal("mttf", rtol=0.02)).counts
    assert np.flatnonzero(counts).tolist() == [0, 1, 2, 3]


def test_levels_are_added_while_the_last_correction_is_large():
    counts = allocate([0, 0, 0, 0, -0.2, 0], Goal("mttf", rtol=0.005)).counts
    assert np.all(counts > 0)
    assert np.all(np.diff(counts) <= 0)
    assert np.all(counts % BATCH == 0)


def test_the_pilot_and_a_block_fit_in_the_budget():
    found = allocate(np.full(6, -0.05), Goal("mttf", rtol=1e-4, max_evals=5000))
    assert found.pilot_evals <= 2500
    assert found.pilot_evals + found.counts.sum() <= 5000
