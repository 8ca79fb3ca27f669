"""What the pilot learns. None of it compiles anything."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import rarejax as rj
from tests.problems.process import PROBLEMS
from tests.process.models import ar1, double_well, queue, ruin, survey_of

PROBLEM = {problem.name: problem for problem in PROBLEMS}


def survey_and_exact(name):
    problem = PROBLEM[name]
    model = problem.model()
    exact = problem.exact(model) if callable(problem.exact) else problem.exact
    return survey_of(model, problem.options.get("measure", "probability")), exact


@settings(max_examples=10, phases=[Phase.generate])
@given(st.floats(0.02, 0.45), st.integers(3, 90), st.integers(0, 99))
def test_the_chain_of_a_small_lattice_is_exact(p, level, seed):
    with np.errstate(all="ignore"):
        solution = survey_of(queue(p, level), seed=seed).solution
    assert solution.log_probability == pytest.approx(np.log(ruin(p, level)), rel=1e-8)


@pytest.mark.parametrize("name", ["ar1-1000", "out-of-time", "ruin", "rare-faults", "heavy-claims"])
def test_the_chain_is_near_the_truth(name):
    survey, exact = survey_and_exact(name)
    assert survey.solution.log_probability == pytest.approx(np.log(exact), rel=0.1)
    assert survey.needs_rare_draw == (name in ("rare-faults", "heavy-claims"))


def test_thresholds_become_edges_even_if_they_lie_close_together():
    survey, _ = survey_and_exact("rare-faults")
    np.testing.assert_allclose(survey.strata.mass[0], [0.5, 1e-5, 2e-5, 5e-5, 0.49992], rtol=1e-6)


def test_a_clock_is_a_coordinate_only_if_something_reads_it():
    def with_clock(stop):
        return rj.Process(
            lambda s, z: (s[0] + z, s[1] + 1.0),
            (0.0, 0.0),
            rj.dist.Normal(),
            lambda s: 15 - s[0],
            stop=stop,
        )

    assert survey_of(with_clock(lambda s: s[0] < -3)).nodes.coordinates.rows == (0,)
    assert survey_of(with_clock(lambda s: s[1] >= 20)).nodes.coordinates.rows == (0, 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_table_is_never_far_too_low_where_failing_paths_go(seed):
    """Just before a deadline, many nodes have no sampled move that fails."""
    chance = survey_of(PROBLEM["deadline"].model(), seed=seed).chance
    for left in (2, 3, 4, 6):
        spread = 0.1 * np.sqrt(left)
        x = 6 - spread * np.linspace(0.2, 3, 20)
        learned = chance(np.stack([x, np.full(20, 1 - left / 100)]), 6 - x, np.zeros(20))
        assert np.all(learned > scipy.stats.norm.logsf((6 - x) / spread) - 3)


def test_paths_that_can_only_just_fail_in_time_keep_their_chance():
    chance = survey_of(PROBLEM["bounded-steps"].model()).chance
    left = np.arange(1.0, 40)
    learned = chance((65 - left)[None], left, left)
    np.testing.assert_allclose(learned, left * np.log(0.5), atol=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_way_to_fail_that_g_hides_is_learned(seed):
    """Three totals are about as likely to pass their limits, and `g` long shows only the last."""
    rates = np.array([1.0, 0.5, 2.0])
    limits = 50 / rates
    noise = list(map(rj.dist.Exponential, rates))
    model = rj.Process(
        lambda x, z: x + z, np.zeros(3), noise, lambda x: (limits - x).min(), steps=15
    )
    with np.errstate(all="ignore"):
        chance = survey_of(model, seed=seed).chance
    # After nine steps one total is on course for its limit, and the others are as usual.
    x = np.where(np.eye(3), 30.0, 9.0) / rates[:, None]
    learned = chance(x, (limits[:, None] - x).min(0), np.full(3, 6.0))
    assert np.all(learned > scipy.stats.gamma.logsf(20, 6) - 1)


def test_a_proposal_allows_for_states_between_its_nodes():
    """From the lowest node nearly half of the draws stop the path, and from beside it fewer do."""
    proposal = survey_of(PROBLEM["double-well"].model()).proposal
    lowest, beside = np.diff(proposal.cumulative[:2, 0])
    matters = beside > 1e-6
    assert np.all(lowest[matters] > beside[matters] / 8)


def test_the_second_coordinate_of_a_large_state_is_what_drives_g():
    def step(x, z):
        return (0.8 * x + z).at[0].add(x[3])

    noise = rj.dist.Normal(np.zeros(5), 1.0)
    model = rj.Process(step, np.zeros(5), noise, lambda x: 35 - x[0] - x.sum() / 100, steps=40)
    weights = np.abs(survey_of(model).nodes.coordinates.weights)
    assert weights[3] > 5 * weights[[1, 2, 4]].max()


def test_an_emptying_queue_has_cycles_and_a_diffusion_has_windows():
    survey, _ = survey_and_exact("waiting-time")
    assert survey.course.warm_up is None

    course = survey_of(ar1(5.0, start=-20.0), "unavailability").course
    assert course.status == rj.Status.OK
    # What is left of the start moves the tail at 5 by five times as much.
    assert 5 * 20 * 0.8**course.warm_up < 0.002


@pytest.mark.parametrize(
    ("model", "measure"),
    [(double_well(0.5), "unavailability"), (ar1(6.0, start=5.9), "mttf")],
    ids=["another well", "a start beside failure"],
)
def test_a_window_that_would_be_biased_is_refused(model, measure):
    assert survey_of(model, measure).course.status == rj.Status.NOT_CONVERGED


def test_the_escape_from_a_well_has_a_steady_rate():
    assert survey_of(double_well(0.5), "mttf").course.status == rj.Status.OK


def test_an_impossible_failure_has_no_solution():
    bounded = rj.Process(
        lambda x, z: jnp.tanh(x + z), 0.0, rj.dist.Normal(), lambda x: 2 - x, steps=9
    )
    assert survey_of(bounded).solution is None
