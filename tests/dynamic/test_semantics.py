"""The exact answers, against a second implementation and against closed forms."""

import math

import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from tests.dynamic.plain_chain import PlainChain
from tests.problems import dynamic_specs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEY = np.zeros(2, np.uint32)


def exact(model, **options):
    return rj.estimate(KEY, model, method="exact", **options).value


def unit(rate=1.0, **options):
    return rj.BasicEvent(Exponential(rate), **options)


@pytest.mark.parametrize("seed", range(40))
def test_random_trees_without_repair(seed):
    spec = dynamic_specs.without_repair(np.random.default_rng(seed), 6, (-1, 0.5))
    chain = PlainChain(spec, absorbing=True)
    times = [1e-6, 2.0]
    expected = [chain.down_at(time) for time in times]
    np.testing.assert_allclose(exact(spec.tree(), times=times), expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_random_trees_with_repair(seed):
    spec = dynamic_specs.with_repair(np.random.default_rng(seed), 4, (-1, 0), spread=0.5)
    model = spec.tree(3.0)
    first_failure = PlainChain(spec, absorbing=True)
    assert exact(model) == pytest.approx(first_failure.down_at(3.0), rel=1e-9)
    whole = PlainChain(spec, absorbing=False)
    at_instant = exact(model, measure="unavailability", times=[3.0])
    assert at_instant == pytest.approx([whole.down_at(3.0)], rel=1e-9)
    assert exact(model, measure="unavailability") == pytest.approx(whole.down_at(1e4), rel=1e-7)


def test_a_cold_subtree_wakes_as_a_whole():
    tree = rj.DynamicTree(rj.spare("a", rj.all_of("b", "c")), unit(dormancy=0))
    assert exact(tree, measure="mttf") == pytest.approx(1 + 1 / 2 + 1)


def test_a_nested_spare_gate_wakes_only_its_choice():
    tree = rj.DynamicTree(rj.spare("a", rj.spare("b", rj.spare("c", "d"))), unit(dormancy=0))
    assert exact(tree, measure="mttf") == pytest.approx(4)


def test_a_dependent_gate_fails_without_its_inputs():
    pair = rj.all_of("a", "b")
    tree = rj.DynamicTree(rj.priority_and(pair, "a"), unit(), 50, rules=[rj.dependency("t", pair)])
    # Event a comes after t, or else it is the last of the pair.
    assert exact(tree) == pytest.approx(1 - 1 / 3)


def test_a_cycle_of_dependencies_needs_a_cause_from_outside():
    rules = [rj.dependency("a", "b"), rj.dependency("b", "c"), rj.dependency("c", "a")]
    tree = rj.DynamicTree(rj.all_of("a", "b", "c"), Weibull(2.0, 1e10), 1.0, rules=rules)
    assert exact(tree) == pytest.approx(3e-20)


def test_a_crew_that_goes_by_its_list_agrees_with_a_repairable_system():
    lives = [Exponential(rate) for rate in (0.1, 0.2, 0.3)]
    repairs = [Exponential(rate) for rate in (1.0, 0.5, 2.0)]
    logic = rj.any_of(rj.all_of(0, 1), rj.all_of(0, 2))
    events = {i: rj.BasicEvent(lives[i], repair=repairs[i]) for i in range(3)}
    tree = rj.DynamicTree(logic, events, rules=[rj.repair_unit(2, 0, 1, order="listed")])
    system = rj.Repairable(logic, lives, repairs, crews=1, priority=[2, 0, 1])
    for measure in ("unavailability", "mttf"):
        assert exact(tree, measure=measure) == pytest.approx(exact(system, measure=measure))


def test_a_repair_that_waits_for_an_inspection_adds_to_the_downtime():
    rounds = rj.inspection("a", every=Exponential(0.5))
    tree = rj.DynamicTree("a", unit(1e-9, repair=Exponential(0.25)), rules=[rounds])
    assert exact(tree, measure="unavailability") == pytest.approx(6e-9)


def test_an_answer_of_1e_minus_60_keeps_its_digits():
    tree = rj.DynamicTree(rj.spare(list(range(8))), unit(1e-7, dormancy=0), 1.0)
    assert exact(tree) == pytest.approx(1e-56 / math.factorial(8), rel=1e-6)


def test_a_top_that_may_never_fail_has_an_infinite_mttf():
    tree = rj.DynamicTree(rj.all_of(rj.priority_and("a", "b"), "c"), unit())
    result = rj.estimate(KEY, tree, measure="mttf")
    assert result.value == np.inf and result.status == rj.Status.INFINITE


def test_gates_that_share_a_spare_may_feed_different_static_gates():
    trains = [rj.any_of(f"x{i}", rj.spare(f"p{i}", f"s{i // 2}")) for i in range(40)]
    result = rj.estimate(KEY, rj.DynamicTree(rj.all_of(trains), unit(dormancy=0), 2.0))
    pair = rj.DynamicTree(rj.all_of(trains[:2]), unit(dormancy=0), 2.0)
    assert result.details.modules == 20
    assert result.value == pytest.approx(exact(pair) ** 20)


@pytest.mark.parametrize("measure", ["unavailability", "mttf", "unreliability"])
def test_a_truncated_chain_bounds_the_answer_of_the_lumped_one(measure):
    life = Exponential(1e-6)
    repair = Exponential(1.0)
    names = list(range(9))
    rules = [rj.repair_unit(names)]
    tree = rj.DynamicTree(rj.at_least(2, names), rj.BasicEvent(life, repair=repair), 5, rules=rules)
    lumped = rj.Repairable.from_groups(9, 8, life, repair, crews=1, time=5)
    result = rj.estimate(KEY, tree, measure=measure)
    low, high = result.interval()
    truth = exact(lumped, measure=measure)
    assert result.ok and result.method == "exact" and result.rel_error < 1e-7
    assert low * (1 - 1e-12) <= truth <= high * (1 + 1e-12)
