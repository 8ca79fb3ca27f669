"""The exact searches for the likeliest ways to fail a tree with negations."""

import numpy as np
import pytest

import rarejax as rj
from rarejax.structure import missed_cut_sets
from rarejax.structure.dominant_cut_sets import costs_of
from rarejax.structure.structure import analysis_of
from tests.checks import assert_agrees
from tests.logic import random_tree, states
from tests.problems.stress import generate


@pytest.mark.parametrize("most_nodes", [60_000, 1], ids=["diagram", "program"])
@pytest.mark.parametrize("seed", range(5))
def test_the_likeliest_failed_state_is_found_from_an_empty_list(seed, most_nodes, monkeypatch):
    monkeypatch.setattr(missed_cut_sets, "_MOST_NODES", most_nodes)
    structure, fails = random_tree(seed, n=12, gates=16, coherent=False)
    rng = np.random.default_rng(seed)
    rare = 10 ** rng.uniform(-8, -1, 12)
    p = np.where(rng.random(12) < 0.3, 1 - rare, rare)
    cubes, _ = missed_cut_sets.completed(analysis_of(structure).gates, costs_of(p, 1 - p), [])

    x = states(12)
    literals = np.stack([x, ~x], axis=1).reshape(24, -1)
    is_listed = np.any([literals[list(cube)].all(0) for cube in cubes], axis=0)
    weights = np.where(x, p[:, None], 1 - p[:, None]).prod(0)
    assert np.all(fails[is_listed]) and is_listed[np.argmax(weights * fails)]


@pytest.mark.slow
def test_splitting_has_a_cut_set_that_both_quick_searches_miss(key):
    model = generate("system", 1_000_072).model()
    result = rj.estimate(key, model, method="splitting", rtol=0.05, max_seconds=None)
    assert_agrees(result, 3.917477e-27, rtol=1e-6)
