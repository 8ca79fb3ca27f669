import pytest

import rarejax as rj
from tests.io.open_psa.documents import ABC, TIME, TOP, define, document, events, floats, value


def test_a_mapping_completes_the_file(read):
    assert value(read(TOP, components={"A": 0.4})) == 0.4


def test_a_model_may_be_in_several_files(save):
    tree = save("tree.xml", document(TOP))
    data = save("data.xml", f"<opsa-mef><model-data>{ABC}</model-data></opsa-mef>")
    assert value(rj.read(tree, data)) == 0.1


def test_the_top_gate_can_be_chosen(read):
    assert value(read(TOP, define("gate", "other", events("B")), ABC, top="other")) == 0.2


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([TOP, "<oops>\n"], r"model.xml:5: Malformed XML"),
        (
            [define("gate", "top", events("Pmup")), define("basic-event", "Pump", floats(0.1))],
            r":3: .*undefined.*'Pump'",
        ),
        ([TOP, ABC, define("gate", "B", events("A"))], r":7: 'B' is defined twice.*:5"),
        (
            [TOP, ABC, define("gate", "x", events("y")), define("gate", "y", events("x"))],
            r":8: .*cycle: x -> y -> x",
        ),
        ([TOP, ABC, define("parameter", "p", '<parameter name="p"/>')], r":7: .*cycle"),
        ([TOP, define("basic-event", "A", floats(1.5))], r":4: The probability of 'A' is 1.5"),
        ([TOP, define("basic-event", "A", floats("0,5"))], r":4: '0,5' is not a number"),
        ([TOP, define("basic-event", "A", "0.5")], r":4: .*cannot hold the text"),
        ([TOP, define("basic-event", "A", "")], r":4: .*has no probability"),
        ([TOP, define("basic-event", "A", floats(0.1, 0.2))], r":4: .*exactly one"),
        (
            [TOP, define("basic-event", "A", f"<exponential>{floats(-1)}{TIME}</exponential>")],
            r":4: .*negative",
        ),
        (
            [TOP, define("basic-event", "A", '<extern-function name="f"/>')],
            r":4: <extern-function> is not supported",
        ),
        (
            [TOP, define("gate", "other", events("B")), ABC],
            r":4: .*several top gates: 'top', 'other'",
        ),
        (
            [TOP, ABC, define("substitution", "s", "")],
            r":7: A substitution needs a <hypothesis>",
        ),
        (
            [define("gate", "top", f"<pand>{events('A', 'B')}</pand>"), ABC],
            r":3: <pand> is not supported",
        ),
        ([define("gate", "top", '<gate name="A"/>'), ABC], r":3: 'A' is used as a gate"),
        (
            [define("gate", "top", f'<atleast min="3">{events("A", "B")}</atleast>'), ABC],
            r":3: min='3'",
        ),
        ([define("gate", "top", "<or>" * 300 + "</or>" * 300)], r":3: .*limit of 200"),
        (
            ['<include xmlns="http://www.w3.org/2001/XInclude" href="../other.xml"/>'],
            r":3: Only files in the model's folder",
        ),
        (
            ['<include xmlns="http://www.w3.org/2001/XInclude" href="model.xml"/>'],
            r":3: .*includes itself",
        ),
    ],
)
def test_errors_give_the_file_line_and_cause(read, parts, message):
    with pytest.raises(rj.ModelError, match=message):
        read(*parts)
