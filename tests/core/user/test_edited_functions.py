"""The answer is for the function as it is now, and finding that out compiles nothing."""

import functools
import gc
import random
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.core import compiled
from rarejax.dist import Exponential, Gamma, Normal
from rarejax.limit_state import crude, form
from tests.checks import assert_agrees
from tests.compiles import compilations

ONE = [Normal(0.0, 1.0)]
tail = scipy.stats.norm.sf

LIMIT = 3.0
LIMITS = np.array([3.0])


class Beam:
    limit = 3.0

    def margin(self, x):
        return self.limit - x[0]

    @functools.partial(jax.jit, static_argnums=0)
    def jitted_margin(self, x):
        return self.limit - x[0]


BEAM = Beam()


def reads_a_global(x):
    return LIMIT - x[0]


def reads_an_array(x):
    return (LIMITS - x)[0]


@jax.jit
def jitted(x):
    return LIMIT - x[0]


def step(total, _):
    return total + LIMIT / 4, None


@jax.custom_jvp
def with_a_rule(x):
    return LIMIT - x


with_a_rule.defjvps(lambda tangent, *_: -tangent)

FUNCTIONS = {
    "global": reads_a_global,
    "array": reads_an_array,
    "attribute": BEAM.margin,
    "jitted": jitted,
    "jitted method": BEAM.jitted_margin,
    "jitted helper": lambda x: jitted(x),
    "loop body": lambda x: jax.lax.scan(step, -x[0], length=4)[0],
    "custom rule": lambda x: with_a_rule(x[0]),
}


