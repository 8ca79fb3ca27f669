"""The PFD and the PFH, against reference values, closed forms and differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Constant, Exponential, Normal, Shifted, Weibull
from rarejax.safety.sil import band
from tests.reference import row_id, rows

KEY = jax.random.key(0)
YEAR = 8760.0


def mean(model, measure="pfd", **options):
    result = rj.estimate(KEY, model, measure=measure, **options)
    assert np.all(result.ok), result
    return result


def logic_of(top):
    if isinstance(top, str):
        return rj.any_of(top)
    if "atleast" in top:
        return rj.at_least(top["atleast"], top["of"])
    ((gate, parts),) = top.items()
    return {"or": rj.any_of, "and": rj.all_of}[gate](list(map(logic_of, parts)))


@pytest.mark.parametrize("row", rows("proof_tests"), ids=row_id)
def test_reference_cases(row):
    components = {
        name: rj.ProofTested(
            each["rate"],
            each["test_interval"],
            first_test=each["first_test"],
            repair_rate=each.get("repair_rate"),
        )
        for name, each in row["events"].items()
    }
    model = rj.System(logic_of(row["top"]), components, time=row["mission_time"])
    pfd = mean(model)
    assert pfd.value == pytest.approx(row["pfd_avg"], rel=1e-9, abs=0)
    assert pfd.details.peak == pytest.approx(row["pfd_max"], rel=1e-9, abs=0)
    assert mean(model, "pfh").value == pytest.approx(row["pfh"], rel=1e-9, abs=0)
    if last := row.get("last_interval"):
        start = last["window"][0]
        assert mean(model, start=start).value == pytest.approx(last["pfd_avg"], rel=1e-9)
        assert mean(model, "pfh", start=start).value == pytest.approx(last["pfh"], rel=1e-9, abs=0)


def test_coverage_and_common_cause_give_the_reference_models():
    reference = {row["name"]: row["pfd_avg"] for row in rows("proof_tests")}
    partial = rj.ProofTested(2.5e-6, YEAR, coverage=0.9, overhaul=10 * YEAR)
    one = rj.System(rj.series("a"), partial, time=10 * YEAR)
    assert mean(one).value == pytest.approx(reference["1oo1_partial_coverage"], rel=1e-9)
    two = rj.System(rj.parallel("a", "b"), rj.ProofTested(2.5e-6, YEAR), time=YEAR)
    two = rj.common_cause(two, ["a", "b"], beta=0.1)
    assert mean(two).value == pytest.approx(reference["1oo2_beta"], rel=1e-9)


@pytest.mark.parametrize("repair_rate", [1e-3, 0.1, 100.0, 1e5])
def test_a_repair_of_any_speed_is_resolved(repair_rate):
    rate = 1e-5
    total = rate + repair_rate
    exact = rate / total * (1 + np.expm1(-total * YEAR) / (total * YEAR))
    model = rj.System(rj.series("a"), rj.Monitored(rate, repair_rate), time=YEAR)
    assert mean(model).value == pytest.approx(exact, rel=1e-10, abs=0)
    assert mean(model, "pfh").value == pytest.approx(rate * (1 - exact), rel=1e-10)


@pytest.mark.parametrize(
    "law", [Weibull(0.3, 1e9), Weibull(3.0, 2e4), Shifted(Exponential(1e-5), 3000.0)], ids=str
)
def test_a_component_that_is_never_restored_fails_at_most_once(law):
    model = rj.System(rj.parallel("a", "b"), {"a": law, "b": 0.01}, time=YEAR)
    exact = 0.01 * float(law.cdf(YEAR)) / YEAR
    assert mean(model, "pfh").value == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_failure_at_a_set_time_counts_and_has_no_gradient():
    model = rj.System(rj.parallel("a", "b"), {"a": Constant(2190.0), "b": 0.01}, time=YEAR)
    of_pfd = rj.sensitivity(KEY, model, measure="pfd")
    assert of_pfd.estimate.value == pytest.approx(0.0075)
    assert of_pfd.gradient.components["a"].value == pytest.approx(-0.01 / YEAR)
    of_pfh = rj.sensitivity(KEY, model, measure="pfh")
    assert of_pfh.estimate.value == pytest.approx(0.01 / YEAR)
    assert np.isnan(of_pfh.gradient.components["b"])


def test_a_density_too_narrow_for_the_nodes_is_not_ok():
    model = rj.System(rj.series("a"), Normal(1234.5, 1e-3), time=YEAR)
    assert rj.estimate(KEY, model, measure="pfh").status == rj.Status.NOT_CONVERGED
    assert mean(model).value == pytest.approx(1 - 1234.5 / YEAR, rel=1e-8)


def test_a_small_frequency_beside_a_large_probability():
    logic = rj.series("operator", rj.parallel("a", "b", "c"))
    channel = rj.ProofTested(1e-9, YEAR)
    model = rj.System(logic, {"operator": 1e-3, **dict.fromkeys("abc", channel)}, time=YEAR)
    exact = (1 - 1e-3) * (-np.expm1(-1e-9 * YEAR)) ** 3 / YEAR
    assert mean(model, "pfh").value == pytest.approx(exact, rel=1e-7, abs=0)


def test_a_peak_between_tests():
    """One channel is in repair after the test, while the other ages from new."""
    components = {
        "a": rj.ProofTested(1e-4, 5000, first_test=1000, repair_rate=3e-2),
        "b": rj.ProofTested(1e-4, 5000, first_test=1000),
    }
    model = rj.System(rj.parallel("a", "b"), components, time=1060)
    found = scipy.optimize.minimize_scalar(
        lambda t: -float(np.prod(model.probabilities(t))), bounds=(1000, 1060), method="bounded"
    )
    details = mean(model, start=1000).details
    assert 1010 < found.x < 1055
    assert details.peak == pytest.approx(-found.fun, rel=1e-9)
    assert details.peak_time == pytest.approx(found.x, abs=0.01)


def mixed(rates, intervals, firsts, time):
    tested = {
        name: rj.ProofTested(
            rate, interval, first_test=first, repair_rate=0.05, coverage=0.8, overhaul=2345.0
        )
        for name, rate, interval, first in zip("abc", rates, intervals, firsts, strict=True)
    }
    others = {
        "d": Weibull(2.0, 9e4),
        "e": rj.ProofTested(1e-5, 777.0, repair_rate=0.1, detected_rate=1e-4),
    }
    return rj.System(
        rj.series(rj.k_of_n(2, "a", "b", "c"), rj.parallel("d", "e")), tested | others, time
    )


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1))
def test_the_mean_is_that_of_the_curve(seed):
    rng = np.random.default_rng(seed)
    intervals, firsts = rng.uniform(300, 2000, (2, 3))
    model = mixed(10 ** rng.uniform(-8, -4, 3), intervals, firsts, 4000.0)
    schedules = [*zip(firsts, intervals, strict=True), (2345, 2345), (777, 777)]
    edges = np.unique(
        [0, 4000, *(t for each in schedules for t in np.arange(each[0], 4000, each[1]))]
    )
    x, weights = np.polynomial.legendre.leggauss(100)
    times = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2
    curve = rj.estimate(KEY, model, times=np.resize(times, 5000)).value[: times.size]
    exact = np.diff(edges) @ curve.reshape(times.shape) @ weights / 2 / 4000
    assert mean(model).value == pytest.approx(exact, rel=1e-9, abs=0)


def assert_slopes_are_central_differences(model, measure, rel):
    result = rj.sensitivity(KEY, model, measure=measure)
    step = 1e-6
    for name, value, gradient, _, _ in result.rows():
        ends = [mean(member(model, name, value * (1 + sign * step)), measure) for sign in (-1, 1)]
        difference = (ends[1].value - ends[0].value) / (2 * step * value)
        floor = 1e-7 * result.estimate.value / value
        assert gradient == pytest.approx(difference, rel=rel, abs=floor), name


def member(model, name, value):
    return jax.tree.map(lambda leaf: leaf[0], rj.sweep(model, {name: [value]}))


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["pfd", "pfh"])
def test_every_derivative(measure):
    model = mixed([1e-5, 2e-5, 4e-5], [700.0, 1100.0, 1900.0], [333.0, 500.0, 901.0], 4000.0)
    assert_slopes_are_central_differences(model, measure, rel=1e-5)


@pytest.mark.parametrize("measure", ["pfd", "pfh"])
@pytest.mark.parametrize(("names", "time"), [("ab", 4500.0), ("a", 4000.0)])
def test_tests_that_coincide_with_each_other_or_with_the_end(measure, names, time):
    model = rj.System(rj.parallel(*names), rj.ProofTested(1e-5, 1000.0), time)
    # A difference across a kink is only right to the first order of its step.
    assert_slopes_are_central_differences(model, measure, rel=1e-3)


@pytest.mark.parametrize("time", [4000.0, 4500.0])
def test_one_interval_for_three_channels(time):
    def trip(interval):
        return rj.System(rj.parallel("a", "b", "c"), rj.ProofTested(1e-5, interval), time)

    (_, slopes, _) = jax.tree.leaves(rj.sensitivity(KEY, trip(1000.0), measure="pfd").gradient)
    difference = (mean(trip(1000.001)).value - mean(trip(999.999)).value) / 0.002
    assert slopes == pytest.approx([difference / 3] * 3, rel=1e-5, abs=0)


def test_a_stack_has_as_many_tests_as_each_member_needs():
    model = rj.System(rj.series("a"), rj.ProofTested(1e-6, YEAR), time=YEAR)
    intervals = YEAR / np.array([1, 12, 365])
    exact = 1 + np.expm1(-1e-6 * intervals) / (1e-6 * intervals)
    stack = rj.sweep(model, {"a.interval": intervals})
    np.testing.assert_allclose(mean(stack).value, exact, rtol=1e-9)


def test_folded_switches_have_no_gradient():
    model = rj.System(rj.series("a", "off"), {"a": rj.ProofTested(1e-6, YEAR), "off": 0.0}, YEAR)
    result = rj.sensitivity(KEY, model, measure="pfd", fold=True)
    assert np.isnan(result.gradient.components["off"])
    assert result.gradient.components["a"].rate == pytest.approx(YEAR / 2, rel=0.01)


@pytest.mark.parametrize(
    ("measure", "values"),
    [
        ("pfd", [0.1, 0.09, 1e-2, 9e-3, 1e-4, 9e-5, 1e-9]),
        ("pfh", [1e-5, 9e-6, 1e-6, 9e-7, 1e-8, 9e-9, 0]),
    ],
)
def test_the_bands_include_their_lower_ends(measure, values):
    assert band(measure, np.array(values)).tolist() == [0, 1, 1, 2, 3, 4, 4]


def test_the_band_of_a_frequency_is_by_the_hour():
    in_years = rj.System(rj.series("a"), rj.ProofTested(5e-8 * YEAR, 1.0), time=1.0)
    assert mean(in_years, "pfh", hours=YEAR).details.sil == 3


def test_the_sensitivity_of_one_instant_points_to_the_mean():
    model = rj.System(rj.series("a"), rj.ProofTested(1e-6, 720.0), time=YEAR)
    assert "measure='pfd'" in repr(rj.sensitivity(KEY, model))
    assert "measure='pfd'" not in repr(rj.sensitivity(KEY, model, measure="pfd"))


TESTED = rj.ProofTested(1e-6, YEAR)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: mean(rj.System(rj.series("a"), TESTED)), "time="),
        (lambda: mean(rj.System(rj.series("a"), TESTED, 10), start=10), "length"),
        (lambda: mean(rj.System(rj.series("a"), TESTED, 10), method="sampling"), "no sampler"),
        (lambda: mean(rj.System(rj.xor("a", "b"), TESTED, 10), "pfh"), "coherent"),
        (lambda: mean(rj.System(rj.series("a"), rj.ProofTested(1, 1e-6), 10)), "units"),
        (lambda: mean(rj.System(rj.series("a"), TESTED), "mttf"), "lifetime"),
        (lambda: rj.Repairable(rj.series("a"), TESTED, Exponential(1.0)), "for a System"),
        (lambda: rj.ProofTested(1e-6, 0), "interval must be positive"),
        (lambda: rj.ProofTested(1e-6, 1, coverage=90), "between 0 and 1"),
        (lambda: rj.ProofTested(1e-6, 1, overhaul=10), "coverage"),
        (lambda: rj.ProofTested(1e-6, 1, detected_rate=1e-5), "repair"),
    ],
)
def test_refusals(ask, cause):
    with pytest.raises(rj.ModelError, match=cause):
        ask()


def test_a_traced_interval_of_zero_ends_with_a_status():
    model = rj.System(rj.series("a"), TESTED, YEAR)
    broken = eqx.tree_at(lambda each: jax.tree.leaves(each)[1], model, np.zeros(1))
    assert rj.safety.exact(broken).status == rj.Status.INVALID_PARAMETER
