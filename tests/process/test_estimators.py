"""The estimators on problems with exact answers, and on models that are meant to defeat them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Normal, Uniform
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.problems.process import PROBLEMS, by_quadrature, model_of
from tests.process.models import ar1, queue, ruin
from tests.reference import rows

pytestmark = pytest.mark.slow

# One of each kind. The calibration matrix has them all.
NAMES = "queue-100", "tandem-second", "waiting-time", "heavy-claims", "three-queues", "rare-faults"


@pytest.mark.parametrize("problem", [p for p in PROBLEMS if p.name in NAMES], ids=lambda p: p.name)
def test_the_default_agrees(key, problem):
    model = problem.model()
    exact = problem.exact(model) if callable(problem.exact) else problem.exact
    assert_agrees(rj.estimate(key, model, rtol=0.05, **problem.options), exact)


def test_the_elasticities_in_the_noise_agree(key):
    for row in rows("processes"):
        if "elasticity_in_noise_std" in row:
            result = rj.sensitivity(key, model_of(row), rtol=0.05)
            assert_agrees(result.estimate, row["exact"])
            law = result.gradient.noise[0]
            exact = (
                row["elasticity_in_noise_std"] * row["exact"] / row["noise"][0]["params"]["scale"]
            )
            assert abs(law.std - exact) < 4.5 * result.std_error.noise[0].std < 0.2 * exact


def assert_calibrated(estimate, exact, runs=100):
    results = jax.tree.map(lambda *leaves: np.stack(leaves), *map(estimate, keys(runs)))
    assert np.mean(results.ok) >= 0.9
    assert_unbiased(results.value, exact)
    low, high = results.interval()
    assert_covers(low[results.ok], high[results.ok], exact)


def test_splitting_is_right_when_the_importance_takes_few_values():
    """Under jit there is no pilot, so the levels follow -g, which has three steps to a plateau."""
    model = rj.Process(
        lambda n, z: n + jnp.where(z < 0.3, 1, -1),
        1,
        Uniform(0, 1),
        lambda n: 4 - n // 3,
        stop=lambda n: n <= 0,
    )
    run = jax.jit(lambda key, model: rj.process.splitting(key, model, 2000))
    assert_calibrated(lambda key: run(key, model), ruin())
    details = run(keys(1)[0], model).details
    assert 4 <= np.count_nonzero(details.level_probabilities) <= 5


def test_splitting_that_runs_out_of_levels_claims_no_upper_end(key):
    result = rj.process.splitting(key, queue(), 500, max_levels=2)
    assert result.status == rj.Status.LEVEL_CAP and result.interval() == (0, 1)


def test_restart_is_unbiased_with_a_poor_importance_function():
    def zigzag(n, args):
        return jnp.exp(n - 1.5 * (n % 2))

    prepared = rj.process.restart.prepare(queue(), importance=zigzag)
    options = {"importance": zigzag, "prepared": prepared}
    run = jax.jit(lambda key: rj.process.restart(key, queue(), 4000, **options))
    assert_calibrated(run, ruin())


def test_the_mean_time_of_a_process_that_never_returns_to_its_start(key):
    """Failures come at a steady rate, which is what one more step adds to their chance."""
    within = [by_quadrature(lambda x: 0.8 * x, 0.6, 0.0, -8, 5, steps) for steps in (100, 101)]
    result = rj.estimate(key, ar1(5.0), measure="mttf", rtol=0.03)
    assert result.method == "restart"
    assert_agrees(result, (1 - within[0]) / (within[1] - within[0]), rtol=1e-4)


def test_a_proposal_may_follow_the_state_and_the_steps_left():
    def bridge(x, steps_left):
        return Normal((12 - x) / steps_left, 1.0)

    model = rj.Process(lambda x, z: x + z, 0.0, Normal(), lambda x: 12 - x, steps=6)
    run = jax.jit(lambda key: rj.process.importance_sampling(key, model, 4000, proposal=bridge))
    assert_calibrated(run, by_quadrature(lambda x: x, 1.0, 0.0, -15, 12, 6))


def test_a_proposal_that_leaves_out_part_of_the_noise_is_flagged(key):
    result = rj.estimate(key, queue(), proposal=Uniform(0, 0.5))
    assert result.status == rj.Status.OUT_OF_RANGE and result.interval() == (0, 1)


def test_a_short_horizon_with_a_rare_draw_and_much_noise_becomes_a_limit_state(key):
    """Each of 40 members gets a load at each step, and any one load can break its member."""
    noise = rj.dist.Normal(np.zeros(40), 1.0)
    model = rj.Process(lambda x, z: z, np.zeros(40), noise, lambda x: 6.5 - x.max(), steps=1)
    result = rj.estimate(key, model, rtol=0.05)
    assert_agrees(result, 40 * scipy.stats.norm.sf(6.5))


def test_a_path_that_never_ends_or_meets_nan_has_a_status(key):
    def stuck(p, root):
        """Above 3 the queue never moves again, unless `root` makes it undefined there."""
        return rj.Process(
            lambda n, z: jnp.where(n > 3, n + 0 * jnp.sqrt(root), n + jnp.where(z < p, 1.0, -1.0)),
            1.0,
            Uniform(0, 1),
            lambda n: 12 - n,
            stop=lambda n: n <= 0,
        )

    endless = rj.estimate(key, stuck(0.3, 1.0), method="crude", max_steps=1000)
    assert endless.status == rj.Status.STEP_CAP and endless.interval() == (0, 1)
    # The NaN is rare, and the pilot has to find it.
    undefined = rj.estimate(key, stuck(1e-4, -1.0))
    assert undefined.status == rj.Status.MODEL_NAN and np.isnan(undefined.value)
    assert undefined.interval() == (0, 1)
