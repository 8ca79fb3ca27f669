import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential

TRAINS = 3
PARTS = 6


def plant(switches=(1.0, 0.0, 0.0), has_negation=True):
    """Each switch selects a train. The trains use the same parts in unlike ways."""
    rng = np.random.default_rng(0)
    parts = [f"part {i}" for i in range(3 * PARTS)]
    trains = [
        rj.all_of(
            f"switch {i}",
            rj.any_of(
                *(rj.all_of(*each) for each in rng.permutation(parts).reshape(-1, 3).tolist())
            ),
        )
        for i in range(TRAINS)
    ]
    logic = rj.any_of(
        *trains, rj.all_of(rj.not_("switch 0") if has_negation else "switch 2", "part 0")
    )
    data = dict(zip(parts, 10 ** rng.uniform(-9, -2, len(parts)), strict=True))
    return rj.System(logic, data | {f"switch {i}": p for i, p in enumerate(switches)})


def test_folding_keeps_the_value_and_every_derivative(key):
    folded, whole = (rj.sensitivity(key, plant(), fold=fold) for fold in (True, False))
    assert "3 certain events" in folded.estimate.reason
    assert folded.estimate.details.nodes < whole.estimate.details.nodes / 10
    assert folded.estimate.value == pytest.approx(whole.estimate.value, rel=1e-13, abs=0)
    for name, slope in whole.gradient.components.items():
        assert folded.gradient.components[name] == pytest.approx(slope, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("has_negation", [False, True])
def test_folding_keeps_the_importances(key, has_negation):
    model = plant((1.0, 1.0, 0.0), has_negation)
    folded, whole = (rj.importance(key, model, fold=fold) for fold in (True, False))
    by_name = {name: row for name, *row in whole.rows()}
    for name, *row in folded.rows():
        np.testing.assert_allclose(row, by_name[name], rtol=1e-7, atol=1e-300)


def test_a_diagram_that_does_not_fit_whole_is_folded_unasked(key):
    exact = rj.estimate(key, plant(), fold=False).value
    result = rj.estimate(key, plant(), max_nodes=40)
    assert result.method == "exact" and result.value == pytest.approx(exact, rel=1e-13, abs=0)
    assert rj.system.exact(plant(), max_nodes=40).value == pytest.approx(exact, rel=1e-13, abs=0)


def test_a_folded_diagram_refuses_other_switches():
    prepared = rj.system.exact.prepare(plant(), fold=True)
    result = rj.system.exact(plant((1.0, 0.5, 0.0)), prepared=prepared)
    assert result.status == rj.Status.INVALID_PARAMETER and np.isnan(result.value)


def test_a_stack_folds_only_what_its_members_agree_on(key):
    models = [plant((1.0, p, 0.0)) for p in (0.0, 0.3, 1.0)]
    result = rj.estimate(key, rj.stack(models), max_nodes=400)
    assert "2 certain events" in result.reason and np.all(result.ok)
    np.testing.assert_allclose(
        result.value, [rj.estimate(key, model).value for model in models], rtol=1e-13
    )


def test_a_life_is_not_folded_for_being_new_at_one_of_the_times(key):
    model = plant()
    model = rj.System(model.structure, dict(model.components) | {"switch 1": Exponential(1.0)})
    folded, whole = (
        rj.estimate(key, model, times=[0.0, 0.0, 1.0], fold=fold) for fold in (True, False)
    )
    np.testing.assert_allclose(folded.value, whole.value, rtol=1e-13)


@pytest.mark.slow
def test_second_derivatives_in_a_switch_are_not_given():
    prepared = rj.system.exact.prepare(plant(), fold=True)

    def value(p):
        return rj.system.exact(plant((1.0, p, p)), prepared=prepared).value

    assert np.isnan(jax.hessian(value)(0.0))
