"""The gates of files that also hold event trees."""

import json

import pytest

import rarejax as rj
from tests.reference import EVENT_TREES as MODELS

FILE = """<opsa-mef>
<define-initiating-event name="leak" event-tree="response"/>
<define-event-tree name="response"><define-sequence name="fire"/>
<initial-state>{instruction}<sequence name="fire"/></initial-state></define-event-tree>
<define-fault-tree name="Spray"><define-gate name="top" role="private">
<and><basic-event name="a"/><basic-event name="b"/></and></define-gate>
<define-basic-event name="a"><float value="0.1"/></define-basic-event>
<define-basic-event name="b"><float value="0.2"/></define-basic-event>
</define-fault-tree></opsa-mef>"""


def test_a_gate_is_read_only_by_name(key, tmp_path):
    path = tmp_path / "plant.xml"
    path.write_text(FILE.format(instruction=""))
    assert rj.estimate(key, rj.read(path, top="Spray.top")).value == pytest.approx(0.02)
    assert rj.read(path).sequences == (("leak", "fire"),)


def test_a_setting_along_a_path_is_named(tmp_path):
    path = tmp_path / "plant.xml"
    path.write_text(
        FILE.format(instruction='<set-basic-event name="a"><float value="1"/></set-basic-event>')
    )
    with pytest.warns(UserWarning, match="set-basic-event"):
        rj.read(path, top="Spray.top")


def reactor_gates():
    listing = MODELS / "event_trees.json"
    for model in json.loads(listing.read_text())["models"] if listing.exists() else ():
        if model["name"].startswith(("pwr", "mhtgr")):
            for gate, exact in (model.get("gates") or {}).items():
                yield pytest.param(model["files"][0], gate, exact, id=f"{model['name']}-{gate}")


@pytest.mark.slow
@pytest.mark.parametrize(("file", "gate", "exact"), list(reactor_gates()))
def test_the_gates_of_public_reactor_models(file, gate, exact, key):
    result = rj.estimate(key, rj.read(MODELS / file, top=gate))
    assert result.method == "exact" and result.value == pytest.approx(exact, rel=1e-12)
