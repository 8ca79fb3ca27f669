"""Event trees from Python, against the sum over every state of their basic events."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Exponential, LogNormal
from rarejax.event_tree import fork, given, split
from rarejax.structure.on_host import fails_on_host
from tests.checks import assert_agrees
from tests.problems.event_tree import random_functions, tree_of

KEY = jax.random.key(0)


def enumerated(functions, names):
    """Whether each state is in each sequence of `tree_of(functions)`, and the states."""
    states = np.array(list(itertools.product([False, True], repeat=len(names)))).T
    failed = [
        fails_on_host(each, states[[names.index(name) for name in each.names]])
        for each in functions
    ]
    ways = itertools.product([False, True], repeat=len(functions))
    return np.array([np.all(np.equal(failed, np.array(way)[:, None]), 0) for way in ways]), states


@settings(max_examples=10)
@for_any(st.integers(0, 10**6), st.sampled_from([None, True]))
def test_values_and_derivatives_of_random_trees(seed, fold):
    rng = np.random.default_rng(seed)
    functions = random_functions(seed, events=9, count=3)
    names = list(tree_of(functions, 0.1).components)
    p = rng.choice([0.0, 1.0, *10 ** rng.uniform(-12, 0, 8)], len(names))
    is_in, states = enumerated(functions, names)

    def exact(p):
        return is_in @ np.where(states, p[:, None], 1 - p[:, None]).prod(0)

    result = rj.sensitivity(KEY, tree_of(functions, p), fold=fold)
    assert result.estimate.ok
    np.testing.assert_allclose(result.estimate.value, exact(p), rtol=1e-12)
    (gradient,) = jax.tree.leaves(result.gradient.components)
    for place, is_chosen in enumerate(np.eye(len(p), dtype=bool)):
        failed, working = (exact(np.where(is_chosen, state, p)) for state in (1.0, 0.0))
        assert np.all(np.abs(gradient[:, place] - (failed - working)) <= 1e-12 * (failed + working))


def plant(**options):
    spray = fork("spray", rj.any_of("pump", "power"), success="out", failure="fire")
    alarm = fork("alarm", rj.any_of("sensor", "power"), success=spray, failure="fire")
    data = {"sensor": 1e-3, "power": 1e-4, "pump": 2e-3}
    return rj.EventTree(
        {"leak": alarm, "spark": spray}, data, frequencies={"leak": 0.1, "spark": 2.0}, **options
    )


def either(*p):
    return 1 - np.prod(1 - np.array(p))


FIRE = 0.1 * either(1e-3, 1e-4, 2e-3) + 2 * either(1e-4, 2e-3)


def test_a_total_over_initiators_is_a_frequency():
    tree = plant(groups={"damage": ["fire"]})
    assert tree.groups == {"damage": (("leak", "fire"), ("spark", "fire"))}
    assert rj.estimate(KEY, tree.total("damage")).value == pytest.approx(FIRE)
    assert rj.estimate(KEY, tree.total(("spark", "fire"))).value == pytest.approx(
        either(1e-4, 2e-3)
    )
    with pytest.raises(rj.ModelError, match="cannot be added"):
        rj.estimate(KEY, tree.total("damage"), measure="probability")


def test_cut_sets_leave_out_those_that_a_success_rules_out():
    inner = fork("spray", rj.any_of("pump", "power"), success="out", failure="late fire")
    tree = rj.EventTree(
        {"leak": fork("alarm", rj.any_of("sensor", "power"), success=inner, failure="fire")},
        {"sensor": 1e-3, "power": 1e-4, "pump": 2e-3},
        frequencies={"leak": 0.1},
    ).total(["fire", "late fire"])
    sets = tree.cut_sets(measure="frequency")
    assert [(each.sequence, *each.events) for each in sets] == [
        ("late fire", "pump"),
        ("fire", "sensor"),
        ("fire", "power"),
    ]
    assert [each.value for each in sets] == pytest.approx([2e-4, 1e-4, 1e-5])
    assert tree.cut_sets(measure="frequency", cutoff=1e-4) == sets[:2]


def test_importance_of_a_total():
    result = rj.importance(KEY, plant().total("fire"))
    without_pump = 0.1 * either(1e-3, 1e-4) + 2e-4
    assert result.risk_reduction_worth["pump"] == pytest.approx(FIRE / without_pump)
    assert result.risk_achievement_worth["power"] == pytest.approx(2.1 / FIRE)
    assert result.fussell_vesely["sensor"] == pytest.approx(1e-4 / (0.1 * 3.1e-3 + 2 * 2.1e-3))
    with pytest.raises(rj.ModelError, match=r"tree\.total"):
        rj.importance(KEY, plant())


def test_a_risk_reduction_worth_keeps_its_digits():
    tree = rj.EventTree(
        {"i": fork("f", rj.any_of("a", "b"), success="s", failure="x")}, [0.1, 1e-20]
    )
    assert rj.importance(KEY, tree.total("x")).risk_reduction_worth["a"] == pytest.approx(1e19)


def test_sensitivity_sweep_and_uncertainty_know_every_number():
    total = plant().total("fire")
    slopes = {row[0]: row[2] for row in rj.sensitivity(KEY, total).rows()}
    assert slopes["frequencies.spark"] == pytest.approx(either(1e-4, 2e-3))
    doubled = rj.estimate(KEY, rj.sweep(total, {"frequencies.leak": [0.1, 0.2]})).value
    assert doubled == pytest.approx([FIRE, FIRE + 0.1 * either(1e-3, 1e-4, 2e-3)])
    spread = rj.uncertainty(KEY, total, {"pump": LogNormal.from_moments(2e-3, 1e-3)}, n=2000)
    assert_agrees(spread.estimate, FIRE)


def test_a_sweep_through_zero_folds_nothing_wrongly():
    tree = rj.EventTree({"i": fork("f", rj.any_of(range(20)), success="s", failure="x")}, 0.0)
    stack = rj.sweep(tree.total("x"), {"components[3]": [0.0, 0.25, 1.0]})
    np.testing.assert_allclose(rj.estimate(KEY, stack).value, [0, 0.25, 1])


def test_a_prepared_diagram_notices_a_switch_that_has_moved():
    tree = rj.EventTree({"i": fork("f", rj.any_of("a", "b"), success="s", failure="x")}, [0.1, 0.0])
    prepared = rj.event_tree.exact.prepare(tree, fold=True)
    moved = jax.tree.map(lambda leaf: leaf + 0.01, tree)
    assert rj.event_tree.exact(moved, prepared=prepared).status == rj.Status.INVALID_PARAMETER


def test_phases_house_events_and_a_constraint():
    trains = rj.all_of(rj.any_of("a", "a out"), rj.any_of("b", "storm"))
    cooling = fork("cooling", trains, success="s", failure="x")
    tree = rj.EventTree(
        {"trip": cooling, "gale": given({"storm": True}, cooling)},
        {"a": Exponential(1e-3), "b": 0.02, "c": 0.5},
        time=100,
        house_events={"a out": False, "storm": False},
        phases={"normal": 0.9, "outage": (0.1, {"a out": True})},
        constraint=rj.not_("c"),
    )
    a = -np.expm1(-0.09)
    exact = 0.5 * np.array([0.9 * a * 0.02 + 0.1 * 0.02, 0.9 * a + 0.1])
    np.testing.assert_allclose(rj.estimate(KEY, tree).value[1::2], exact)
    np.testing.assert_allclose(rj.estimate(KEY, tree.in_phase("outage")).value[1::2], [0.01, 0.5])
    ranked = rj.importance(KEY, tree.total(("trip", "x")))
    assert ranked.risk_achievement_worth["a"] == pytest.approx(0.01 / exact[0])


def test_shares_add_and_alternatives_do_not():
    both = split("way", {"one": ("a", "x"), "other": ("b", "x")})
    tree = rj.EventTree({"i": split("wind", {"n": (0.5, both), "s": (0.5, both)})}, [0.1, 0.2])
    assert rj.estimate(KEY, tree).value == pytest.approx([0.28])


def test_a_traced_factor():
    def exposure(share):
        wind = split("wind", {"town": (share, "x"), "sea": (1 - share, "s")})
        tree = rj.EventTree({"i": fork("a", success="s", failure=wind)}, 0.1)
        return rj.event_tree.exact(tree.total("x")).value

    assert jax.grad(exposure)(jnp.array(0.3)) == pytest.approx(0.1)


def test_an_underflow_is_not_an_impossible_sequence():
    tree = rj.EventTree({"i": fork("f", rj.all_of("a", "b"), success="s", failure="x")}, 1e-200)
    assert rj.estimate(KEY, tree).status == rj.Status.PRECISION


def test_a_missing_frequency_is_named():
    with pytest.warns(UserWarning, match="No frequency is given for 'i'"):
        rj.estimate(KEY, rj.EventTree({"i": "s"}), measure="frequency")


def doubling(times):
    branch = "s"
    for _ in range(times):
        branch = split("f", {"a": (None, branch), "b": (None, branch)})
    return branch


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rj.EventTree({}), "mapping from each initiator"),
        (lambda: rj.EventTree({"i": 3}), "A branch must be"),
        (lambda: fork("f", 0.1, success="s", failure="x"), "components="),
        (lambda: split("f", {"a": "s"}), "pair"),
        (lambda: rj.EventTree({"i": split("f", {"a": (-1, "s")})}), "not negative"),
        (lambda: rj.EventTree({"i": fork("f", success="s", failure="x")}), "nothing for 'f'"),
        (lambda: rj.EventTree({"i": given({"h": True}, "s")}), "house_events="),
        (lambda: rj.EventTree({"i": "s"}, frequencies={"j": 1}), "Unknown initiator"),
        (lambda: rj.EventTree({"i": "s"}, phases={"a": 0.5}), "sum to 0.5"),
        (lambda: plant().total("fires"), "Did you mean 'fire'"),
        (lambda: rj.EventTree({"i": doubling(40)}), "limit"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(rj.ModelError, match=cause):
        make()
