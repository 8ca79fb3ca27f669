import numpy as np
import pytest
import scipy.linalg

from rarejax.simulation.process import State, Step
from rarejax.simulation.replication import ReplicationScheme
from tests.simulation import mm1
from tests.simulation.mm1 import LIMIT


def window(measure, warm_up, length):
    return ReplicationScheme(
        warm_up=np.float64(warm_up),
        window=np.float64(length),
        stationary_start=np.False_,
        renewed=np.bool_(measure == "mttf"),
        measure=measure,
        regenerative=False,
    )


def outcome(scheme, customers, clocks, horizon=None):
    """The outcome of one step between two numbers of customers, and between two times."""
    before, after = (
        State(np.array([n], np.int32), np.array([t]))
        for n, t in zip(customers, clocks, strict=True)
    )
    step = Step(after, after.clock - before.clock, causes=None)
    return scheme.outcome(mm1.Queue(mm1.rates(0.5), horizon=horizon), before, step)


def test_a_window_counts_only_what_follows_its_warm_up():
    result = outcome(window("unavailability", 5, 10), (LIMIT, LIMIT - 1), (-2.0, 0.5))
    assert (result.reward, result.time, result.ended) == (0.5, 0.5, False)


def test_a_failure_renews_the_process_in_a_window_for_the_mttf():
    result = outcome(window("mttf", 5, 10), (LIMIT - 1, LIMIT), (1.0, 3.0))
    assert (result.reward, result.ended) == (1, False)
    assert (result.state.inner, result.state.clock) == (0, 3.0)


@pytest.mark.parametrize(
    ("customers", "time", "reward", "ended"),
    [((1, 2), 1, 0, False), ((1, 0), 1, 0, True), ((2, 2), 4, 0, True), ((11, 12), 1, 1, True)],
)
def test_a_regenerative_mission_has_three_ways_to_end(customers, time, reward, ended):
    scheme = ReplicationScheme.from_start("unreliability", regenerative=True)
    result = outcome(scheme, customers, (0.0, float(time)), horizon=4.0)
    assert (result.reward, result.ended) == (reward, ended)


@pytest.mark.slow
def test_windows_of_a_queue():
    rates = mm1.rates(0.25)
    expected = mm1.exact("unavailability", rates)
    mm1.assert_calibrated(mm1.restart, rates, window("unavailability", 60, 200), 64, expected)


@pytest.mark.slow
def test_missions_of_a_queue():
    generator = np.diag([0.25] * LIMIT, 1) + np.diag([1.0] * (LIMIT - 1) + [0.0], -1)
    generator -= np.diag(generator.sum(1))
    expected = scipy.linalg.expm(50 * generator)[0, -1]
    scheme = ReplicationScheme.from_start("unreliability", regenerative=False)
    mm1.assert_calibrated(mm1.restart, mm1.rates(0.25), scheme, 512, expected, horizon=50.0)
