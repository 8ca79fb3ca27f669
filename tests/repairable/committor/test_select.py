"""Each committor for stiff systems, against the balance equations of the true chain."""

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable.committor.select import Recipe, recipe_for_steering
from rarejax.repairable.committor.tabulation import tabulate_parts, tabulate_whole
from rarejax.repairable.committor.transient import quadrature_times
from rarejax.repairable.cut_set_approximation import committor_diagram
from rarejax.repairable.host_summary import summarise_on_host
from tests.problems.stress.repairable import components, has_cut_set
from tests.repairable.stiff_chains import enumerated

CUT_SETS = [[0, 1, 2], [2, 3]]
FAILURE_RATES = np.array([1e-6, 5e-3, 5e-3, 1e-8])
REPAIR_RATES = np.array([1e-3, 1.0, 1.0, 1e-2])
MODEL = rj.Repairable(
    rj.Structure.from_cut_sets(CUT_SETS), Exponential(FAILURE_RATES), Exponential(REPAIR_RATES)
)


def whole(measure, summary):
    return Recipe(tabulate_whole(MODEL, measure, summary).committor)


def by_cut_set(measure, summary):
    return Recipe(tabulate_parts(MODEL, measure, summary).committor)


def transient(measure, summary):
    return Recipe(None, committor_diagram(MODEL.structure, None), quadrature_times(summary))


@pytest.mark.parametrize("measure", ["unavailability", "mtbf"])
@pytest.mark.parametrize(
    ("recipe", "tolerance"),
    [(whole, 1e-9), (by_cut_set, 0.05), pytest.param(transient, 0.1, marks=pytest.mark.slow)],
)
def test_the_tries_within_a_slow_repair_are_counted(recipe, tolerance, measure):
    states, chain = enumerated(components(FAILURE_RATES, REPAIR_RATES), has_cut_set(CUT_SETS))
    balance = np.diag(chain.rates.sum(1)) - chain.rates
    reward = chain.down if measure == "unavailability" else chain.entry_rates()
    exact = np.linalg.solve(balance[1:, 1:], reward[1:].astype(float))
    if measure == "mtbf":
        exact += chain.down[1:]

    failed = np.array([np.bincount(state, minlength=4) for state in states[1:]], np.int32).T
    made = recipe(measure, summarise_on_host(MODEL, measure))
    value = jax.jit(lambda model: made.committor(model, measure).value(model, failed))(MODEL)
    # Where both cut sets are complete, their tables count one outage twice.
    fails_once = failed.sum(0) < 3
    np.testing.assert_allclose(value[fails_once], exact[fails_once], rtol=tolerance)


def test_a_large_vote_is_tabulated_by_its_classes():
    life, repair = Exponential([1e-6] * 2 + [1e-2] * 12), Exponential([1e-3] * 2 + [1.0] * 12)
    model = rj.Repairable(rj.at_least(7, range(14)), life, repair, crews=2)
    recipe = recipe_for_steering(model, "mttf", summarise_on_host(model, "mttf"))
    assert recipe.diagram is None
    assert sorted(recipe.tables.members[-1].sum(1))[-2:] == [2, 12]
