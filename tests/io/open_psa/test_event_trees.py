"""Event trees in Open-PSA files: one rule at a time, and then the public models."""

import json

import jax
import numpy as np
import pytest

import rarejax as rj
from tests.io.open_psa.documents import ABC, TIME, define, events, floats
from tests.reference import EVENT_TREES, row_id

KEY = jax.random.key(0)
DATA = (
    ABC
    + define("house-event", "H", "")
    + define("gate", "G", f"<or>{events('A')}<and>{events('B', 'H')}</and></or>")
    + define("parameter", "p", floats(0.3))
    + define("parameter", "twice", f'<mul>{floats(2)}<parameter name="p"/></mul>')
    + define("basic-event", "D", '<parameter name="twice"/>')
    + define("basic-event", "X", f"<exponential>{floats(1e-4)}{TIME}</exponential>")
)
START = '<define-initiating-event name="I" event-tree="T"/>'
S = '<sequence name="S"/>'
R = '<sequence name="R"/>'
P = '<parameter name="p"/>'


def collect(name, negated=False):
    formula = f"<not>{events(name)}</not>" if negated else events(name)
    return f"<collect-formula>{formula}</collect-formula>"


def factor(expression):
    body = expression if isinstance(expression, str) else floats(expression)
    return f"<collect-expression>{body}</collect-expression>"


def fork(up, down, name="F"):
    paths = f'<path state="up">{up}</path><path state="down">{down}</path>'
    return f'<fork functional-event="{name}">{paths}</fork>'


def setting(kind, name, body, direction="forward"):
    return f'<set-{kind} name="{name}" direction="{direction}">{body}</set-{kind}>'


def house(direction="forward"):
    return setting("house-event", "H", '<constant value="true"/>', direction)


def tree(start, in_s="", more="", name="T"):
    inner = define("functional-event", "F", "") + define("sequence", "S", in_s)
    inner += define("sequence", "R", "") + more
    return define("event-tree", name, f"{inner}<initial-state>{start}</initial-state>")


@pytest.fixture
def plant(tmp_path):
    def plant(*definitions, start=START, **options):
        path = tmp_path / "plant.xml"
        path.write_text(f"<opsa-mef>{start}\n{''.join(definitions)}{DATA}</opsa-mef>")
        return rj.read(path, **options)

    return plant


def values(model, **options):
    result = rj.estimate(KEY, model, **options)
    assert result.ok
    return {name: value for (_, name), value in zip(model.sequences, result.value, strict=True)}


