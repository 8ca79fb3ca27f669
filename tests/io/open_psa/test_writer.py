import contextlib
import shutil
import subprocess
from importlib import resources
from xml.etree import ElementTree

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from tests import logic
from tests.io.open_psa.documents import value

COOLING = resources.files("rarejax") / "models" / "cooling.xml"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("written") / "model.xml"


@given(st.integers(0, 10**6), st.lists(st.floats(1e-30, 1), min_size=8, max_size=8))
def test_a_random_tree_survives(path, seed, p):
    structure, table = logic.random_tree(seed, coherent=False)
    rj.write(rj.System(structure, p), path)
    assert value(rj.read(path)) == pytest.approx(logic.probability(table, p), rel=1e-9, abs=0)


@given(
    st.lists(st.text(st.characters(codec="utf-8"), max_size=6), min_size=2, max_size=4, unique=True)
)
def test_any_names_survive(path, names):
    with pytest.warns(UserWarning, match="more than once"):
        vote = rj.at_least(2, [*names, names[0]])
    rj.write(rj.System(vote, 0.1), path)
    assert set(rj.read(path).structure.names) <= set(names)
    assert names[0] in rj.read(path).components


def test_lifetimes_and_time_survive(path):
    laws = {
        "a": rj.dist.Exponential(0.01),
        "b": rj.dist.Shifted(rj.dist.Weibull(2, 30), 1.0),
        "c": 0.5,
    }
    model = rj.System(rj.parallel("a", "b", "c"), laws, time=10)
    rj.write(model, path)
    assert value(rj.read(path)) == pytest.approx(np.expm1(-0.1) * np.expm1(-0.09) * 0.5)
    with pytest.raises(rj.ModelError, match="no form for the Gamma lifetime of 'a'"):
        rj.write(rj.System(rj.series("a"), rj.dist.Gamma(2.0), time=1), path)
    assert rj.read(path).time == 10


def test_parameters_and_deviates_survive(path, key):
    model = rj.read(COOLING, time=100)
    rj.write(model, path)
    again = rj.read(path)
    assert set(again.structure.names) == set(model.structure.names)
    assert dict(model.parameters) == {
        name: pytest.approx(again.parameters[name]) for name in model.parameters
    }
    assert value(again) == pytest.approx(value(model), rel=1e-12)
    before = rj.uncertainty(key, model, n=4000).percentile([25, 75])
    after = rj.uncertainty(key, again, n=4000).percentile([25, 75])
    np.testing.assert_allclose(after, before, rtol=0.1)


def test_deviates_are_left_out_once_their_number_has_changed(path):
    model = rj.read(COOLING, time=100)
    changed = eqx.tree_at(lambda m: m.parameters["PumpRate"], model, replace_fn=lambda x: 3 * x)
    with pytest.warns(UserWarning, match="deviates are left out"):
        rj.write(changed, path)
    assert value(rj.read(path)) == pytest.approx(value(changed), rel=1e-12)


@pytest.mark.skipif(shutil.which("scram") is None, reason="SCRAM is not installed")
def test_another_tool_reads_it(path):
    model = rj.read(COOLING)
    rj.write(model, path)
    report = subprocess.run(
        ["scram", "--probability", "true", path], check=True, capture_output=True
    ).stdout
    found = float(ElementTree.fromstring(report).find(".//sum-of-products").get("probability"))
    assert found == pytest.approx(value(model), rel=1e-5)


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 9), st.sampled_from('<>"/-.0e '))))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(path, edits):
    text = list(COOLING.read_text())
    for at, length, new in edits[:2]:
        text[at : at + length] = new
    path.write_text("".join(text))
    with contextlib.suppress(rj.ModelError):
        assert rj.read(path).structure.names
