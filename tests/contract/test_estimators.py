"""The promises that every registered estimator keeps."""

import functools
import importlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.arrays import to_host
from rarejax.core.graph.tracing import graph_of
from rarejax.driver.families import all_families
from rarejax.driver.storage import codec
from tests.census import conditionals_written
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.driver.records import RECORDS, records_in


class Subject:
    def __init__(self, family, case):
        self.family, self.case, self.estimator = family, case, family[case.method].estimator
        self.id = "-".join(filter(None, [family.name, case.method, case.label]))

    @functools.cached_property
    def model(self):
        return self.case.model()

    @functools.cached_property
    def options(self):
        return self.case.options(self.model) if callable(self.case.options) else self.case.options

    @property
    def samples(self):
        return self.case.n is not None

    def __call__(self, key, model):
        arguments = (key, model, self.case.n) if self.samples else (model,)
        return self.estimator(*arguments, **self.options)


def cases_of(family):
    return importlib.import_module(f"tests.contract.cases.{family.name}").CASES


FAMILIES = all_families()
# A GPU waits for the host at each conditional, so only choices that spare real work may have one.
# They say whether failures are common, how a stage of splitting goes on, and what is integrated.
CONDITIONALS = {
    "system-crude": 1,
    "system-coverage-one-term": 1,
    "system-coverage-two-term": 1,
    "system-splitting": 2,
    "event_tree-splitting": 2,
    "degradation-conditional": 1,
}
SUBJECTS = [Subject(family, case) for family in FAMILIES for case in cases_of(family)]


@pytest.fixture(params=SUBJECTS, ids=lambda subject: subject.id, scope="module")
def subject(request):
    yield request.param
    jax.clear_caches()


def copied(model):
    return jax.tree.map(np.array, model)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_every_estimator_is_public_and_has_a_case(family):
    assert {case.method for case in cases_of(family)} == {method.name for method in family.methods}
    assert all(getattr(getattr(rj, family.name), m.name) is m.estimator for m in family.methods)


@pytest.fixture(params=["cpu", "gpu"])
def each_profile(request):
    with rj.device_profile(request.param):
        yield


@pytest.mark.slow
def test_values_and_gradients_over_keys(subject, each_profile, tmp_path):
    """Under jit: the same key repeats, values and gradients are unbiased, and intervals cover."""
    case, model = subject.case, subject.model
    traces = []

    def total(model, key):
        traces.append(None)
        result = subject(key, model)
        return jnp.sum(result.value), result

    run = jax.jit(jax.grad(total, has_aux=True))
    outputs = [run(model, key) for key in keys(case.runs if subject.samples else 2)]
    slopes, results = jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)
    exact = np.asarray(case.exact(model))

    assert np.array_equal(run(model, keys(len(outputs))[0])[1].value, results.value[0])
    run(jax.tree.map(lambda leaf: np.asarray(leaf * 0.999), model), keys(1)[0])
    assert len(traces) == 1

    rj.save(outputs[0][1], tmp_path / "result.json")
    assert np.array_equal(rj.load(tmp_path / "result.json").value, results.value[0])
    assert (
        records_in(codec.encode((outputs[0][1].details, outputs[0][1]._summary))).keys()
        <= RECORDS.keys()
    )

    assert results.method == case.method
    assert np.mean(results.ok) >= 0.9
    assert_unbiased(results.value, exact, case.rtol)
    np.testing.assert_allclose(np.exp(results.log_value), results.value, rtol=1e-9)
    if subject.samples and not results.approximate:
        low, high = results.interval()
        assert_covers(low[results.ok], high[results.ok], exact)
        assert np.all(results.std_error > 0) and np.all(results.n_evals > 0)

    truths = jax.tree.leaves(jax.grad(lambda m: jnp.sum(case.exact(m)))(model))
    for (path, slope), truth in zip(jax.tree.leaves_with_path(slopes), truths, strict=True):
        if re.search(case.refused, jax.tree_util.keystr(path)):
            assert np.all(np.isnan(slope)), path
        else:
            assert_unbiased(slope, truth, case.rtol)


@pytest.mark.slow
def test_second_derivatives_are_right_or_nan(subject, key):
    """Along a direction that scales each number of the model at a rate of its own."""
    leaves, tree = jax.tree.flatten(subject.model)
    generator = np.random.default_rng(0)
    rates = [generator.uniform(0.5, 1.5, np.shape(leaf)) for leaf in leaves]

    def along(function):
        def at(step):
            moved = [leaf * (1 + rate * step) for leaf, rate in zip(leaves, rates, strict=True)]
            return jnp.sum(function(jax.tree.unflatten(tree, moved)))

        def slope(step):
            return jax.jvp(at, (step,), (1.0,))[1]

        # It runs once, so it is not worth optimising.
        quickly = {"xla_backend_optimization_level": 0}
        return float(jax.jit(lambda: jax.jvp(slope, (0.0,), (1.0,))[1], compiler_options=quickly)())

    assert subject.options is not None  # They are made outside the trace.
    found = along(lambda model: subject(key, model).value)
    if not np.isnan(found):
        assert not subject.samples
        assert found == pytest.approx(along(subject.case.exact), rel=max(subject.case.rtol, 1e-6))


@pytest.mark.slow
def test_vmap_over_keys_and_models_in_float32(subject):
    """Each lane is right, or says that float32 cannot hold it."""
    with jax.enable_x64(False):
        fresh = Subject(subject.family, subject.case)
        models = [fresh.model, jax.tree.map(lambda leaf: leaf * 0.99, fresh.model)]
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
        assert stack.stack_shape == (2,) and fresh.options is not None
        results = jax.device_get(jax.jit(jax.vmap(fresh))(keys(2), stack))
    assert results.value.dtype == np.float32
    for index, model in enumerate(models):
        one = jax.tree.map(lambda leaf, index=index: leaf[index], results)
        if one.status != rj.Status.PRECISION:
            exact = np.asarray(subject.case.exact(to_host(model)))
            assert_agrees(one, exact, 6, max(subject.case.rtol, 1e-3))


@pytest.mark.slow
def test_lowers_for_cuda_without_calling_the_host(subject, key):
    function = jax.jit(lambda key, model: subject(key, model).interval())
    with rj.device_profile("gpu"):
        exported = jax.export.export(function, platforms=["cuda"])(key, copied(subject.model))
        graph = graph_of(lambda: function(key, copied(subject.model)), [])
    assert "callback" not in exported.mlir_module()
    assert conditionals_written(graph) <= CONDITIONALS.get(subject.id, 0)


def test_unknown_option_is_named(subject, key):
    arguments = (key, subject.model, subject.case.n) if subject.samples else (subject.model,)
    with pytest.raises(rj.ModelError, match="no_such_option"):
        subject.estimator(*arguments, no_such_option=1)
