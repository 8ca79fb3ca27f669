import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Normal
from tests.process.models import ar1, queue

WALK = {
    "step": lambda x, z: x + z,
    "start": 0.0,
    "noise": Normal(),
    "g": lambda x: 3 - x,
    "steps": 5,
}


def walk(**changes):
    return rj.Process(**{**WALK, **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": 1.0}, "step must be a function"),
        ({"start": np.nan}, "start must be a number"),
        ({"start": "empty"}, "start must be a number"),
        ({"start": []}, "at least one number"),
        ({"noise": 0.3}, "noise must be a law"),
        ({"noise": []}, "noise must be given like"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": [1, 2]}, "rarejax.sweep"),
        (
            {"step": lambda x, z: jnp.append(x, z)},
            r"changes the shape of the state, from \(\) to \(2,\)",
        ),
        ({"step": lambda x, z: {"x": x + z}}, "changes the structure"),
        ({"step": lambda x, z: x + 1 if z > 0 else x}, "jnp.where in place of if"),
        ({"step": lambda x, z: x + np.random.normal()}, "draws its own random numbers"),
        (
            {"step": lambda x, z: x + z[2], "noise": [Normal()] * 2},
            "reads element 2 of a vector of 2",
        ),
        ({"args": 1.0}, "every function takes it last"),
        ({"g": lambda x: x > 3}, "not a Boolean"),
        ({"g": lambda x: jnp.ones(2)}, "g must return one value"),
        ({"stop": lambda x: x + 3}, "stop must return a Boolean"),
        ({"steps": None}, "needs an end to the path"),
    ],
)
def test_a_mistake_is_named(key, changes, message):
    with pytest.raises(rj.ModelError, match=message):
        rj.estimate(key, walk(**changes))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (queue(), {"measure": "mttf"}, "steps and stop would be ignored"),
        (queue(), {"warm_up": 10}, "warm_up is for the measures"),
        (queue(), {"method": "limit_state"}, "has steps and no stop"),
        (queue(), {"importance": 3.0}, "importance must be a function"),
        (queue(), {"importance": lambda n, args, steps_left: n}, "has no steps"),
        (queue(), {"proposal": [Normal(), Normal()]}, "one law for each"),
        (queue(), {"method": "restart", "prepared": 1}, "must come from"),
        (ar1(5.0), {"measure": "mttf", "method": "splitting"}, "only the measure 'probability'"),
        (ar1(5.0), {"measure": "mttf", "method": "importance_sampling"}, "does not return"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(key, model, options, message):
    with pytest.raises(rj.ModelError, match=message):
        rj.estimate(key, model, **options)


def test_a_pilot_cannot_run_under_jit(key):
    with pytest.raises(rj.ModelError, match="restart.prepare"):
        jax.jit(lambda model: rj.process.restart(key, model, 100))(queue())


def test_the_functions_get_the_state_in_its_own_types():
    seen = {}

    def step(state, z):
        seen.update(jax.tree.map(lambda leaf: (leaf.dtype.kind, leaf.shape), state))
        return {**state, "level": state["level"] + z["b"], "is_up": z["a"] > 0}

    start = {"count": np.ones((2, 3), int), "is_up": True, "level": 0}
    traced = walk(
        step=step, start=start, noise={"a": Normal(), "b": Normal()}, g=lambda s: s["level"]
    ).traced()
    # The level was given as an integer, and the noise makes it a float.
    assert seen == {"count": ("i", (2, 3)), "is_up": ("b", ()), "level": ("f", ())}
    after = traced.layout.unpacked(traced.call("step", traced.start_vector, np.array([-1.0, 0.25])))
    assert after["level"] == 0.25 and not after["is_up"] and after["count"].sum() == 6


@pytest.mark.parametrize("start", [[1, 2], (1, 2), np.array([1, 2])])
@pytest.mark.parametrize("container", [list, tuple, jnp.array])
def test_a_list_and_a_vector_stand_for_each_other(start, container):
    traced = walk(step=lambda s, z: container([s[1], s[0]]), start=start, g=lambda s: s[0]).traced()
    np.testing.assert_array_equal(traced.call("step", traced.start_vector, np.zeros(1)), [2, 1])


def test_an_integer_argument_that_is_a_count_stays_one():
    model = walk(step=lambda x, z, n: x + jnp.ones(n).sum(), g=lambda x, _: 9 - x, args=3)
    traced = model.traced()
    assert traced.call("step", np.zeros(1), np.zeros(1)) == 3
    assert not eqx.tree_at(lambda model: model.args[0], traced, np.array(4.0)).valid()


def test_an_integer_too_large_for_a_float_is_not_rounded():
    traced = walk(step=lambda n, z: n + 2**53, start=1).traced()
    assert np.isnan(traced.call("step", np.ones(1), np.zeros(1)))


@pytest.mark.parametrize(
    ("model", "value"), [(queue(start=12), 1.0), (queue(start=0), 0.0), (walk(steps=0), 0.0)]
)
def test_the_start_may_decide_the_answer(key, model, value):
    result = rj.estimate(key, model)
    assert result.ok and result.value == value and "start" in result.reason
