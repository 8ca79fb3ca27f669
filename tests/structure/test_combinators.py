"""Blocks and gates."""

import pickle

import jax
import numpy as np
import pytest

import rarejax as rj


def exact(structure, p):
    return rj.estimate(jax.random.key(0), rj.System(structure, p), method="exact").value


def test_blocks_count_what_works_and_gates_what_fails():
    assert rj.k_of_n(2, "a", "b", "c", "d") == rj.at_least(3, "a", "b", "c", "d")
    assert rj.series("a", rj.parallel(["b", "c"])).cut_sets() == [{"a"}, {"b", "c"}]
    assert rj.series(2, 0, 1).names == (0, 1, 2) and rj.series("z", rj.series("a", "z")).names == (
        "z",
        "a",
    )
    assert (
        pickle.loads(pickle.dumps(rj.series("a", "b")))
        == rj.series("a", "b")
        != rj.series("a", "c")
    )


@pytest.mark.parametrize("gate", [rj.parallel, rj.any_of, lambda *units: rj.k_of_n(2, *units)])
def test_a_name_repeated_in_one_gate_is_one_component_and_a_warning(gate):
    with pytest.warns(UserWarning, match="names 'pump' more than once"):
        pumps = gate("pump", "pump", "pump")
    assert exact(pumps, 0.01) == pytest.approx(0.01)


def test_depth_has_no_limit():
    structure = rj.any_of(0)
    for i in range(1, 6000):
        structure = (rj.any_of if i % 2 else rj.all_of)(structure, i)
    expected = 0.1
    for i in range(1, 6000):
        expected = expected + 0.1 - 0.1 * expected if i % 2 else 0.1 * expected
    np.testing.assert_allclose(exact(structure, 0.1), expected, rtol=1e-12)
