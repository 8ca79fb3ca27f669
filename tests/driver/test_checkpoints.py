"""A checkpoint is only ever of the model as it is now, and those of earlier releases keep their
samples.
"""

import json
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.driver.storage import checkpoint, codec
from rarejax.driver.storage.results import CHECKPOINT
from rarejax.limit_state import BlackBox
from rarejax.limit_state.proposals.mixture import Mixture
from tests.checks import assert_agrees
from tests.driver import stored_runs
from tests.driver.stored_runs import RUNS, interrupt_after, start

STORED = Path(__file__).parent / "stored" / "5f66c85"
ONE = [rj.dist.Normal(0.0, 1.0)]
LIMIT = 4.6


def margin(x):
    return LIMIT - x[0]


def solver(x):
    return LIMIT - float(x[0])


@pytest.mark.parametrize(
    "g", [margin, solver, BlackBox(solver)], ids=["traced", "untraceable", "black box"]
)
def test_an_edit_is_refused_even_if_no_sample_has_failed(g, key, tmp_path, monkeypatch):
    def run():
        options = {
            "method": "crude",
            "rtol": None,
            "max_evals": 2000,
            "checkpoint": tmp_path / "run",
        }
        return rj.estimate(key, rj.LimitState(g, ONE), **options)

    assert run().status == run().status == rj.Status.NO_HITS
    before = (tmp_path / "run").read_bytes()
    monkeypatch.setitem(globals(), "LIMIT", 5.5)
    with pytest.raises(rj.ModelError, match="function has been edited"):
        run()
    assert (tmp_path / "run").read_bytes() == before


def test_an_edited_option_function_is_refused(key, tmp_path, monkeypatch):
    def run():
        model = rj.System(rj.series("a"), rj.dist.Exponential(1.0))
        return rj.estimate(key, model, f=lambda t: t > LIMIT, checkpoint=tmp_path / "run")

    assert run().value == pytest.approx(np.exp(-4.6))
    monkeypatch.setitem(globals(), "LIMIT", 5.5)
    with pytest.raises(rj.ModelError, match="function has been edited"):
        run()


@pytest.mark.parametrize("rtol", [0.03, 0.004], ids=["in NumPy", "compiled"])
def test_another_spelling_of_the_same_function_resumes_to_the_same_answer(rtol, key, tmp_path):
    def renamed(point):
        return 3.0 - point[0]

    options = {"method": "crude", "rtol": rtol, "max_seconds": None}
    model, path = rj.LimitState(lambda x: 3.0 - x[0], ONE), tmp_path / "run"
    part = rj.estimate(key, model, checkpoint=path, progress=interrupt_after(3), **options)
    resumed = rj.estimate(key, rj.LimitState(renamed, ONE), checkpoint=path, **options)
    whole = rj.estimate(key, model, **options)
    assert part.status == rj.Status.INTERRUPTED
    assert (resumed.value, resumed.n_evals) == (whole.value, whole.n_evals)


def test_after_an_upgrade_of_jax_the_samples_vouch_for_the_function(key, tmp_path, monkeypatch):
    def run(g, **options):
        return rj.estimate(
            key, rj.LimitState(g, ONE), method="crude", checkpoint=tmp_path / "run", **options
        )

    run(lambda x: 2 - x[0], progress=interrupt_after(2))
    monkeypatch.setattr(checkpoint, "_TRACER", "another")
    with pytest.raises(rj.ModelError, match="another model"):
        run(lambda x: -x[0] + 2.1)
    with pytest.warns(UserWarning, match="cannot vouch"):
        assert_agrees(
            run(lambda x: -x[0] + 2), stored_runs.tail(2)
        )  # The same function, with another graph.


def copy_of(name, folder):
    return Path(shutil.copy(STORED / f"{name}.json", folder))


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_of_the_first_release_keeps_its_samples(name, tmp_path):
    path, run = copy_of(name, tmp_path), RUNS[name]
    stored, seen = rj.load(path), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = start(name, path, progress=seen.append)
    result = getattr(result, "estimate", result)
    unvouched = name.startswith(("limit-state", "black-box", "restart"))
    assert ["cannot vouch" in str(warning.message) for warning in caught] == [True] * unvouched
    assert np.all(result.ok) and np.all(result.n_evals <= run.options.get("max_evals", np.inf))
    assert_agrees(result, run.exact)
    if run.blocks is None:
        assert (result.value, result.n_evals) == (stored.value, stored.n_evals)
    else:
        assert seen[0].n_evals > np.min(stored.n_evals)

    assert json.loads(path.read_text())["version"] == 2
    again = start(name, path)  # Now it is vouched for, and any warning would be an error.
    assert np.array_equal(getattr(again, "estimate", again).value, result.value)


def test_an_old_checkpoint_is_refused_if_its_failure_points_show_an_edit(tmp_path, monkeypatch):
    path = copy_of("limit-state-crude", tmp_path)
    monkeypatch.setattr(stored_runs, "LIMIT", 3.1)
    with pytest.raises(rj.ModelError, match="function has been edited"):
        start("limit-state-crude", path)
    assert path.read_bytes() == (STORED / path.name).read_bytes()


@pytest.mark.slow
def test_an_old_checkpoint_resumes_with_a_preparation_that_is_made_differently(tmp_path):
    path, seen = copy_of("prepared", tmp_path), []
    stored = rj.load(path)
    with pytest.raises(rj.ModelError, match="the measure or another option"):
        stored_runs.prepared_run(path, measure="unavailability")
    assert path.read_bytes() == (STORED / path.name).read_bytes()

    with pytest.warns(UserWarning, match="cannot vouch for the measure"):
        result = stored_runs.prepared_run(path, progress=seen.append)
    assert result.ok and seen[0].n_evals > stored.n_evals
    assert_agrees(result, 1 / (3 * (0.05 / 1.05) ** 3))
    with pytest.raises(rj.ModelError, match="other options"):
        stored_runs.prepared_run(path, measure="mttf")


@pytest.mark.slow
def test_old_samples_from_a_sampler_that_was_wrong_are_set_aside(tmp_path):
    path = copy_of("stiff", tmp_path)
    exact = 0.004 / 1.004 * (0.001 / 1.001) ** 2
    assert rj.load(path).value < exact / 2
    with pytest.warns(UserWarning, match="set aside"):
        result = stored_runs.stiff_run(path)
    assert result.ok
    assert_agrees(result, exact)


def test_after_a_change_of_stream_only_the_preparation_may_differ(key, tmp_path):
    def run(centre, rtol=0.01, **options):
        proposal = Mixture(np.ones(1), np.array([[centre]]), np.ones(1), np.ones(1))
        model = rj.LimitState(stored_runs.margin, ONE)
        options |= {"method": "importance_sampling", "proposal": proposal, "rtol": rtol}
        return rj.estimate(key, model, checkpoint=path, **options)

    path = tmp_path / "run"
    run(3.0, progress=interrupt_after(1))
    with pytest.raises(rj.ModelError, match="other options"):
        run(2.5)

    document = codec.read(path, {CHECKPOINT: 2})
    codec.write(path, CHECKPOINT, 2, document | {"stream": document["stream"] - 1})
    with pytest.raises(rj.ModelError, match="other options"):
        run(2.5, rtol=0.02)
    assert_agrees(run(2.5), stored_runs.tail(3))


def test_an_old_checkpoint_of_another_run_is_still_refused(tmp_path):
    path, run = copy_of("degradation", tmp_path), RUNS["degradation"]
    with pytest.raises(rj.ModelError, match="another key"):
        rj.estimate(jax.random.key(1), run.model(), checkpoint=path, **run.options)
