"""What people who know JAX do without thinking."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential, Normal
from rarejax.limit_state import BlackBox, crude, form, subset
from tests.checks import assert_agrees
from tests.compiles import compilations

ONE = [Normal(0.0, 1.0)]
tail, density = scipy.stats.norm.sf, scipy.stats.norm.pdf


@pytest.mark.parametrize("time", [200.0, 200, np.float64(200)], ids=repr)
def test_a_python_number_put_in_by_tree_at_has_a_derivative(time, key):
    plant = eqx.tree_at(
        lambda m: m.time, rj.System(rj.series("a"), Exponential(1e-3), time=1.0), time
    )
    assert rj.sensitivity(key, plant).gradient.time == pytest.approx(1e-3 * np.exp(-0.2))


class Plane(eqx.Module):
    weights: jax.Array
    limit: jax.Array
    activation: object = jnp.negative

    def __call__(self, x):
        return self.limit + self.activation(self.weights @ x)


def test_a_module_as_g_gets_its_gradient(key):
    model = rj.LimitState(Plane(jnp.array([0.6, 0.8]), jnp.array(3.0)), ONE * 2)
    pure = eqx.filter_grad(lambda m: form(m, starts=2).value)(model)
    driven = rj.sensitivity(key, model)
    for gradient, rtol in ((pure.g, 1e-6), (driven.gradient.g, 0.05)):
        np.testing.assert_allclose(gradient.limit, -density(3), rtol=rtol)
        np.testing.assert_allclose(
            gradient.weights, 3 * density(3) * np.array([0.6, 0.8]), rtol=rtol
        )
    assert "g.limit" in [row[0] for row in driven.rows()]
    assert jax.jit(lambda m: form(m, starts=2).value)(model) == pytest.approx(tail(3))


class Switched(eqx.Module):
    limit: np.ndarray

    def __call__(self, x):
        return float(self.limit) - x[0]


def test_a_module_that_reads_its_weights_as_plain_numbers_is_still_traced(key):
    three, four = (rj.LimitState(Switched(np.array(limit)), ONE) for limit in (3.0, 4.0))
    result = rj.sensitivity(key, three)
    assert np.isnan(result.gradient.g.limit) and result.gradient.inputs[0].mean == pytest.approx(
        density(3), rel=0.05
    )
    assert_agrees(rj.estimate(key, rj.stack([three, four])), tail(np.array([3, 4])))


def test_modules_in_a_union_get_their_gradients(key):
    a, b = (rj.LimitState(Plane(jnp.array([sign]), jnp.array(3.0)), ONE) for sign in (1.0, -1.0))
    rows = rj.sensitivity(key, a | b, method="form").rows()
    np.testing.assert_allclose(
        [row[2] for row in rows if row[0].endswith("g.limit")], [-density(3)] * 2, rtol=1e-5
    )


def test_a_loop_from_a_float32_array_with_x64_off(key):
    with jax.enable_x64(False):
        start = jnp.array([0.5, 0.0])

        def g(x):
            return (
                5
                - jax.lax.scan(lambda state, z: (state + jax.nn.relu(z + 9) - 9, None), start, x)[
                    0
                ][0]
            )

        model = rj.LimitState(g, ONE * 2)
        result, design = rj.estimate(key, model), rj.estimate(key, model, method="form")
    assert_agrees(result, tail(4.5 / 2**0.5))
    assert (
        design.value == pytest.approx(tail(4.5 / 2**0.5), rel=1e-4)
        and "black box" not in result.reason
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_other_code_is_left_alone(dtype, key):
    weights = np.array([0.6, 0.8], dtype)
    with jax.enable_x64(False):
        users, point = jax.jit(lambda x: jnp.dot(weights, x)), np.ones(2, np.float32)
        users(point)
        assert_agrees(
            rj.estimate(key, rj.LimitState(lambda x: 3 - jnp.dot(weights, x), ONE * 2)), tail(3)
        )
        with compilations() as programs:
            users(point)
        assert not programs and jax.jit(lambda x: weights @ x)(point).dtype == np.float32


def _first_few(x, args):
    return args["limit"] - sum(x[i] for i in range(args["n"]))


INTEGER_ARGS = {
    "count": (_first_few, {"n": 2, "limit": 6}),
    "indices": (
        lambda x, a: a["limit"] - x[a["which"]].sum(),
        {"which": np.array([0, 2]), "limit": 6},
    ),
    "key": (
        lambda x, a: a["limit"] - x[0] - x[1] + 0 * jax.random.normal(a["key"]),
        {"key": jax.random.key(1), "limit": 6},
    ),
    "raw key": (
        lambda x, a: a["limit"] - x[0] - x[1] + 0 * jax.random.normal(a["key"]),
        {"key": jax.random.PRNGKey(1), "limit": 6},
    ),
}


@pytest.mark.parametrize("name", INTEGER_ARGS)
def test_integers_in_args(name, key):
    g, args = INTEGER_ARGS[name]
    model = rj.LimitState(g, ONE * 3, args=args)
    result = rj.sensitivity(key, model)
    assert_agrees(result.estimate, 1.1045e-5)
    assert result.gradient.args["limit"] == pytest.approx(-density(6 / 2**0.5) / 2**0.5, rel=0.05)
    curve = rj.estimate(key, rj.sweep(model, {"args.limit": [5, 6.5]}))
    assert_agrees(curve, tail(np.array([5, 6.5]) / 2**0.5))


def test_a_count_has_no_derivative_and_cannot_change_under_jit(key):
    two, three = (rj.LimitState(_first_few, ONE * 3, args={"n": n, "limit": 6}) for n in (2, 3))
    run = jax.jit(jax.grad(lambda m: ((result := form(m, starts=2)).value, result), has_aux=True))
    slopes, result = run(two)
    assert result.ok and np.isnan(slopes.args["n"])
    assert slopes.args["limit"] == pytest.approx(-density(6 / 2**0.5) / 2**0.5)
    assert run(three)[1].status == rj.Status.INVALID_PARAMETER
    assert_agrees(rj.estimate(key, rj.stack([two, three])), tail(6 / np.sqrt([2, 3])))
    assert_agrees(
        rj.estimate(key, two | three), rj.estimate(jax.random.key(1), three | two).value, rtol=0.04
    )


def test_a_black_box_gets_its_integers(key):
    model = rj.LimitState(BlackBox(_first_few), ONE * 3, args={"n": 2, "limit": 6})
    assert rj.estimate(key, model, method="form").value == pytest.approx(1.1045e-5, rel=1e-3)


def test_a_numpy_scalar_is_an_option_like_any_number(key):
    model = rj.LimitState(lambda x: 3 - x[0], ONE)
    assert (
        subset(key, model, 500, p0=np.float64(0.2)).value == subset(key, model, 500, p0=0.2).value
    )
    assert_agrees(rj.estimate(key, model, method="subset", p0=np.float64(0.2), rtol=0.1), tail(3))


def test_rbg_keys_under_grad():
    key, model = jax.random.key(0, impl="rbg"), rj.LimitState(lambda x, b: b - x[0], ONE, args=1.0)
    assert jax.grad(lambda m: crude(key, m, 20_000).value)(model).args == pytest.approx(
        -density(1), rel=0.1
    )
    assert_agrees(rj.estimate(key, model), tail(1))


SHARDED = """
import importlib, sys, jax, numpy as np, rarejax as rj
from jax.sharding import PartitionSpec
jax.config.update("jax_enable_x64", True)
mesh, keys = jax.make_mesh((2,), ("keys",)), jax.random.split(jax.random.key(0))
keys = jax.device_put(keys, jax.sharding.NamedSharding(mesh, PartitionSpec("keys")))
for name in sys.argv[1:]:
    family, _, method = name.partition(".")
    for case in importlib.import_module(f"tests.contract.cases.{family}").CASES:
        if case.n is None or method not in ("", case.method):
            continue
        model = case.model()
        options = case.options(model) if callable(case.options) else case.options

        def run(model, key):
            estimator = getattr(getattr(rj, family), case.method)
            return estimator(key, model, case.n, **options).value.sum()

        sharded = jax.shard_map(
            lambda model, keys: run(model, keys[0])[None],
            mesh=mesh,
            in_specs=(PartitionSpec(), PartitionSpec("keys")),
            out_specs=PartitionSpec("keys"),
        )
        if not method:  # Its types are all that can go wrong, and tracing checks those.
            jax.eval_shape(jax.grad(lambda model: sharded(model, keys).sum()), model)
            continue
        found = jax.jit(sharded)(model, keys)
        expected = [run(model, key) for key in jax.random.split(jax.random.key(0))]
        np.testing.assert_allclose(found, expected, rtol=1e-9)
        break
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ("system.crude", "limit_state.subset"),
        ("system", "lifetime", "degradation"),
        ("repairable", "limit_state"),
    ],
    ids="-".join,
)
def test_shard_map_with_its_defaults(names):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    root = str(Path(__file__).parents[3])
    done = subprocess.run(
        [sys.executable, "-c", SHARDED, *names],
        env=environment,
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
