import jax
import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.dist import Exponential, Normal
from tests.checks import assert_covers, keys


def bridge():
    structure = rj.Structure.from_cut_sets(
        [["a", "b"], ["d", "e"], ["a", "c", "e"], ["b", "c", "d"]]
    )
    return rj.System(
        structure, {"a": 1e-9, "b": Exponential(2e-10), "c": 0.1, "d": 1e-10, "e": 1e-11}, time=10
    )


def test_the_table_is_ranked_under_the_users_names(key):
    model = bridge()
    result = rj.sensitivity(key, model)
    assert (
        [row[0] for row in result.rows()][-1] == "e"
        and "b.rate" in repr(result)
        and "<table>" in result._repr_html_()
    )
    assert result.elasticity.components["b"].rate == pytest.approx(result.elasticity.time)
    assert result.std_error.components["a"] == 0
    assert jax.tree.structure(result.gradient) == jax.tree.structure(model)


def test_a_curve_has_a_gradient_at_each_time(key):
    times = np.array([1.0, 100.0])
    result = rj.sensitivity(key, rj.System(rj.series("a"), Exponential(1e-3)), times=times)
    np.testing.assert_allclose(result.gradient.components["a"].rate, times * np.exp(-1e-3 * times))


def test_a_parameter_in_args_below_1e_9(key):
    model = rj.LimitState(
        lambda x, a: a["limit"] - x["load"], {"load": Normal(0, 1)}, args={"limit": 7.0}
    )
    result = rj.sensitivity(key, model, rtol=0.03, max_seconds=None)
    assert (
        abs(result.gradient.args["limit"] + st.norm.pdf(7))
        < 4.5 * result.std_error.args["limit"]
        < 0.2 * st.norm.pdf(7)
    )
    assert {row[0] for row in result.rows()} == {"args.limit", "load.mean", "load.std"}


@pytest.mark.slow
def test_standard_errors_cover():
    model = rj.System(bridge().structure, [0.1, 0.02, 0.3, 0.05, 0.2])
    exact = jax.tree.leaves(rj.sensitivity(keys(1)[0], model).gradient)[0]
    runs = [
        rj.sensitivity(key, model, method="coverage", rtol=None, max_evals=5000) for key in keys(60)
    ]
    slope, error = (
        np.array([jax.tree.leaves(getattr(run, name))[0] for run in runs])
        for name in ("gradient", "std_error")
    )
    assert_covers(slope - 1.96 * error, slope + 1.96 * error, exact)
    assert np.all(error < 0.1 * exact)


def test_a_black_box_is_refused(key):
    model = rj.LimitState(rj.limit_state.BlackBox(lambda x: 1 - x[0]), [Normal(0, 1)])
    with pytest.raises(rj.ModelError, match="no derivatives"):
        rj.sensitivity(key, model, method="crude")
