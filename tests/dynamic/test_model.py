"""Building a tree: what is refused, what is warned of, and what the driver does with one."""

import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential, Normal, Weibull
from rarejax.dynamic.sampling.finiteness import is_sure_to_fail

LIFE = Exponential(1.0)
COLD = rj.BasicEvent(LIFE, dormancy=0)
REPAIRED = rj.BasicEvent(LIFE, repair=LIFE)
PAIR = rj.all_of("a", "b")


def tree(top, components=COLD, *rules, time=1.0):
    return rj.DynamicTree(top, components, time, rules=rules)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tree(rj.all_of(rj.spare("a", "b"), rj.spare("a", "c"))), "primary of two"),
        (lambda: tree(rj.all_of("a", rj.not_("b"))), "NOT and XOR"),
        (lambda: tree(rj.any_of("a", rj.dependency("a", "b"))), "has no output"),
        (lambda: tree(rj.priority_or("a", "b"), REPAIRED), "under a priority OR"),
        (lambda: tree(PAIR, REPAIRED, rj.dependency("a", "b")), "under a dependency"),
        (lambda: tree(PAIR, REPAIRED, rj.in_sequence("a", "b")), "under a sequence"),
        (lambda: tree(PAIR, Weibull(2.0), rj.in_sequence("c", PAIR)), "holds it back through"),
        (lambda: tree(PAIR, LIFE, rj.repair_unit("a", "b")), "no repair time"),
        (lambda: tree(PAIR, LIFE, rj.inspection(PAIR, "a", every=1)), "is a gate"),
        (lambda: tree(PAIR, {"a": LIFE, "bb": LIFE}), "Did you mean 'b'"),
        (lambda: tree(PAIR, {"a": LIFE}), "nothing for 'b'"),
        (lambda: tree(PAIR, Normal(1.0, 1.0)), "can be negative"),
        (lambda: tree(PAIR, rj.BasicEvent()), "Nothing in this tree is random"),
        (lambda: rj.BasicEvent(LIFE, dormancy=-1), "not negative"),
        (lambda: rj.BasicEvent(LIFE, phases=2, threshold=3), "phases is only 2"),
        (lambda: rj.priority_and({"a", "b"}), "not a set"),
        (lambda: rj.inspection("a", every=Weibull(2.0)), "Exponential law"),
        (lambda: rj.System(rj.any_of("c", rj.spare("a", "b")), 0.1), "needs a rarejax.DynamicTree"),
    ],
)
def test_a_faulty_tree_is_refused_by_its_cause(make, cause):
    with pytest.raises(rj.ModelError, match=cause):
        make()


@pytest.mark.parametrize(
    ("make", "remark"),
    [
        (lambda: tree(rj.spare("a", "b"), LIFE), "No dormancy is given for 'b'"),
        (lambda: tree(rj.any_of(rj.spare("a", "b"), "b")), "active from the start"),
        (lambda: tree(rj.priority_and("a", "b"), REPAIRED), "In FIG"),
        (
            lambda: tree(rj.priority_and("a", "b"), COLD, rj.dependency("t", "b", "a")),
            "their order may change the answer",
        ),
        (
            lambda: tree(
                rj.spare("a", "s"), COLD, rj.spare("b", "s"), rj.dependency("t", "a", "b")
            ),
            "meet at 's'",
        ),
    ],
)
def test_a_doubtful_reading_is_warned_of(make, remark):
    with pytest.warns(UserWarning, match=remark):
        make()


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (lambda: tree(PAIR, time=None), {}, "needs a time"),
        (lambda: tree(PAIR), {"measure": "unavailability"}, "Nothing in this tree is repaired"),
        (lambda: tree(PAIR), {"measure": "mttf", "times": [1]}, "leave out times"),
        (lambda: tree(PAIR), {"warm_up": 5.0}, "warm_up is for the long run"),
        (lambda: tree(PAIR), {"measure": "mttf", "method": "importance_sampling"}, "crude"),
        (lambda: tree(rj.priority_and("a", "b"), Weibull(2.0)), {"method": "exact"}, "exponential"),
        (
            lambda: tree(rj.spare("a", "b"), {"a": REPAIRED, "b": COLD}),
            {"measure": "unavailability"},
            "'b' is never repaired",
        ),
    ],
)
def test_a_question_with_no_answer_is_refused(key, model, options, cause):
    with pytest.raises(rj.ModelError, match=cause):
        rj.estimate(key, model(), **options)


def test_a_preparation_serves_only_its_own_tree():
    prepared = rj.dynamic.exact.prepare(tree(rj.priority_and("a", "b")))
    with pytest.raises(rj.ModelError, match="another tree"):
        rj.dynamic.exact(tree(rj.priority_and("b", "a")), prepared=prepared)


def test_a_long_run_that_never_comes_back_is_refused(key):
    """Only an event that cannot fail would set off the inspection."""
    components = {"a": rj.BasicEvent(LIFE, threshold=0), "b": rj.BasicEvent()}
    model = tree("a", components, rj.inspection("a", "b", every=LIFE))
    with pytest.raises(rj.ModelError, match="not always made as new"):
        rj.estimate(key, model, measure="unavailability", method="exact")


