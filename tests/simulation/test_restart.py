import jax
import numpy as np
import pytest

from rarejax.core.status import Status
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.restart import simulate_restart, split_or_kill
from rarejax.simulation.retrial_stack import Entry, Trials
from tests.simulation import mm1


def cycles(measure):
    return ReplicationScheme.from_start(measure, regenerative=True)


def apply_rule(numbers, r_previous, r_before, r_after, kill_level=0.0):
    numbers = np.array(numbers)
    entry = Entry(None, None, None, kill_level, r_previous)
    trials = Trials(entry, numbers, mask=np.ones(len(numbers), bool))
    n_trials, _ = split_or_kill(trials, r_before, r_after, np.zeros(len(numbers), bool))
    return n_trials.tolist()


def test_a_rise_splits_by_the_ratio_of_the_cumulative_retrials():
    assert apply_rule([0, 1, 2], r_previous=1.0, r_before=3.0, r_after=12.0) == [4, 4, 4]


def test_only_the_original_survives_a_fall_below_the_threshold():
    assert apply_rule([0, 1, 2], r_previous=1.0, r_before=3.0, r_after=1.0) == [1, 0, 0]


def test_a_jump_over_two_thresholds_shares_the_retrials_between_them():
    """With R_1 = 2 and R_2 = 3, two of the six trials survive a fall to between the thresholds."""
    assert apply_rule(range(6), r_previous=1.0, r_before=6.0, r_after=2.0) == [1, 1, 0, 0, 0, 0]


def test_a_retrial_remembers_where_it_was_born():
    born_at_3 = {"numbers": [0], "r_previous": 3.0, "r_before": 12.0, "kill_level": 1.5}
    assert apply_rule(**born_at_3, r_after=3.0) == [1]
    assert apply_rule(**born_at_3, r_after=1.0) == [0]


def test_crude_simulation_of_a_queue():
    rates = mm1.rates(0.7)
    expected = mm1.exact("unavailability", rates)
    mm1.assert_calibrated(mm1.crude, rates, cycles("unavailability"), 16_384, expected)


@pytest.mark.parametrize(
    "measure",
    [
        "unavailability",
        pytest.param("mtbf", marks=pytest.mark.slow),
        pytest.param("unreliability", marks=pytest.mark.slow),
    ],
)
def test_restart_of_a_queue_at_1e_7(measure):
    rates = mm1.rates(0.25)
    mm1.assert_calibrated(mm1.restart, rates, cycles(measure), 4096, mm1.exact(measure, rates))


@pytest.mark.slow
def test_the_caps_are_statuses(key):
    @jax.jit
    def status(thresholds, max_steps):
        _, diagnostics = simulate_restart(
            key,
            mm1.Queue(mm1.rates(0.25)),
            cycles("unavailability"),
            thresholds,
            replications=1000,
            lanes=64,
            capacity=1024,
            max_steps=max_steps,
        )
        return diagnostics.status

    assert status(mm1.thresholds(3), 10_000) == Status.OK
    assert status(mm1.thresholds(3), 5) == Status.STEP_CAP
    assert status(mm1.thresholds(1e9), 10_000) == Status.STACK_FULL