IS_DOWN = '<test-functional-event name="F" state="down"/>'
HALF = define("rule", "half", factor(0.5))
LINK = '<event-tree name="U"/>'
RULES = {
    "a true success branch": (
        [tree(fork(collect("A", True) + collect("B") + S, collect("A") + R))],
        {"S": 0.18, "R": 0.1},
    ),
    "alternatives": ([tree(fork(collect("A") + S, collect("B") + S))], {"S": 0.28}),
    "a bypass": ([tree(fork(S, collect("B") + S))], {"S": 1}),
    "equal shares": (
        [HALF, tree(collect("A") + fork(*['<rule name="half"/>' + S] * 2))],
        {"S": 0.1},
    ),
    "a sequence's own factor": (
        [tree(fork(collect("A") + S, collect("B") + S), factor(0.5))],
        {"S": 0.14},
    ),
    "factors alone": ([tree(fork(S, S), factor(2.5))], {"S": 5}),
    "a setting stays on its path": (
        [tree(fork(house() + collect("G") + S, collect("G") + R))],
        {"S": 0.28, "R": 0.1},
    ),
    "two flavours": ([tree(collect("G", True) + house() + collect("G") + S)], {"S": 0.18}),
    "backward alone": (
        [tree(collect("G") + house("backward") + collect("G", True) + S)],
        {"S": 0.18},
    ),
    "both": ([tree(collect("G") + house("both") + collect("G", True) + S)], {"S": 0}),
    "a gate": (
        [tree(fork(setting("gate", "G", events("C")) + collect("G") + S, collect("G") + R))],
        {"S": 0.3, "R": 0.1},
    ),
    "a basic event": (
        [tree(fork(setting("basic-event", "A", floats(0.5)) + collect("G") + S, collect("G") + R))],
        {"S": 0.5, "R": 0.1},
    ),
    "a parameter": (
        [
            tree(
                fork(
                    setting("parameter", "p", floats(0.4)) + collect("D") + factor(P) + S,
                    collect("D") + R,
                )
            )
        ],
        {"S": 0.32, "R": 0.6},
    ),
    "a parameter that the event does not read": (
        [tree(collect("A") + setting("parameter", "p", floats(0.4)) + collect("G") + S)],
        {"S": 0.1},
    ),
    "a named branch": (
        [
            tree(
                fork(*['<branch name="rest"/>'] * 2),
                more=define(
                    "branch", "rest", factor(f"<ite>{IS_DOWN}{floats(0.25, 0.5)}</ite>") + S
                ),
            )
        ],
        {"S": 0.75},
    ),
    "a link": (
        [
            tree(house() + fork(R, S), LINK),
            tree(f"<if>{IS_DOWN}{factor(9)}<block>{collect('G')}</block></if>" + S, name="U"),
        ],
        {"R": 1, "S": 0.28},
    ),
    "namesakes": (
        [tree(fork(R, S), LINK), tree(collect("A") + R, name="U")],
        {"T.R": 1, "U.R": 0.1},
    ),
    "a substitution": (
        [
            define(
                "substitution",
                "s",
                f"<hypothesis>{events('A')}</hypothesis><target>{events('C')}</target>",
            ),
            tree(collect("A") + S),
        ],
        {"S": 0.03},
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule(plant, rule):
    definitions, expected = RULES[rule]
    assert values(plant(*definitions)) == pytest.approx(expected)


def initiator(name, body, tree='event-tree="T"'):
    return define("initiating-event", name, body, tree)


@pytest.mark.parametrize(
    ("body", "given", "frequency"),
    [
        (P, 0.28, 0.084),
        (f"<frequency>{floats(2)}</frequency>", 0.28, 0.56),
        ('<basic-event name="A"/>', 1, 0.1),
        ('<basic-event name="C"/>', 0.28, 0.084),
    ],
)
def test_what_an_initiator_holds(plant, body, given, frequency):
    model = plant(tree(house() + collect("G") + S), start=initiator("I", body))
    assert values(model) == pytest.approx({"S": given})
    assert values(model, measure="frequency") == pytest.approx({"S": frequency})
    assert rj.event_tree.exact(model).value == pytest.approx([given])


def test_groups_of_initiators_and_of_consequences(plant):
    members = '<initiating-event name="I"/><initiating-event name="J"/>'
    start = initiator("I", P, "") + initiator("J", "", "")
    start += define("initiating-event-group", "both", members, 'event-tree="T"')
    start += "".join(
        define("consequence", f"c{i}", f'<initiating-event name="{i}"/>{S}') for i in "IJ"
    )
    start += define(
        "consequence-group", "damage", '<consequence name="cI"/><consequence name="cJ"/>'
    )
    choice = f'<if><test-initiating-event name="I"/>{collect("A")}{collect("B")}</if>'
    model = plant(tree(choice + S), start=start, frequencies={"J": 2})
    assert model.groups["damage"] == (("I", "S"), ("J", "S"))
    assert rj.estimate(KEY, model.total("damage")).value == pytest.approx(0.03 + 0.4)


def phase(name, fraction, body=""):
    return define("phase", name, body, f'time-fraction="{fraction}"')


PHASES = define("alignment", "M", phase("a", 0.25, house()) + phase("b", 0.75))


def test_phases(plant):
    definitions = PHASES, tree(collect("G") + collect("X") + S)
    a, b = np.array([0.28, 0.1]) * -np.expm1(-0.876 * np.array([0.25, 0.75]))
    assert values(plant(*definitions)) == pytest.approx({"S": 0.25 * a + 0.75 * b})
    assert values(plant(*definitions, phase="M/a")) == pytest.approx({"S": a})
    with pytest.raises(rj.ModelError, match="phase='M/a'"):
        plant(*definitions, top="G")
    gate = plant(*definitions, top="G", phase="a")
    assert (rj.estimate(KEY, gate).value, gate.time) == pytest.approx((0.28, 2190))


def test_a_condition_that_no_longer_holds_is_not_ok(plant):
    model = plant(tree(f"<if><gt>{P}{floats(0.5)}</gt>{factor(0.1)}</if>" + factor(P) + S))
    result = rj.estimate(KEY, rj.sweep(model, {"p": [0.4, 0.6]}))
    assert result.value[0] == pytest.approx(0.4)
    assert result.status.tolist() == [rj.Status.OK, rj.Status.INVALID_PARAMETER]


def test_deviates_of_factors_and_frequencies_are_drawn(plant):
    deviate = f"<uniform-deviate>{floats(1, 3)}</uniform-deviate>"
    start = initiator("I", f"<frequency>{deviate}</frequency>")
    model = plant(tree(factor(deviate) + S), start=start).total()
    draws = rj.uncertainty(KEY, model, measure="frequency", n=4000).draws.value
    assert draws.var() == pytest.approx((13 / 3) ** 2 - 16, rel=0.1)


def test_a_table_replaces_and_completes_the_data(plant):
    model = plant(tree(collect("A") + collect("new") + S), components={"A": 0.5, "new": 0.25})
    assert values(model) == pytest.approx({"S": 0.125})


def doubling(kind, count, last):
    """Definitions that each use the next one twice."""
    uses = [f'<{kind} name="n{i + 1}"/>' for i in range(count)]
    bodies = [fork(use, use) if kind == "branch" else use * 2 for use in uses]
    return "".join(define(kind, f"n{i}", body) for i, body in enumerate([*bodies, last]))


REFUSED = {
    "sequence 'Q' is undefined": [tree('<sequence name="Q"/>')],
    "must end in": [tree(collect("A"))],
    "<sequence> is not supported as an instruction": [tree(S + S)],
    "functional-event 'E' is undefined": [tree(fork(S, R, "E"))],
    "state of its own": [tree(fork(S, R).replace("down", "up"))],
    "cycle: T -> S -> T": [tree(S, '<event-tree name="T"/>')],
    "cycle: r -> r": [define("rule", "r", '<rule name="r"/>'), tree(S)],
    "cycle: G -> G": [tree(setting("gate", "G", events("G")) + collect("G") + S)],
    "belongs in a sequence": [tree(LINK + S), tree(S, name="U")],
    "Unknown direction": [tree(house("sideways") + S)],
    "two probabilities": [
        tree(collect("A") + setting("basic-event", "A", floats(0.5)) + collect("G") + S)
    ],
    r"'D' is 1.2, outside": [tree(setting("parameter", "p", floats(0.6)) + collect("D") + S)],
    "below 0": [tree(factor(-1) + S)],
    "'new' is undefined": [tree(collect("new") + S)],
    "has a <source>": [define("substitution", "s", f"<source>{events('A')}</source>"), tree(S)],
    "They sum to 0.25": [define("alignment", "M", phase("a", 0.25)), tree(S)],
    "several alignments": [PHASES, PHASES.replace('"M"', '"N"'), tree(S)],
    "<consequence> is not supported": [initiator("J", '<consequence name="c"/>'), tree(S)],
    "limit of 1,000 paths": [tree('<branch name="n0"/>', more=doubling("branch", 40, S))],
    "limit of 20,000 steps": [doubling("rule", 40, house()), tree('<rule name="n0"/>' + S)],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_cause_and_the_line(plant, cause, monkeypatch):
    monkeypatch.setattr("rarejax.io.open_psa.event_trees.walk.MOST_PATHS", 1000)
    monkeypatch.setattr("rarejax.io.limits.INSTRUCTIONS", 20_000)
    with pytest.raises(rj.ModelError, match=rf"plant\.xml:\d+: .*{cause}"):
        plant(*REFUSED[cause])


@pytest.mark.parametrize(
    ("definitions", "remark"),
    [
        ([tree(S), tree(R, name="U")], "No path enters the event tree 'U'"),
        ([initiator("J", "", ""), tree(S)], "'J' names no event tree"),
        ([tree(fork(S, R), f"<if>{IS_DOWN.replace('down', 'dwn')}<block/></if>")], "mean 'down'"),
    ],
)
def test_what_has_no_effect_is_named(plant, definitions, remark):
    with pytest.warns(UserWarning, match=remark):
        plant(*definitions)


def listed(file, part):
    path = EVENT_TREES / file
    return json.loads(path.read_text())[part] if path.exists() else []


@pytest.mark.parametrize("probe", listed("probes.json", "probes"), ids=lambda probe: probe["file"])
def test_probes(probe):
    path = EVENT_TREES / probe["file"]
    if path.stem == "exchange_event":
        with pytest.raises(rj.ModelError, match="no exact meaning"):
            rj.read(path)
        return
    for name, expected in probe["expected"].items():
        phase, _, sequence = name.rpartition(" ")
        model = rj.read(path, phase=phase or None)
        found = values(model, measure="frequency" if model.frequencies else "probability")
        assert found[sequence] == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("row", listed("event_trees.json", "models"), ids=row_id)
def test_public_models(row):
    files = [EVENT_TREES / file for file in row["files"]]
    model = rj.read(*files)
    assert set(model.sequences) == {
        (each["name"], name) for each in row["initiating_events"] for name in each["sequences"]
    }
    for each in row["initiating_events"]:
        result = rj.estimate(KEY, model.in_phase(each["phase"]) if "phase" in each else model)
        assert result.ok and result.method == "exact" and result.details.diagrams == 1
        found = dict(zip(model.sequences, result.value, strict=True))
        for name, expected in each["sequences"].items():
            assert found[each["name"], name] == pytest.approx(expected["value"], rel=1e-9, abs=0)
    for gate, expected in row["gates"].items() if row["name"].startswith("two_train") else ():
        top, _, phase = gate.partition(" in ")
        system = rj.read(*files, top=top, phase=phase or None)
        assert rj.estimate(KEY, system).value == pytest.approx(expected, rel=1e-9)