def test_gates_that_are_alike_are_one_gate():
    twice = rj.all_of(rj.any_of(rj.spare("a", "b"), "c"), rj.any_of(rj.spare("a", "b"), "d"))
    assert len(tree(twice).logic.gates) == 4


def test_nesting_has_no_limit():
    top = "0"
    for level in range(1, 1200):
        top = rj.priority_or(top, str(level))
    assert len(tree(top).logic.gates) == 1199


def test_the_logic_says_whether_the_top_must_fail():
    assert is_sure_to_fail(tree(rj.spare("a", "b", "c")).logic)
    assert is_sure_to_fail(tree(PAIR, COLD, rj.in_sequence("a", "b")).logic)
    assert not is_sure_to_fail(tree(rj.priority_and("a", "b")).logic)
    assert not is_sure_to_fail(tree(PAIR, COLD, rj.mutually_exclusive("a", "c")).logic)
    deadlock = rj.in_sequence("a", "b"), rj.in_sequence("b", "a")
    assert not is_sure_to_fail(tree(PAIR, COLD, *deadlock).logic)


def warm_pair(rate=1e-6, dormancy=0.5):
    reserve = rj.BasicEvent(Exponential(2e-6), dormancy=dormancy)
    return tree(rj.spare("main", "reserve"), {"main": Exponential(rate), "reserve": reserve})


def test_sensitivities_go_by_the_names_of_events(key):
    elasticity = rj.sensitivity(key, warm_pair()).elasticity
    assert elasticity.components["main"].life.rate == pytest.approx(1, rel=1e-5)
    assert elasticity.components["reserve"].dormancy == pytest.approx(0.5 / 1.5, rel=1e-5)
    assert elasticity.time == pytest.approx(2, rel=1e-5)


def test_a_sweep_gives_what_each_tree_would(key):
    stack = rj.sweep(warm_pair(), {"reserve.dormancy": [0, 0.5, 1]})
    expected = [1e-12 * (1 + dormancy) for dormancy in (0, 0.5, 1)]
    np.testing.assert_allclose(rj.estimate(key, stack).value, expected, rtol=1e-5)


def test_uncertain_rates_are_propagated(key):
    spread = rj.uncertainty(key, warm_pair(), {"main.life.rate": rj.dist.Uniform(1e-6, 3e-6)})
    assert spread.percentile(50) == pytest.approx(3e-12, rel=0.1)


def test_a_number_out_of_range_is_a_status(key):
    stack = rj.sweep(warm_pair(), {"reserve.dormancy": [0.5, -1]})
    assert list(rj.estimate(key, stack).status) == [rj.Status.OK, rj.Status.INVALID_PARAMETER]


def test_importances_of_a_static_tree_are_those_of_a_system(key):
    logic = rj.any_of("a", rj.all_of("b", "c"))
    lives = {name: Exponential(rate) for name, rate in zip("abc", (0.01, 0.2, 0.3), strict=True)}
    found = rj.importance(key, tree(logic, lives))
    expected = rj.importance(key, rj.System(logic, lives, 1.0))
    for measure in ("birnbaum", "criticality", "risk_achievement_worth", "diagnostic"):
        assert dict(getattr(found, measure)) == pytest.approx(dict(getattr(expected, measure)))
    assert np.isnan(found.fussell_vesely["a"])


def test_an_early_failure_of_a_later_input_has_no_worth(key):
    found = rj.importance(key, tree(rj.priority_and("a", "b")))
    assert found.risk_achievement_worth["b"] == 0
    assert found.birnbaum["a"] == pytest.approx(-np.expm1(-1))


def test_importances_in_the_long_run_are_exact(key):
    unit = rj.BasicEvent(Exponential(0.1), repair=LIFE, dormancy=0)
    model = tree(rj.spare("a", "b"), unit, rj.repair_unit("a", "b"))
    found = rj.importance(key, model, measure="unavailability", method="exact")
    assert found.birnbaum["a"] == pytest.approx(0.1 / 1.1)


def test_a_checkpoint_knows_the_logic_of_its_tree(key, tmp_path):
    path = tmp_path / "run.json"
    first = rj.estimate(key, tree(rj.priority_and("a", "b")), checkpoint=path)
    assert rj.estimate(key, tree(rj.priority_and("a", "b")), checkpoint=path).value == first.value
    with pytest.raises(rj.ModelError):
        rj.estimate(key, tree(rj.priority_or("a", "b")), checkpoint=path)


def test_the_drawing_has_the_dynamic_gates_and_the_rules():
    plt = pytest.importorskip("matplotlib.pyplot")
    model = tree(
        rj.priority_and(rj.spare("a", "b", name="pair"), "c"), COLD, rj.dependency("t", "a")
    )
    texts = {text.get_text() for text in rj.plot.structure(model).texts}
    plt.close("all")
    assert {"PAND", "pair: SPARE", "FDEP", "t"} <= texts
