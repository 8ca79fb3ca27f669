"""Proof-tested components, from tables and from Open-PSA's formulas."""

import jax
import numpy as np
import pytest
import scipy.linalg

import rarejax as rj
from tests.io.open_psa.documents import TIME, TOP, define, floats, value

KEY = jax.random.key(0)
PAIR = "cut set\nA,B\n"


def mean(model, measure="pfd"):
    result = rj.estimate(KEY, model, measure=measure)
    assert result.ok
    return result.value


def test_two_channels_in_a_table(outcome):
    table = "name,rate,test interval,mttr\nA,2e-6,8760,8\nB,2e-6,8760,8\n"
    model, warnings = outcome(PAIR, table)
    assert mean(model) == pytest.approx(1.009833e-4, rel=1e-6)
    assert "longest time between tests, 8760" in warnings
    with pytest.raises(rj.ModelError, match="measure='pfd'"):
        outcome(PAIR, table, measure="unavailability")


def test_every_column_with_its_unit(outcome):
    table = (
        "Tag;λDU (FIT);λDD (FIT);Proof test interval (months);First test (h);PTC (%);"
        "Overhaul (years);MTTR (h);PFDavg\nA;500;2000;12;100;90;10;8;0,004\nB;100;;;;;;4;\n"
    )
    model, warnings = outcome(PAIR, table, time="10y")
    expected = rj.ProofTested(
        5e-7,
        8760,
        first_test=100,
        repair_rate=1 / 8,
        coverage=0.9,
        overhaul=87600,
        detected_rate=2e-6,
    )
    np.testing.assert_allclose(jax.tree.leaves(model.components["A"]), jax.tree.leaves(expected))
    assert model.components["B"] == rj.Monitored(1e-7, 1 / 4)
    assert "'PFDavg' is not used" in warnings


def test_the_tests_may_be_in_a_table_of_their_own(outcome, save):
    tests = save("tests.csv", "name,test interval\nA,720\n")
    model, _ = outcome(PAIR, "name,rate,EF\nA,1e-6,3\nB,1e-6,\n", components=tests, time=720)
    assert model.components["A"] == rj.ProofTested(1e-6, 720)
    rates = rj.uncertainty(KEY, model, measure="pfd", n=50).models.components["A"].rate
    assert rates.std() > 1e-7


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("name,law,test interval\nA,Weibull(2;9),720", "constant rate"),
        ("name,rate,test interval,coverage\nA,1e-6,720,90", "add a % sign"),
        ("name,rate,test interval\nA,1e-6,0", r":2.*interval must be positive"),
        ("name,rate,test interval\nA,1e-6,720\nA,1e-6,360", "twice"),
        ("name,rate,test interval,repair law\nA,1e-6,720,Constant(8)", "exponential repair"),
    ],
)
def test_tables_that_are_refused(outcome, table, cause):
    with pytest.raises(rj.ModelError, match=cause):
        outcome(PAIR, table, probability=0.1, time=100)


def test_what_needs_an_interval_is_named(outcome):
    _, warnings = outcome(PAIR, "name,rate,coverage\nA,1e-6,0.9\nB,1e-6,\n", time=100)
    assert "no test interval, so 'coverage' is not used" in warnings


def test_written_components_read_back(tmp_path):
    components = {
        "A": rj.ProofTested(1e-5, 700, repair_rate=0.1, coverage=0.9, detected_rate=1e-4),
        "B": rj.Monitored(1e-4, 0.2),
    }
    model = rj.System(rj.parallel("A", "B"), components, time=3000)
    rj.write(model, tmp_path / "pair.xml")
    assert mean(rj.read(tmp_path / "pair.xml"), "pfh") == pytest.approx(
        mean(model, "pfh"), rel=1e-12, abs=0
    )


def complete(*numbers):
    return define("basic-event", "A", f"<periodic-test>{floats(*numbers)}{TIME}</periodic-test>")