@pytest.fixture
def set_limit():
    def edit(limit):
        global LIMIT
        LIMIT = LIMITS[0] = BEAM.limit = limit

    yield edit
    edit(3.0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_driver_sees_an_edit(name, key, set_limit):
    model = rj.LimitState(FUNCTIONS[name], ONE)
    assert_agrees(rj.estimate(key, model), tail(3))
    set_limit(5.0)
    with compilations() as programs:
        for edited in (model, rj.LimitState(FUNCTIONS[name], ONE)):
            result = rj.estimate(key, edited)
            assert_agrees(result, 2.8665e-7)
            assert "black box" not in result.reason
    assert not programs


@pytest.mark.parametrize("name", ["global", "array", "attribute", "loop body"])
def test_a_pure_estimator_sees_an_edit_without_compiling(name, key, set_limit):
    model = rj.LimitState(FUNCTIONS[name], ONE)
    set_limit(1.0)
    assert_agrees(crude(key, model, 4000), tail(1))
    set_limit(0.5)
    with compilations() as programs:
        result = crude(key, model, 4000)
    assert_agrees(result, tail(0.5))
    assert not programs


def test_a_long_run_compiles_once_for_every_lambda_with_the_same_body(key):
    def run(limit):
        # No other test has this formula, whose loops would then be compiled already.
        model = rj.LimitState(lambda x: jnp.arctan(limit - x[0]), ONE)
        return rj.estimate(key, model, method="crude", rtol=None, max_evals=2**24, max_seconds=None)

    with compilations() as first:
        assert_agrees(run(2.25), tail(2.25))
    with compilations() as second:
        result = run(3)
    assert_agrees(result, tail(3))
    assert len(first) == 1 and not second


def test_an_array_is_read_afresh_though_the_users_own_program_holds_it(key, set_limit):
    with jax.enable_x64(False):
        users = jax.jit(lambda x: reads_an_array(x))
        users(jnp.zeros(1))
        set_limit(5.0)
        assert_agrees(rj.estimate(key, rj.LimitState(reads_an_array, ONE)), tail(5))


def test_an_edited_derivative_rule_is_seen():
    def slope_with(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: factor * tangent)
        model = rj.LimitState(lambda x, limit: same(limit) - x[0], ONE, args=3.0)
        return rj.sensitivity(jax.random.key(0), model, method="form").gradient.args

    assert slope_with(2.0) == pytest.approx(2 * slope_with(1.0))
    assert slope_with(1.0) == pytest.approx(-scipy.stats.norm.pdf(3))


@pytest.mark.parametrize("method", ["exact", "crude"])
def test_an_edited_function_of_the_lifetime_is_seen(method, key, set_limit):
    model = rj.System(rj.series("a", "b"), Exponential(0.5))

    def f(t):
        return t**LIMIT

    assert_agrees(rj.estimate(key, model, method=method, f=f), 6.0, rtol=1e-9)
    set_limit(2.0)
    with compilations() as programs:
        result = rj.estimate(key, model, method=method, f=f)
    assert_agrees(result, 2.0, rtol=1e-9)
    assert not programs


def test_an_edited_importance_function_is_seen(key, set_limit):
    model = rj.Repairable.from_groups(3, 1, Exponential(0.05), Exponential(1.0))

    def importance(failed):
        return failed.sum() * (LIMIT - 3)

    def events():
        options = {"importance": importance, "thresholds": [0.5, 1.5], "retrials": 8}
        return rj.repairable.restart(key, model, 2000, **options).n_evals

    never_split = events()
    set_limit(4.0)
    with compilations() as programs:
        split = events()
    assert split > 1.5 * never_split and not programs


NOISES = {
    "global": lambda: np.random.normal(),
    "generator": lambda rng=np.random.default_rng(0): rng.normal(),  # noqa: B008
    "new generator": lambda: np.random.default_rng().normal(),
    "seldom": lambda: float(random.random() < 1e-9),
}


@pytest.mark.parametrize("name", NOISES)
def test_a_function_that_draws_its_own_noise_is_refused(name, key):
    noise = NOISES[name]
    with pytest.raises(rj.ModelError, match="draws its own random numbers"):
        rj.estimate(key, rj.LimitState(lambda x: 3 - x[0] + noise(), ONE))


def test_a_function_that_seeds_its_own_generator_is_not_noisy(key):
    def g(x):
        np.random.seed(0)
        return 3 + np.random.normal() - x[0]

    assert_agrees(
        rj.estimate(key, rj.LimitState(g, ONE)), tail(3 + np.random.RandomState(0).normal())
    )


def test_an_objective_that_builds_its_model_compiles_once():
    def objective(limit):
        return form(rj.LimitState(lambda x: limit - x[0], ONE), starts=2).log_value

    jax.grad(objective)(2.0)
    with compilations() as programs:
        slopes = [jax.grad(objective)(limit) for limit in (3.0, 4.0)]
    np.testing.assert_allclose(slopes, -scipy.stats.norm.pdf([3, 4]) / tail([3, 4]), rtol=1e-6)
    assert not programs


def different_function(number):
    """Its structure, not only its numbers, differs for each `number`. Its value is `2 - x[0]`."""

    def g(x):
        nothing = 0 * x[0]
        for digit in bin(number)[2:]:
            nothing = jnp.sin(nothing) if digit == "1" else jnp.tanh(nothing)
        return 2 - x[0] + nothing

    return g


def test_many_functions_leave_nothing_behind(key):
    functions = weakref.WeakSet()
    with compilations() as programs:
        for number in range(3 * compiled.MOST_PROGRAMS):
            model = rj.LimitState(different_function(number), ONE)
            assert_agrees(rj.estimate(key, model, rtol=0.1), tail(2))
            functions.add(model.g)
    del model
    gc.collect()
    assert not programs and not functions


def test_compiled_programs_are_released(monkeypatch):
    monkeypatch.setattr(compiled._JITTED, "size", 2)
    client = jax.devices()[0].client

    def live_after(number):
        rj.lifetime.exact(rj.System(rj.series(f"unit {number}"), Exponential(1.0)), times=[1.0])
        gc.collect()
        return len(client.live_executables())

    counts = [live_after(number) for number in range(6)]
    assert counts[-1] == counts[2]


def test_no_first_answer_that_is_brief_compiles(key):
    weibull = rj.dist.Weibull(1.9, 7.0)
    bar = rj.LimitState(
        lambda x: x[0] - jnp.sqrt(x[1]) / 9, [weibull, rj.dist.Gumbel(3.0, 0.1)], 0.3
    )
    plant = rj.System(rj.k_of_n(2, "p", "q", "r"), weibull)
    with compilations() as programs:
        results = [
            rj.estimate(key, bar),
            rj.sensitivity(key, bar).estimate,
            rj.estimate(key, bar, method="sorm"),
            rj.estimate(key, plant, measure="mttf"),
            rj.estimate(key, plant, times=[1.0, 2.0]),
            rj.estimate(key, rj.Degradation(weibull, rj.dist.Constant(70.0), 4)),
            rj.estimate(
                key, rj.Repairable.from_groups(5, 2, Exponential(1e-3), Exponential(1.0), 1)
            ),
        ]
    assert all(result.ok for result in results) and not programs


class Table:
    """A function that JAX can trace and cannot differentiate, nor NumPy run from its graph."""

    limit = 3.0

    def __call__(self, x):
        result = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(
            lambda x: self.limit - np.asarray(x), result, x[0], vmap_method="expand_dims"
        )


AWKWARD = {
    "callback": (Table(), ONE, tail(3)),
    "long loop": (
        lambda x: jax.lax.fori_loop(0, 400, lambda _, g: g - x[0] / 400, 3.0),
        ONE,
        tail(3),
    ),
    "while": (
        lambda x: jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + 1.5), (0, -x[0])
        )[1],
        ONE,
        tail(3),
    ),
    "solve": (lambda x: 3 - jnp.linalg.solve(jnp.diag(jnp.exp(0 * x)), x)[0], ONE * 2, tail(3)),
    "branch": (lambda x: jax.lax.cond(x[0] > 0, lambda: 3 - x[0], lambda: 3.0), ONE, tail(3)),
    "own key": (lambda x: 3 - x[0] + 0 * jax.random.normal(jax.random.key(1)), ONE, tail(3)),
    "gamma": (lambda x: 20 - x[0], [Gamma(2.5)], scipy.stats.gamma(2.5).sf(20)),
    "constants alone": (lambda x: x[0] - 3, [rj.dist.Constant(2.0)], 1.0),
    "one element": (lambda x: 3 - x, ONE, tail(3)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_functions_of_every_kind(name, key):
    g, inputs, exact = AWKWARD[name]
    assert_agrees(rj.estimate(key, rj.LimitState(g, inputs), rtol=0.02, max_seconds=None), exact)


def test_a_module_is_edited_like_any_pytree(key):
    layer = eqx.nn.Linear(1, "scalar", key=key)
    model = rj.LimitState(
        eqx.tree_at(lambda g: (g.weight, g.bias), layer, (-jnp.ones((1, 1)), jnp.ones(1))), ONE
    )
    edited = eqx.tree_at(lambda m: m.g.bias, model, jnp.full(1, 4.0))
    assert_agrees(rj.estimate(key, edited), tail(4))
    assert_agrees(rj.estimate(key, rj.stack([model, edited])), tail(np.array([1, 4])))
