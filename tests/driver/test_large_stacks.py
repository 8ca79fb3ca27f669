"""Stacks that are planned, sampled and pooled as arrays."""

import json

import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal
from rarejax.core.summary import Mean
from rarejax.core.trees import member, stacked
from rarejax.dist import Exponential, Normal
from rarejax.driver.batch import planning
from rarejax.driver.batch.schedules import Schedules
from rarejax.driver.stopping import Schedule
from tests.checks import assert_agrees
from tests.driver.stored_runs import interrupt_after
from tests.driver.voter import VOTE, vote
from tests.problems import stacks

GOAL = {"rtol": 0.03, "max_seconds": None}


def assert_calibrated(result, exact):
    """The members' errors are independent, so they stand in for runs with many keys."""
    z = (result.value - exact) / result.std_error
    low, high = result.interval()
    assert result.ok.all()
    assert np.sum((low <= exact) & (exact <= high)) >= scipy.stats.binom.ppf(1e-4, len(z), 0.94)
    assert abs(z.mean()) < 0.1 + 4.5 / np.sqrt(len(z))
    assert np.abs(z).max() < 5


@pytest.fixture
def planned_singly(monkeypatch):
    """The members that the host plans one at a time."""
    members = []
    plan = planning._job_for_each

    def watched(study, indices, *arguments):
        members.extend(indices)
        return plan(study, indices, *arguments)

    monkeypatch.setattr(planning, "_job_for_each", watched)
    return members


@pytest.mark.parametrize(
    "goal",
    [
        Goal("probability", 0.05),
        Goal("probability", 0.02, max_evals=3000),
        Goal("probability", None, max_evals=900),
    ],
    ids=["precision", "both", "budget"],
)
def test_members_stop_as_they_would_alone(goal):
    """Twelve members, with relative variances from 0.1 to 20."""
    sigmas = np.linspace(0.3, 1.75, 12)

    def block(index, number):
        logs = sigmas[index] * np.random.default_rng([index, number]).normal(size=100) - 30
        return from_summary("test", Mean(Moments.of_logs(logs)), 100)

    none = np.zeros(12, int)
    together = Schedules(goal, pilot_evals=none, blocks=none, may_abandon=none > 0)
    while together.wanted.any():
        owners = np.repeat(np.arange(12), together.wanted)
        numbers = together.done[owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
        together.add(owners, stacked(list(map(block, owners, numbers))))
    results = together.results(interrupted=False)

    for index in range(12):
        alone = Schedule(goal)
        while not alone.finished:
            alone = alone.after(block(index, alone.done))
        expected, found = alone.result(), member(results, index)
        assert (found.n_evals, found.status) == (expected.n_evals, expected.status)
        np.testing.assert_allclose(found.interval(), expected.interval(), rtol=1e-10)


@pytest.mark.parametrize("measure", ["unavailability", "mtbf", "mttf"])
def test_an_exact_stack_solves_the_chain_that_its_members_do(key, measure):
    def model(rate):
        life = Exponential(rate * np.array([1.0, 3.0]))
        repair = Exponential([1.0, 0.01])
        return rj.Repairable.from_groups([3, 2], [1, 1], life, repair, 1, propagation={(0, 1): 0.1})

    rates = [1e-12, 0.3]
    together = rj.estimate(key, rj.sweep(model, {"rate": rates}), measure=measure)
    apart = [rj.estimate(key, model(rate), measure=measure).value for rate in rates]
    np.testing.assert_allclose(together.value, apart, rtol=1e-12)


def test_the_derivatives_of_an_exact_stack_have_its_axes(key):
    a, b = np.array([0.1, 0.2, 0.3]), np.array([1e-3, 1e-9])
    stack = rj.sweep(rj.System(rj.parallel("a", "b"), 0.5), {"a": a, "b": b}, grid=True)
    result = rj.sensitivity(key, stack)
    np.testing.assert_allclose(result.gradient.components["a"], np.tile(b, (3, 1)))
    np.testing.assert_allclose(result.elasticity.components["b"], np.ones((3, 2)))
    assert result.rows()[-1][0].startswith("[2, 1] ") and len(result.rows()) == 12


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [stacks.changing_modes, stacks.corners, stacks.power_laws], ids=lambda f: f.__name__
)
def test_members_that_differ_widely_are_calibrated(key, problem, planned_singly):
    stack, exact, options = problem(120)
    result = rj.estimate(key, stack, **GOAL, **options)
    assert_calibrated(result, exact)
    assert np.all(result.rel_error <= GOAL["rtol"])
    assert len(planned_singly) < 12


@pytest.mark.slow
def test_one_member_with_a_mode_of_its_own_is_not_given_its_neighbours_proposal(key):
    """Nothing but one number, which no anchor has, sets it apart."""
    stack, _, _ = stacks.changing_modes(64)
    first = np.linspace(4.0, 5.0, 64)
    hidden = np.full(64, 30.0) + np.arange(64) / 64
    hidden[23] = 4.4
    args = {"first": first, "second": 0 * first + 20, "hidden": hidden}
    result = rj.estimate(key, stack._with(args=type(stack.args)(args)), **GOAL)
    assert_agrees(result, stacks.tail(first) + stacks.tail(hidden))


