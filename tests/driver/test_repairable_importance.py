import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential, Weibull

LOGIC = rj.any_of("tank", rj.all_of("a", "b"))
LIFE = Exponential([1e-5, 1e-2, 2e-2])
REPAIR = Exponential([0.1, 1.0, 0.5])


def table(result):
    return np.array([row[1:] for row in sorted(result.rows())])


def test_independent_components_are_those_of_a_system(key):
    life = Weibull(2.0, [1e5, 100.0, 50.0])
    p = np.asarray(REPAIR.mean / (life.mean + REPAIR.mean))
    found = rj.importance(key, rj.Repairable(LOGIC, life, REPAIR))
    np.testing.assert_allclose(
        table(found), table(rj.importance(key, rj.System(LOGIC, p))), rtol=1e-9
    )


def test_a_slight_interaction_changes_the_measures_slightly(key):
    apart = rj.importance(key, rj.Repairable(LOGIC, LIFE, REPAIR))
    joined = rj.importance(key, rj.Repairable(LOGIC, LIFE, REPAIR, propagation={("a", "b"): 1e-12}))
    np.testing.assert_allclose(table(joined), table(apart), rtol=1e-7)


def test_two_units_with_one_crew(key):
    result = rj.importance(
        key, rj.Repairable(rj.parallel("a", "b"), Exponential(0.1), Exponential(1.0), 1)
    )
    Q = 0.02 / 1.22
    assert result.probability["a"] == pytest.approx(0.12 / 1.22)
    assert result.birnbaum["a"] == pytest.approx(0.1 / 1.1)
    assert result.risk_achievement_worth["a"] == pytest.approx(0.1 / 1.1 / Q)
    assert result.risk_reduction_worth["a"] == np.inf
    assert result.fussell_vesely["a"] == result.diagnostic["a"] == pytest.approx(1.0)


def test_a_group_is_one_component(key):
    model = rj.Repairable.from_groups([2, 1], 1, Exponential([0.1, 0.01]), Exponential(1.0))
    expected = rj.System(rj.series(0, 1), [(0.1 / 1.1) ** 2, 0.01 / 1.01])
    np.testing.assert_allclose(
        table(rj.importance(key, model)), table(rj.importance(key, expected)), rtol=1e-9
    )


@pytest.mark.slow
def test_sampled_measures_agree_within_their_errors(key):
    model = rj.Repairable(
        rj.parallel("a", "b"), Exponential([0.01, 0.02]), Exponential(1.0), 1, 20.0
    )
    exact = rj.importance(key, model, measure="unreliability")
    sampled = rj.importance(key, model, measure="unreliability", method="crude", rtol=0.02)
    for measure in ("birnbaum", "risk_achievement_worth", "diagnostic"):
        error = getattr(sampled.std_error, measure)["a"]
        assert (
            error > 0
            and abs(getattr(sampled, measure)["a"] - getattr(exact, measure)["a"]) < 4 * error
        )


def test_a_mean_time_has_no_importance_measures(key):
    with pytest.raises(rj.ModelError, match="use sensitivity"):
        rj.importance(key, rj.Repairable(LOGIC, LIFE, REPAIR), measure="mttf")
