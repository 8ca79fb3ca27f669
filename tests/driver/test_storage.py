"""Saved results, and runs that resume."""

import importlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.estimator import with_prepared
from rarejax.core.interval import ErrorModel
from rarejax.driver.families import all_families
from rarejax.driver.storage import codec
from rarejax.driver.storage.identity import identity
from rarejax.limit_state.proposals.mixture import Mixture
from tests.checks import assert_agrees
from tests.driver.records import RECORDS
from tests.driver.stored_runs import interrupt_after

STORED = Path(__file__).parent / "stored"


MODEL = rj.System(rj.at_least(2, "a", "b", "c"), 1e-3)


RUN = {"method": "crude", "rtol": 0.04, "max_seconds": None}


EXACT = 2.998e-6


PACKAGES_WITH_RECORDS = ("core", *(family.name for family in all_families()))


def same(a, b):
    return np.array_equal(
        [a.value, a.std_error, a.n_evals, a.status], [b.value, b.std_error, b.n_evals, b.status]
    )


def test_a_killed_run_resumes_to_the_same_answer(key, tmp_path):
    code = f"""
import os, signal, jax, rarejax as rj
from rarejax.driver.storage import checkpoint
checkpoint._SECONDS_BETWEEN_WRITES = -1e9
seen = []
def progress(_):
    seen.append(None)
    if len(seen) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
model = rj.System(rj.at_least(2, "a", "b", "c"), 1e-3)
path = {str(tmp_path / "run.json")!r}
rj.estimate(jax.random.key(0), model, checkpoint=path, progress=progress, **{RUN})
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -9
    whole, part, seen = rj.estimate(key, MODEL, **RUN), rj.load(tmp_path / "run.json"), []
    assert same(
        whole,
        rj.estimate(key, MODEL, checkpoint=tmp_path / "run.json", progress=seen.append, **RUN),
    )
    assert 0 < part.n_evals < seen[0].n_evals < whole.n_evals


def test_a_stack_resumes(key, tmp_path):
    stack, path = rj.sweep(MODEL, {"a": [1e-3, 1e-2]}), tmp_path / "run.json"
    assert not rj.estimate(key, stack, checkpoint=path, progress=interrupt_after(5), **RUN).ok.all()
    assert same(rj.estimate(key, stack, checkpoint=path, **RUN), rj.estimate(key, stack, **RUN))


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left(key, tmp_path):
    path = tmp_path / "run.json"
    rj.estimate(key, MODEL, checkpoint=path, progress=interrupt_after(2), **RUN)
    good = path.read_text()
    attempts = [
        (good, key, rj.System(MODEL.structure, 2e-3), "another model"),
        (good, key, rj.System(rj.series("a", "b", "c"), 1e-3), "another model"),
        (good, jax.random.key(1), MODEL, "another key"),
        (good[:-20], key, MODEL, "damaged"),
        (good.replace('"done", 2', '"done", 3'), key, MODEL, "damaged"),
        ("name,rate\n", key, MODEL, "damaged"),
        (good.replace('"version": 2', '"version": 99'), key, MODEL, "newer format"),
    ]
    for text, other_key, model, message in attempts:
        path.write_text(text)
        with pytest.raises(rj.ModelError, match=message):
            rj.estimate(other_key, model, checkpoint=path, **RUN)
        assert path.read_text() == text
    assert [file.name for file in tmp_path.iterdir()] == ["run.json"]


def test_a_checkpoint_notices_a_changed_function(key, tmp_path):
    def model(limits):
        return rj.LimitState(lambda x: limits[0] - x[0], [rj.dist.Normal(0, 1)])

    rj.estimate(key, model([1.0]), checkpoint=tmp_path / "run.json", **RUN)
    with pytest.raises(rj.ModelError, match="another model"):
        rj.estimate(key, model([1.1]), checkpoint=tmp_path / "run.json", **RUN)


@pytest.mark.parametrize(
    "options", [{}, {"method": "coverage"}, {"method": "crude", "max_evals": 10}]
)
def test_results_survive_saving(key, tmp_path, options):
    result = rj.estimate(key, MODEL, **options)
    rj.save(result, tmp_path / "result.json")
    loaded = rj.load(tmp_path / "result.json")
    assert same(loaded, result) and repr(loaded) == repr(result) and loaded.reason == result.reason
    assert repr(loaded.details) == repr(result.details) and loaded.interval(0.5) == result.interval(
        0.5
    )
    assert json.loads((tmp_path / "result.json").read_text())["version"] == 1


def test_files_of_format_version_1_still_open(key, tmp_path):
    result = rj.load(STORED / "result-1.json")
    assert result.method == "coverage" and result.details.cut_sets == 3
    assert_agrees(result, EXACT)
    shutil.copy(STORED / "checkpoint-1.json", tmp_path)
    assert same(
        rj.estimate(key, MODEL, checkpoint=tmp_path / "checkpoint-1.json", **RUN),
        rj.estimate(key, MODEL, **RUN),
    )


@pytest.mark.parametrize("name", RECORDS)
def test_a_released_record_still_opens_whole(name):
    record = codec.decode({"record": name, "fields": dict.fromkeys(RECORDS[name], 1)})
    assert all(getattr(record, field) == 1 for field in RECORDS[name])


def test_the_tables_hold_just_the_pinned_records():
    """A new record must be pinned, so that its name and fields are kept from then on."""
    tables = [importlib.import_module(f"rarejax.{name}.records") for name in PACKAGES_WITH_RECORDS]
    assert {name for table in tables for name in table.RECORDS} == set(RECORDS)


def test_a_class_is_stored_under_the_tables_name_and_not_its_own():
    assert codec.encode(ErrorModel(0.0, 1.0, 0.1))["record"] == "core.Spread"
    with pytest.raises(rj.ModelError, match="cannot be stored"):
        codec.encode(MODEL)


PREPARED = json.loads((STORED / "prepared.json").read_text())


@pytest.mark.parametrize("name", PREPARED)
def test_checkpoints_know_the_classes_of_a_prepared_value_by_their_released_names(name):
    family, method = name.split(".")
    cases = importlib.import_module(f"tests.contract.cases.{family}").CASES
    case = next(case for case in cases if case.method == method)
    model = case.model()
    options = case.options(model) if callable(case.options) else case.options
    estimator = getattr(getattr(rj, family), method)
    prepared = with_prepared(estimator, model, options)["prepared"]
    classes = re.findall(r'\["([A-Z]\w+)", \[', json.dumps(identity(prepared)))
    assert sorted(set(classes)) == PREPARED[name]


def test_checkpoints_know_a_proposal_by_its_released_fields():
    name, fields = identity(Mixture(np.ones(1), np.array([[3.0, 0.0]]), np.ones(1), np.ones(1)))
    assert (name, len(fields)) == ("Mixture", 4)
