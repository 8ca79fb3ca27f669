"""`rarejax.importance`."""

import numpy as np
import pytest

import rarejax as rj
from tests.logic import random_tree, states


def test_importance_measures(key):
    result = rj.importance(key, rj.System(rj.any_of(rj.all_of("A", "B"), "C"), [0.1, 0.2, 0.3]))
    got = [
        result.estimate.value,
        result.fussell_vesely["A"],
        result.diagnostic["A"],
        result.criticality["A"],
    ]
    np.testing.assert_allclose(got, [0.314, 0.063694, 0.140127, 0.044586], rtol=1e-5)
    got = [
        result.birnbaum["A"],
        result.risk_achievement_worth["A"],
        result.risk_reduction_worth["A"],
    ]
    np.testing.assert_allclose(got, [0.14, 0.44 / 0.314, 0.314 / 0.3])
    assert result.rows()[0][0] == "C" and result.std_error.birnbaum["A"] == 0


def test_fussell_vesely_counts_the_success_terms_of_a_cut_set(key):
    tree = rj.any_of(rj.all_of("A", rj.not_("B")), rj.all_of("B", "C"))
    result = rj.importance(key, rj.System(tree, {"A": 0.3, "B": 0.2, "C": 0.1}))
    expected = {"A": 0.24 / 0.26, "B": 0.02 / 0.26, "C": 0.02 / 0.26}
    assert dict(result.fussell_vesely) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_fussell_vesely_with_negations_matches_enumeration(seed, key):
    structure, fails = random_tree(seed, coherent=False)
    p = np.random.default_rng(seed).uniform(0.05, 0.6, 8)
    x = states(8).T
    within = (x[:, None] <= x[None]).all(-1)  # Whether the row's failures are among the column's.

    operative = np.zeros((8, len(x)), bool)
    for members in structure.cut_sets():
        holds = x[:, list(members)].all(1)
        has_gap = (within & (holds & ~fails)[:, None]).any(0)
        operative[list(members)] |= holds & ~has_gap
    weights = np.where(x, p, 1 - p).prod(1)

    found = rj.importance(key, rj.System(structure, p)).fussell_vesely
    with np.errstate(invalid="ignore"):
        expected = operative @ weights / (fails @ weights)
    np.testing.assert_allclose([found[name] for name in range(8)], expected, atol=1e-12)


def test_risk_reduction_worth_does_not_cancel(key):
    everywhere = rj.importance(
        key, rj.System(rj.all_of("A", rj.any_of("B", "C")), [0.013, 0.7, 0.11])
    )
    assert everywhere.risk_reduction_worth["A"] == np.inf
    dominant = rj.importance(key, rj.System(rj.any_of("A", "B"), [0.1, 1e-30]))
    assert dominant.risk_reduction_worth["A"] == pytest.approx(1e29)


@pytest.mark.slow
def test_sampled_importance_agrees_with_exact(key):
    model = rj.System(rj.at_least(4, range(24)), np.geomspace(1e-6, 1e-3, 24))
    exact, sampled = (
        rj.importance(key, model),
        rj.importance(key, model, method="splitting", rtol=0.05, max_seconds=None),
    )
    for name in (20, 23):
        for measure in ("birnbaum", "criticality", "risk_achievement_worth"):
            gap = getattr(sampled, measure)[name] - getattr(exact, measure)[name]
            assert abs(gap) < 4.5 * getattr(sampled.std_error, measure)[name]
        # In a voting gate, a component is in a failed cut set whenever it and the system have
        # failed.
        assert (
            abs(exact.fussell_vesely[name] - exact.diagnostic[name])
            < 4.5 * exact.std_error.fussell_vesely[name]
        )
