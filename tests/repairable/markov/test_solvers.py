"""The sparse solvers against the dense ones, on chains that are stiff, busy or very reliable."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable.markov import measures, selection, uniformisation
from rarejax.repairable.markov.iteration import plan_sweeps
from rarejax.repairable.markov.listed_reduction import plan_reduction
from rarejax.repairable.markov.selection import Question


def random_model(seed, decades=5):
    """Repairs that differ by so many decades, and units that are down up to half the time."""
    rng = np.random.default_rng(seed)
    layouts = [
        ([1] * 5, 1, None),
        ([2, 3, 4], 2, "critical"),
        ([5, 5, 4], None, None),
        ([40, 3], 3, [1]),
    ]
    counts, crews, priority = layouts[seed % 4]
    repair = 10 ** rng.uniform(-decades, 0, len(counts))
    failure = repair * 10 ** (rng.uniform(-9, 0) * rng.uniform(0.3, 1, len(counts)))
    laws = Exponential(failure), Exponential(repair)
    if seed % 4 == 0:
        return rj.Repairable(rj.at_least(5, range(5)), *laws, crews, 1.0)
    spreads = {(0, 1): 1e-3} if seed % 3 == 0 else None
    return rj.Repairable.from_groups(
        counts, 1, *laws, crews, time=1.0, priority=priority, propagation=spreads
    )


def dense_part(model, measure, times=None):
    (part,) = selection.for_any_numbers(model, Question(measure, times, 2000))
    return replace(part, averaging=None)


@pytest.mark.parametrize("seed", range(24))
def test_iteration_agrees_with_reduction(seed):
    model = random_model(seed)
    measure = ("unavailability", "mttf", "mdt")[seed % 3]
    part = dense_part(model, measure)
    dense = measures.solve(model, (part,), measure, None)
    sparse = measures.solve(
        model, (replace(part, averaging=plan_sweeps(part.chain)),), measure, None
    )
    assert sparse.status == rj.Status.OK
    assert sparse.value == pytest.approx(dense.value, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(8))
def test_uniformisation_agrees_with_squaring(seed):
    model = random_model(seed, decades=1)
    measure = ("unavailability", "unreliability", "expected_failures")[seed % 3]
    times = np.array([0.0, 1e-3, 3.0, 200.0, 1e7])
    part = dense_part(model, measure, times)
    steps = uniformisation.steps_needed(part.chain, part.chain.rates(model), times[-1], 1e6)
    dense = measures.solve(model, (part,), measure, times)
    sparse = measures.solve(model, (replace(part, steps=steps),), measure, times)
    assert sparse.status == dense.status == rj.Status.OK
    np.testing.assert_allclose(sparse.value, dense.value, rtol=1e-8)


def test_too_few_steps_are_noticed():
    model = random_model(1, decades=3)
    times = np.array([1e6])
    part = replace(dense_part(model, "unreliability", times), steps=64)
    assert measures.solve(model, (part,), "unreliability", times).status == rj.Status.NOT_CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["iteration", "listed", "uniformisation"])
def test_first_and_second_derivatives_agree_too(solver):
    model = random_model(5, decades=1 if solver == "uniformisation" else 4)
    measure, times = (
        ("unreliability", np.array([1e5])) if solver == "uniformisation" else ("mttf", None)
    )
    part = dense_part(model, measure, times)
    sparse = {
        "iteration": {"averaging": plan_sweeps(part.chain)},
        "listed": {"averaging": plan_reduction(part.chain, needs_down=False, needs_failures=True)},
        "uniformisation": {"steps": 4096},
    }[solver]

    def derivatives(part):
        def log_value(step):
            moved = jax.tree.map(
                lambda leaf: leaf * (1 + step[: leaf.size].reshape(leaf.shape)) ** (leaf.size - 1),
                model.life,
            )
            changed = rj.Repairable.from_groups(
                model.counts, 1, moved, model.repair, 2, priority="critical"
            )
            return jax.numpy.log(
                measures.solve(changed._with_full_leaves(), (part,), measure, times).value.sum()
            )

        return jax.jit(lambda step: (jax.grad(log_value)(step), jax.hessian(log_value)(step)))(
            np.zeros(3)
        )

    for found, expected in zip(
        derivatives(replace(part, **sparse)), derivatives(part), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_a_chain_too_stiff_to_iterate_is_noticed_and_then_reduced(key):
    laws = Exponential([1e-16, 1e-2, 1e-2]), Exponential([1e-14, 1.0, 1.0])
    model = rj.Repairable.from_groups([5, 5, 5], 1, *laws)
    part = dense_part(model, "unavailability")
    sparse = replace(part, averaging=plan_sweeps(part.chain))
    assert (
        measures.solve(model, (sparse,), "unavailability", None).status == rj.Status.NOT_CONVERGED
    )

    result = rj.estimate(
        key, rj.Repairable.from_groups([5, 5, 5], 1, *laws, propagation={(1, 2): 0.0})
    )
    assert result.ok and result.value == pytest.approx(3 * (0.01 / 1.01) ** 5, rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_stack_of_stiff_chains_is_solved_by_iteration(key):
    """Every worker then corrects its sweeps by GMRES at once."""
    repair = Exponential(np.geomspace(1e-3, 1.0, 11))
    members = [
        rj.Repairable(rj.at_least(6, range(11)), Exponential(odds * repair.rate), repair)
        for odds in np.geomspace(1e-3, 0.1, 512)
    ]
    result = rj.estimate(key, rj.stack(members), measure="mttf")
    assert result.method == "exact" and result.ok.all()
    alone = [rj.estimate(key, member, measure="mttf").value for member in members[::170]]
    np.testing.assert_allclose(result.value[::170], alone, rtol=1e-8)