def by_markov_chain(numbers, time):
    """The probability of being down, its integral and the expected failures.

    The states are working, failed and in repair, then working and failed while under test.
    """
    rate, in_test, repair, interval, first, gamma, duration, available, sigma, omega = numbers
    generator = np.zeros((7, 7))
    for source, target, speed in [
        (0, 1, rate),
        (2, 0, repair * (1 - omega)),
        (2, 1, repair * omega),
        (3, 4, in_test),
    ]:
        generator[source, [source, target]] += -speed, speed
    is_down = np.array([0, 1, 1, 1 - available, 1, 0, 0])
    generator[:, 5] = is_down
    generator[[0, 3], 6] = rate, in_test * available
    begin, end = np.eye(7), np.eye(7)
    begin[0] = [0, 0, 0, 1 - gamma, gamma, 0, gamma if available else 1]
    begin[1] = [0, 0, 0, 0, 1, 0, 0]
    end[3] = [1, 0, 0, 0, 0, 0, 0]
    end[4] = [0, 1 - sigma, sigma, 0, 0, 0, 0]

    state, now = np.eye(7)[0], 0.0
    for test in np.arange(first, time, interval):
        for instant, jump in ((test, begin), (test + duration, end)):
            if instant < time:
                state = state @ scipy.linalg.expm(generator * (instant - now)) @ jump
                now = instant
    state = state @ scipy.linalg.expm(generator * (time - now))
    return state @ is_down, state[5] / time, state[6] / time


@pytest.mark.parametrize("available", [0, 1])
@pytest.mark.parametrize("time", [200, 1805, 8760])
def test_the_complete_periodic_test(read, available, time):
    numbers = (1e-4, 1e-3, 0.01, 720, 360, 0.002, 10, available, 0.9, 0.05)
    model = read(TOP, complete(*numbers), time=time)
    found = value(model), mean(model), mean(model, "pfh")
    assert found == pytest.approx(by_markov_chain(numbers, time), rel=1e-9)


def test_the_complete_periodic_test_is_as_scram_has_it(read):
    model = read(TOP, complete(1e-5, 1e-5, 0.1, 720, 360, 0.001, 2, 1, 0.9, 0.001))
    assert value(model) == pytest.approx(0.00567901, rel=1e-6)


@pytest.mark.slow
def test_the_derivatives_of_the_complete_periodic_test(read):
    numbers = np.array([1e-4, 1e-3, 0.01, 720, 360, 0.002, 10, 0, 0.9, 0.05])
    model = read(TOP, complete(*numbers), time=3000)
    gradient = rj.sensitivity(KEY, model, measure="pfd").gradient.components["A"].numbers
    for place in np.flatnonzero(numbers):
        step = 1e-4 * numbers * (np.arange(10) == place)
        low, high = (by_markov_chain(numbers + sign * step, 3000)[1] for sign in (-1, 1))
        assert gradient[place] == pytest.approx((high - low) / (2 * step[place]), rel=1e-5)
    assert np.isnan(rj.sensitivity(KEY, model, measure="pfh").gradient.time)


@pytest.mark.parametrize("wrong", [(5, 1.5), (6, 800), (3, 0)])
def test_a_complete_periodic_test_out_of_range(read, wrong):
    numbers = [1e-5, 1e-5, 0.1, 720, 360, 0.001, 2, 1, 0.9, 0.001]
    numbers[wrong[0]] = wrong[1]
    with pytest.raises(rj.ModelError, match=r"model\.xml:4: <periodic-test> has"):
        read(TOP, complete(*numbers))


def test_a_test_in_another_unit_of_time(read):
    in_days = f"<div>{TIME}{floats(24)}</div>"
    event = f"<periodic-test>{floats(24e-5, 30, 30)}{in_days}</periodic-test>"
    model = read(TOP, define("basic-event", "A", event))
    same = rj.System(rj.series("A"), rj.ProofTested(1e-5, 720), time=8760)
    for measure in ("pfd", "pfh"):
        assert mean(model, measure) == pytest.approx(mean(same, measure), rel=1e-12)


def test_a_formula_that_steps_at_one_time(read):
    event = f"<ite><lt>{TIME}{floats(10)}</lt>{floats(0.5, 0.001)}</ite>"
    model = read(TOP, define("basic-event", "A", event), time=1e6)
    result = rj.sensitivity(KEY, model, measure="pfd")
    assert result.estimate.value == pytest.approx(0.001 + 0.499 * 10 / 1e6, rel=1e-9)
    assert result.gradient.components["A"].numbers[0] == pytest.approx(0.499 / 1e6, rel=1e-9)
    with pytest.raises(rj.ModelError, match="how often it fails"):
        mean(model, "pfh")


def test_a_formula_whose_jumps_cannot_be_listed(read):
    event = f"<ite><lt><mod>{TIME}{floats(720)}</mod>{floats(2)}</lt>{floats(1, 0)}</ite>"
    with pytest.raises(rj.ModelError, match="'A' jumps"):
        mean(read(TOP, define("basic-event", "A", event)))
