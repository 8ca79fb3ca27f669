"""The samplers on curves, down times, counts of failures, demands and lasting failures."""

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential, Gamma, LogNormal, Weibull
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.driver.stored_runs import interrupt_after
from tests.problems.stress import generate
from tests.problems.stress.repairable_over_time import erlang_unavailability, renewal_unavailability

SAMPLERS = ("importance_sampling", "restart", "splitting", "crude")
PAIR = rj.Repairable(rj.parallel("a", "b"), Exponential([0.02, 0.05]), Exponential([1, 0.5]), 1, 30)
TIMES = np.array([30.0, 0.0, 1.0, 20.0])


def station(valve=0.1, tank_rate=0.01, law=Exponential):
    """Two pumps share a crew. The valve fails on demand, and the tank is never repaired."""
    logic = rj.any_of(rj.all_of("a", "valve"), rj.all_of("a", "b", "tank"), rj.all_of("b", "spare"))
    tank = Exponential(tank_rate)
    life = {"a": law(0.05), "b": law(0.1), "valve": valve, "tank": tank, "spare": 0.03}
    repair = {"a": law(1.0), "b": law(0.5), "tank": None}
    return rj.Repairable(logic, life, repair, crews=1, time=30.0)


def in_disguise(rate):
    """An exponential law that goes to the simulator for any laws."""
    return Weibull(1.0, 1 / rate)


def exactly(model, **options):
    return rj.repairable.exact(model, **options).value


def assert_sampled_right(key, model, method, exact_model=None, **options):
    result = rj.estimate(key, model, method=method, rtol=0.03, **options)
    assert np.all(result.ok)
    assert_agrees(result, exactly(model if exact_model is None else exact_model, **options))


def test_the_unavailability_from_new_in_any_order_of_times(key):
    assert_sampled_right(key, PAIR, "importance_sampling", times=TIMES)


@pytest.mark.slow
@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(
    "options",
    [{"measure": "mdt"}, {"measure": "expected_failures"}, {"times": TIMES[[0, 3]]}],
    ids=["mdt", "expected_failures", "curve"],
)
def test_every_sampler_takes_demands_and_lasting_failures(method, options, key):
    assert_sampled_right(key, station(), method, **options)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["mtbf", "mttf", "unreliability", "expected_failures"])
def test_so_does_the_simulator_for_any_laws(measure, key):
    assert_sampled_right(key, station(law=in_disguise), "sampling", station(), measure=measure)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["unavailability", "mtbf", "mttf", "unreliability"])
def test_a_system_that_can_start_down(measure, key):
    logic = rj.any_of(rj.all_of("pump", "x"), rj.all_of("x", "y"))
    life = {"pump": Exponential(0.01), "x": 0.2, "y": 0.01}
    model = rj.Repairable(logic, life, {"pump": Exponential(1.0)}, time=10.0)
    assert_sampled_right(key, model, "sampling", measure=measure)


@pytest.mark.slow
def test_a_curve_of_units_that_wear_out(key):
    model = rj.Repairable.from_groups(3, 1, Gamma(2.0, 500.0), Gamma(2.0, 1.0))
    times = [3.0, 100.0, 3000.0]
    result = rj.estimate(key, model, times=times, rtol=0.05)
    assert np.all(result.ok)
    assert_agrees(result, [erlang_unavailability((2, 2), 1000.0, 2.0, t) ** 3 for t in times])


@pytest.mark.slow
def test_a_repair_that_began_long_before_the_instant_is_not_missed():
    """A tenth of each unit's unavailability is due to repairs that have run for ten means."""
    repair = LogNormal(0.0, 1.5)
    model = rj.Repairable.from_groups(3, 1, Exponential(1e-4), repair)
    runs = [rj.estimate(key, model, times=[150.0], rtol=0.05) for key in keys(16)]
    assert all(run.ok and run.method == "importance_sampling" for run in runs)
    exact = renewal_unavailability(1e-4, repair, 150.0) ** 3
    assert_unbiased([run.value[0] for run in runs], exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"measure": "mdt"}, {"measure": "expected_failures"}, {"times": [20.0]}],
    ids=["mdt", "expected_failures", "curve"],
)
def test_rare_answers_are_unbiased_and_cover(options):
    model = station(valve=1e-4, tank_rate=1e-5)
    sampler = rj.repairable.importance_sampling
    with jax.enable_x64():
        prepared = sampler.prepare(model, **options)
        run = jax.jit(lambda key: sampler(key, model, 2048, prepared=prepared, **options))
        results = jax.lax.map(run, keys(40))
        low, high = results.interval()
    exact = np.ravel(exactly(model, **options))[0]
    assert_unbiased(np.ravel(results.value), exact)
    assert_covers(np.ravel(low), np.ravel(high), exact)


@pytest.mark.slow
def test_the_steering_gives_up_a_failure_that_the_demands_have_ruled_out(key):
    """Slow units would be held down for ever, in the hope that a backup which works had failed."""
    model = generate("repairable_over_time", 23).model()
    result = rj.repairable.importance_sampling(key, model, 2048, measure="mtbf", max_steps=10_000)
    assert result.ok
    assert_agrees(result, exactly(model, measure="mtbf"))


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["mdt", "expected_failures"])
def test_sampled_gradients(measure, key):
    exact = rj.sensitivity(key, station(), measure=measure)
    sampled = rj.sensitivity(key, station(), measure=measure, method="sampling", rtol=0.03)
    for got, error, expected in zip(
        *map(jax.tree.leaves, (sampled.gradient, sampled.std_error, exact.gradient)), strict=True
    ):
        np.testing.assert_array_less(np.abs(got - expected), 4.5 * error + 1e-12)


@pytest.mark.slow
def test_a_curve_is_saved_and_resumed(key, tmp_path):
    options = {"times": TIMES, "method": "importance_sampling", "checkpoint": tmp_path / "run"}
    part = rj.estimate(key, PAIR, progress=interrupt_after(1), **options)
    assert np.all(part.status == rj.Status.INTERRUPTED)
    result = rj.estimate(key, PAIR, **options)
    assert_agrees(result, exactly(PAIR, times=TIMES))
    rj.save(result, tmp_path / "result")
    np.testing.assert_array_equal(rj.load(tmp_path / "result").interval(), result.interval())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"measure": "mdt"}, {"times": [1.0, 20.0]}])
def test_a_stack(options, key):
    members = [station(valve) for valve in (0.3, 1e-2, 1e-5)]
    result = rj.estimate(key, rj.stack(members), method="sampling", rtol=0.05, **options)
    assert_agrees(result, np.stack([exactly(each, **options) for each in members]))


@pytest.mark.slow
def test_a_curve_in_float32(key):
    result = rj.estimate(key, station(), method="sampling", times=[20], rtol=0.03, dtype="float32")
    assert_agrees(result, exactly(station(), times=[20]))


def test_an_infinite_mttf_is_not_simulated(key):
    model = rj.Repairable(rj.parallel("pump", "backup"), [LogNormal(0.0, 1.0), 0.02], None)
    with pytest.raises(rj.ModelError, match="infinite"):
        rj.estimate(key, model, measure="mttf", method="sampling")


def test_a_preparation_for_other_times_is_refused(key):
    prepared = rj.repairable.crude.prepare(PAIR, times=[1.0])
    with pytest.raises(rj.ModelError, match="times="):
        rj.repairable.crude(key, PAIR, 100, times=[1.0, 2.0], prepared=prepared)
