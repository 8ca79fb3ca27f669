"""A process through the driver. Nearly all of it shares one compiled program."""

import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.driver.stored_runs import interrupt_after
from tests.process.models import queue, ruin

LEVEL = 12


def test_an_edit_is_seen_and_its_checkpoint_is_refused(key, tmp_path, monkeypatch):
    chances = np.array([0.3])

    def step(n, z):
        return n + jnp.where(z < chances[0], 1, -1)

    model = rj.Process(step, 1, rj.dist.Uniform(0, 1), lambda n: LEVEL - n, stop=lambda n: n <= 0)
    path = tmp_path / "run.json"
    assert_agrees(rj.estimate(key, model, checkpoint=path), ruin(0.3, 12))

    chances[0] = 0.2
    assert_agrees(rj.estimate(key, model), ruin(0.2, 12))
    with pytest.raises(rj.ModelError, match="has been edited"):
        rj.estimate(key, model, checkpoint=path)

    monkeypatch.setitem(globals(), "LEVEL", 20)
    assert_agrees(rj.estimate(key, model), ruin(0.2, 20))


def test_an_interrupted_run_resumes_to_the_same_answer(key, tmp_path):
    options = {"rtol": 0.002, "checkpoint": tmp_path / "run.json"}
    first = rj.estimate(key, queue(), progress=interrupt_after(2), **options)
    assert first.status == rj.Status.INTERRUPTED
    resumed = rj.estimate(key, queue(), **options)
    assert resumed.value == rj.estimate(key, queue(), rtol=0.002).value
    assert_agrees(resumed, ruin())

    rj.save(resumed, tmp_path / "result.json")
    assert rj.load(tmp_path / "result.json").interval() == resumed.interval()


@pytest.mark.slow
def test_the_automatic_choice_is_calibrated():
    results = [rj.estimate(key, queue(0.25, 9), rtol=0.05) for key in keys(60)]
    assert all(result.ok for result in results)
    assert_unbiased([result.value for result in results], ruin(0.25, 9))
    assert_covers(*np.transpose([result.interval() for result in results]), ruin(0.25, 9))


@pytest.mark.slow
def test_sweeps_and_uncertainty(key):
    p = np.array([0.1, 0.2, 0.3])
    starts = np.array([1, 4, 2])
    swept = rj.sweep(queue(), {"args.p": p, "start": starts})
    assert_agrees(rj.estimate(key, swept, rtol=0.02), ruin(p, start=starts))

    spread = rj.uncertainty(key, queue(), {"args.p": rj.dist.Uniform(0.2, 0.3)}, n=6)
    assert_agrees(spread.draws, ruin(spread.models.args["p"]))


@pytest.mark.slow
def test_sensitivities_are_right_or_nan(key):
    result = rj.sensitivity(key, queue(), rtol=0.02)
    exact = (ruin(0.3 + 1e-6) - ruin(0.3 - 1e-6)) / 2e-6
    assert abs(result.gradient.args["p"] - exact) < 4.5 * result.std_error.args["p"] < 0.1 * exact
    gradient = result.gradient
    assert np.isnan([gradient.args["level"], gradient.start, gradient.noise.high]).all()


@pytest.mark.slow
def test_a_budget_too_small_for_a_pilot_is_kept(key):
    result = rj.estimate(key, queue(level=3), max_evals=20_000)
    assert result.method == "crude" and result.n_evals < 30_000
    assert abs(result.value - ruin(level=3)) < 4.5 * result.std_error
