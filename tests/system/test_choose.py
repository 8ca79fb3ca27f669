"""The automatic choice of method, and the refusal of one that does not apply."""

import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Weibull
from tests.checks import assert_agrees
from tests.logic import probability, random_tree
from tests.system.bridge import BRIDGE, bridge


def test_curves_from_the_driver(key):
    model, times = rj.System(BRIDGE, Weibull(2.0, 10.0)), [0.01, 1.0, 5.0]
    for method in ("auto", "sampling"):
        result = rj.estimate(key, model, method=method, times=times)
        assert_agrees(result, bridge(-np.expm1(-((np.array(times) / 10) ** 2))), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_sampling_on_random_trees(seed, key):
    structure, table = random_tree(seed + 20, n=12, gates=14, coherent=seed < 2)
    p = 10 ** np.random.default_rng(seed).uniform(-10, -1, 12)
    result = rj.estimate(key, rj.System(structure, p), method="sampling", max_seconds=None)
    assert result.method != "exact"
    assert_agrees(result, probability(table, p))


@pytest.mark.parametrize(
    ("estimator", "structure", "law", "options", "message"),
    [
        (rj.system.coverage, rj.xor("a", "b"), 0.1, {}, "coherent.*splitting"),
        (rj.system.bound, rj.xor("a", "b"), 0.1, {}, "coherent.*splitting"),
        (rj.system.sequential_destruction, rj.xor("a", "b"), 0.1, {}, "coherent.*splitting"),
        (
            rj.system.less_information,
            BRIDGE,
            Weibull(2, 1),
            {},
            "exponential.*sequential_destruction",
        ),
        (rj.system.less_information, BRIDGE, 0.1, {}, "exponential.*sequential_destruction"),
        (
            rj.system.bound,
            BRIDGE,
            0.1,
            {"cut_sets": [["a", "c"]], "path_sets": []},
            "not a cut set",
        ),
        (rj.system.coverage, BRIDGE, 0.1, {"terms": 3}, "terms must be"),
    ],
)
def test_a_method_names_what_it_needs(estimator, structure, law, options, message, key):
    with pytest.raises(rj.ModelError, match=message):
        estimator(key, rj.System(structure, law, time=1), 100, **options)


def test_no_diagram_is_built_once_the_time_is_spent(key):
    model = rj.System(rj.at_least(3, "a", "b", "c", "d", "e", "late"), 0.1)
    hurried = rj.estimate(key, model, max_seconds=1e-9)
    assert hurried.method != "exact" and "not ready within max_seconds" in hurried.reason
    assert rj.estimate(key, model).method == "exact"
