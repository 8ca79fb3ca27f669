"""Sequences that are sampled, by themselves or beside exact ones."""

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.event_tree import fork, split
from tests.checks import assert_agrees
from tests.problems.event_tree import generated
from tests.reference import EVENT_TREES

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


def test_every_sequence_is_sampled_and_resumes(tmp_path):
    tree = generated(0)
    options = {"method": "sampling", "rtol": 0.05, "checkpoint": tmp_path / "run.json"}
    result = rj.estimate(KEY, tree, **options)
    assert result.method == "splitting"
    assert_agrees(result, rj.estimate(KEY, tree).value, rtol=1e-12)
    np.testing.assert_array_equal(rj.estimate(KEY, tree, **options).value, result.value)


def test_only_what_does_not_fit_is_sampled():
    vote = fork("vote", rj.at_least(6, range(30)), success="s", failure="lost")
    start = split(
        "way", {"easy": (0.5, fork("a", success="fine", failure="x")), "hard": (0.5, vote)}
    )
    tree = rj.EventTree({"i": start}, 0.01)
    result = rj.estimate(KEY, tree, max_nodes=40, rtol=0.05)
    assert result.details.sampled == 2 and "do not fit" in result.reason
    assert np.array_equal(result.std_error > 0, [False, False, True, True])
    assert_agrees(result, rj.estimate(KEY, tree).value, rtol=1e-12)


@pytest.mark.skipif(not EVENT_TREES.exists(), reason="The public event trees are absent.")
def test_a_population_that_success_branches_mislead_is_not_ok():
    """Its dominant cut sets are only half of this sequence, and no state survives to the end."""
    tree = rj.read(EVENT_TREES / "models" / "pwr_loopgr_rebuilt" / "LOOPGR.xml")
    total = tree.total([tree.sequences[27]])
    result = rj.event_tree.splitting(KEY, total, 2**15)
    low, high = result.interval()
    assert low <= rj.estimate(KEY, total).value <= high