@pytest.mark.slow
def test_neighbours_share_the_preparation_of_a_sampler(key, planned_singly):
    rate = np.geomspace(0.01, 0.02, 40)
    model = rj.Repairable.from_groups(3, 1, Exponential(1.0), Exponential(1.0))
    result = rj.estimate(key, rj.sweep(model, {"life.rate": rate}), method="sampling", **GOAL)
    assert_agrees(result, (rate / (1 + rate)) ** 3)
    assert len(planned_singly) <= 6


@pytest.mark.slow
def test_a_bad_member_has_its_own_status_and_budgets_hold(key):
    limits = np.linspace(0.0, 8.0, 40)
    scales = np.where(np.arange(40) == 17, -1.0, 1.0)
    model = rj.LimitState(lambda x, limit: limit - x[0], [Normal(0.0, 1.0)], args=1.0)
    stack = rj.sweep(model, {"args": limits, "inputs[0].std": scales})
    result = rj.estimate(key, stack, rtol=None, max_evals=100_000, max_seconds=None)
    assert np.flatnonzero(~result.ok).tolist() == [17]
    assert result.status[17] == rj.Status.INVALID_PARAMETER
    assert np.all(result.n_evals <= 100_000)
    assert_agrees(member(result, scales > 0), stacks.tail(limits[scales > 0]))

    late = rj.estimate(key, stack, rtol=0.003, max_seconds=1e-3)
    assert np.all(late.status[(scales > 0) & (limits > 1)] == rj.Status.BUDGET_SPENT)


@pytest.mark.slow
def test_common_random_numbers_make_a_long_curve_smooth(key):
    limits = np.linspace(4.0, 4.001, 40)
    model = rj.LimitState(lambda x, limit: limit - x[0], [Normal(0.0, 1.0)], args=1.0)
    result = rj.estimate(key, rj.sweep(model, {"args": limits}), common_random_numbers=True, **GOAL)
    misses = np.diff(result.value) - np.diff(stacks.tail(limits))
    assert np.median(np.abs(misses)) < 0.1 * result.std_error[0]


@pytest.mark.slow
def test_the_derivatives_of_a_sampled_stack_cover(key):
    limits = np.linspace(3.0, 9.0, 40)
    model = rj.LimitState(lambda x, limit: limit - x[0], [Normal(0.0, 1.0)], args=1.0)
    result = rj.sensitivity(key, rj.sweep(model, {"args": limits}), **GOAL)
    exact = -scipy.stats.norm.pdf(limits)
    z = (result.gradient.args - exact) / result.std_error.args
    assert result.estimate.ok.all()
    assert np.abs(z).max() < 4.5 and np.all(result.std_error.args < 0.05 * -exact)


@pytest.mark.slow
def test_a_ratio_is_differentiated_about_each_members_own_means(key):
    rate = np.array([0.01, 0.05])
    model = rj.Repairable.from_groups(2, 1, Exponential(1.0), Exponential(1.0))
    result = rj.sensitivity(key, rj.sweep(model, {"life.rate": rate}), method="sampling", **GOAL)
    misses = result.gradient.life.rate[:, 0] - 2 * rate / (1 + rate) ** 3
    assert np.all(np.abs(misses) < 4.5 * result.std_error.life.rate[:, 0])


@pytest.mark.slow
def test_a_stack_resumes_to_the_same_answer(key, tmp_path):
    stack, exact, _ = stacks.fragility(40)
    options = {"rtol": 0.002, "max_seconds": None}
    path = tmp_path / "run"
    whole = rj.estimate(key, stack, **options)
    part = rj.estimate(key, stack, checkpoint=path, progress=interrupt_after(40), **options)
    assert np.any(part.status == rj.Status.INTERRUPTED)
    assert np.array_equal(rj.load(path).value, part.value)
    assert np.array_equal(rj.estimate(key, stack, checkpoint=path, **options).value, whole.value)
    assert_agrees(whole, exact)


@pytest.mark.slow
@pytest.mark.parametrize("first, second", [("cpu", "gpu"), ("gpu", "cpu")])
@pytest.mark.parametrize("p", [np.array(0.01), np.array([0.01, 0.02])], ids=["one", "stack"])
def test_a_checkpoint_goes_on_under_another_profile(key, tmp_path, first, second, p):
    model = rj.stack([rj.System(VOTE, each) for each in p]) if p.ndim else rj.System(VOTE, p)
    path = tmp_path / "run"
    options = {"method": "dagger", "rtol": 0.004, "max_seconds": None, "checkpoint": path}
    with rj.device_profile(first, memory=2**29 if first == "gpu" else None):
        part = rj.estimate(key, model, progress=interrupt_after(p.size), **options)
    assert json.loads(path.read_text())["profile"]["name"] == first

    seen = []
    with rj.device_profile(second, memory=2**29 if second == "gpu" else None):
        result = rj.estimate(key, model, progress=seen.append, **options)
    assert np.any(part.status == rj.Status.INTERRUPTED)
    assert seen[0].n_evals > np.min(part.n_evals)
    assert_agrees(result, vote(p))
    assert json.loads(path.read_text())["profile"]["name"] == second
