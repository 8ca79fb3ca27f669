"""Decision diagrams and minimal cut sets."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import rarejax as rj
from rarejax.structure.cut_sets import counts_by_order, listed, total_probability
from rarejax.structure.structure import analysis_of
from tests.logic import minimal_sets, probability, random_tree
from tests.reference import aralia, open_psa_rows, row_id

seeds = some.integers(0, 10**6)


def exact(structure, p):
    return rj.estimate(jax.random.key(0), rj.System(structure, p), method="exact").value


@settings(max_examples=150)
@given(seeds, some.booleans())
def test_diagram_and_cut_sets_match_enumeration(seed, coherent):
    structure, table = random_tree(seed, coherent=coherent)
    p = 10 ** np.random.default_rng(seed).uniform(-10, 0, 8)
    np.testing.assert_allclose(exact(structure, p), probability(table, p), rtol=1e-12)
    expected = minimal_sets(table, 8)
    listed = structure.cut_sets(probabilities=p)
    assert set(listed) == expected and structure.count_cut_sets() == len(listed) == len(expected)
    chances = [np.prod(p[list(members)]) for members in listed]
    assert np.all(np.diff(np.log(chances)) < 1e-9)
    assert set(structure.cut_sets(2)) == {s for s in expected if len(s) <= 2}
    assert set(structure.cut_sets(probabilities=p, cutoff=1e-8)) == {
        s for s in expected if np.prod(p[list(s)]) >= 1e-8
    }
    assert set(structure.path_sets()) == minimal_sets(~table[::-1], 8)


def test_fifty_of_a_hundred():
    structure = rj.at_least(50, range(100))
    np.testing.assert_allclose(exact(structure, 0.01), 6.165016e-72, rtol=1e-6)
    assert counts_by_order(analysis_of(structure).minimal_sets()) == {
        50: 100891344545564193334812497256
    }
    assert [len(members) for members in structure.cut_sets(most=3)] == [50] * 3
    with pytest.raises(rj.ModelError, match="max_order, cutoff or most"):
        structure.cut_sets()


def test_a_false_house_event_leaves_no_cut_sets():
    structure = rj.all_of("A", False)
    assert structure.cut_sets() == [] and exact(structure, 0.5) == 0


@pytest.mark.parametrize("row", [r for r in open_psa_rows("aralia") if r["cut_sets"]], ids=row_id)
def test_reference_cut_set_counts(row):
    assert aralia(row["name"]).structure.count_cut_sets() == row["cut_sets"]


@given(seeds)
def test_sets_are_summed_and_bounded_without_being_listed(seed):
    rng = np.random.default_rng(seed)
    modules = [rj.at_least(2, *(f"{group}{i}" for i in range(4))) for group in "abc"]
    structure = rj.any_of("d", rj.at_least(2, *modules))
    p = 10 ** rng.uniform(-3, 0, len(structure.names))
    family = analysis_of(structure).minimal_sets(10_000)
    products = np.array([p[list(each)].prod() for each in listed(family, p, None, None, None)])
    assert total_probability(family, p) == pytest.approx(products.sum())

    cutoff = np.median(products)
    count = int(np.sum(products >= cutoff))
    assert len(listed(family, -np.log(p), None, cutoff, None, limit=count)) == count
    with pytest.raises(rj.ModelError, match="more than"):
        listed(family, -np.log(p), None, cutoff, None, limit=count - 1)
