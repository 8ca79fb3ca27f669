"""Curves from new, counts of failures, and components that fail on demand or are not repaired."""

import numpy as np
import pytest
import scipy.integrate

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from rarejax.repairable.markov import measures, selection

PAIR = rj.Repairable(rj.parallel("a", "b"), Exponential([1e-3, 2e-3]), Exponential([0.1, 0.05]))
BACKED_UP = rj.parallel("pump", "backup")
PUMP = Exponential(1e-4)
REPAIR = Exponential(0.1)


def test_the_unavailability_from_new(key):
    result = rj.estimate(key, PAIR, times=[0, 1, 10, 100])
    assert result.ok
    np.testing.assert_allclose(result.value, [0, 1.853702e-6, 9.817065e-5, 3.786910e-4], rtol=1e-6)


def test_the_expected_failures_and_the_mean_down_time(key):
    def frequency(t):
        a, b = (x / (x + y) * -np.expm1(-(x + y) * t) for x, y in [(1e-3, 0.1), (2e-3, 0.05)])
        return 1e-3 * (1 - a) * b + 2e-3 * (1 - b) * a

    result = rj.estimate(key, PAIR, measure="expected_failures", times=[300.0])
    assert result.value == pytest.approx(
        scipy.integrate.quad(frequency, 0, 300, epsabs=0)[0], rel=1e-9
    )
    assert rj.estimate(key, PAIR, measure="mdt").value == pytest.approx(1 / 0.15)


@pytest.mark.parametrize(
    "repair", [REPAIR, {"pump": REPAIR}, {"pump": REPAIR, "backup": None}, [REPAIR, None]]
)
def test_a_backup_that_fails_on_demand(repair, key):
    model = rj.Repairable(BACKED_UP, {"pump": PUMP, "backup": 0.02}, repair)
    assert rj.estimate(key, model, measure="mtbf").value == pytest.approx(500_500)
    # Each failure of the pump is a new trial, and the last is not followed by a repair.
    assert rj.estimate(key, model, measure="mttf").value == pytest.approx(500_490)


def test_a_backup_that_is_never_repaired(key):
    model = rj.Repairable(BACKED_UP, Exponential(1e-3), {"pump": REPAIR, "backup": None}, crews=1)
    assert rj.estimate(key, model).value == pytest.approx(1e-3 / 0.101)
    # From new, from the pump down, and from the backup lost.
    times = np.linalg.solve([[2e-3, -1e-3, -1e-3], [-0.1, 0.101, 0], [0, 0, 1e-3]], np.ones(3))
    assert rj.estimate(key, model, measure="mttf").value == pytest.approx(times[0])


def test_what_is_never_repaired_may_have_any_life(key):
    life = {"pump": PUMP, "backup": Weibull(2.0, 1e3)}
    model = rj.Repairable(BACKED_UP, life, {"pump": REPAIR, "backup": None})
    expected = 1e-4 / 0.1001 * -np.expm1(-0.1001 * 30) * -np.expm1(-(0.03**2))
    assert rj.estimate(key, model, times=[30.0]).value == pytest.approx(expected, rel=1e-12, abs=0)


def mixed(seed, repairs=True):
    rng = np.random.default_rng(seed)
    cut_sets = [
        [0, 1],
        [2, 3, 4],
        *(rng.choice(5, rng.integers(1, 4), False).tolist() for _ in range(2)),
    ]
    kinds = ["repaired", *rng.choice(["repaired", "lost", "demand"], 4)]
    life = [
        rng.uniform(0.01, 0.5) if kind == "demand" else Exponential(rng.uniform(0.01, 0.3))
        for kind in kinds
    ]
    repair = [
        Exponential(rng.uniform(0.3, 3)) if kind == "repaired" and repairs else None
        for kind in kinds
    ]
    return rj.Repairable(rj.Structure.from_cut_sets(cut_sets), life, repair)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]
)
def test_the_chain_agrees_with_independent_components(seed, key):
    """The two routes share nothing but the meaning of the model."""
    times = np.array([0.3, 20.0])
    for measure, at, repairs in [
        ("unavailability", None, True),
        ("mtbf", None, True),
        ("unavailability", times, True),
        ("expected_failures", times, True),
        ("unreliability", times, False),
    ]:
        model = mixed(seed, repairs)
        by_components = rj.estimate(key, model, measure=measure, times=at)
        assert by_components.details.states == 0
        parts = selection.for_any_numbers(model, selection.Question(measure, at, 2000))
        by_chain = measures.solve(model, parts, measure, at)
        np.testing.assert_allclose(by_chain.value, by_components.value, rtol=1e-9, atol=1e-15)


def test_a_system_that_can_last_for_ever_has_an_infinite_mttf(key):
    model = rj.Repairable(BACKED_UP, {"pump": PUMP, "backup": 0.02}, None)
    result = rj.estimate(key, model, measure="mttf")
    assert (result.value, result.status) == (np.inf, rj.Status.INFINITE)


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "expected"), [("mtbf", -1.0), ("mttf", -500_500 / 500_490)])
def test_the_derivative_in_a_probability_of_failure_on_demand(measure, expected, key):
    model = rj.Repairable(BACKED_UP, {"pump": PUMP, "backup": 0.02}, REPAIR)
    assert rj.sensitivity(key, model, measure=measure).elasticity.life["backup"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rj.Repairable(BACKED_UP, [PUMP, 1.2], REPAIR), "'backup' fails on demand"),
        (lambda: rj.Repairable(BACKED_UP, [0.1, 0.2], REPAIR), "must be laws"),
        (lambda: rj.Repairable(BACKED_UP, PUMP, {"pump": REPAIR}), "nothing for 'backup'"),
        (
            lambda: rj.Repairable(
                BACKED_UP, [PUMP, 0.1], REPAIR, propagation={("pump", "backup"): 0.1}
            ),
            "both ends",
        ),
        (lambda: rj.repairable.exact(PAIR, measure="mttf", times=[1.0]), "not a function of time"),
        (lambda: rj.repairable.exact(PAIR, times=[-1.0]), "not negative"),
        (lambda: rj.repairable.exact(PAIR, measure="expected_failures"), "time="),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rj.ModelError, match=message):
        build()


def test_a_repair_time_that_cannot_be_used_is_named():
    with pytest.warns(UserWarning, match="'backup' is not used"):
        rj.Repairable(BACKED_UP, [PUMP, 0.02], {"pump": REPAIR, "backup": REPAIR})
