"""Small files for the tests of tables."""

import rarejax as rj

SETS = "cut set\nPümp A,B\nC\n"
CLEAN = "name,probability\nPümp A,0.1\nB,0.2\nC,0.000003\n"
TREE = """<opsa-mef><define-fault-tree name="T">
<define-gate name="top"><and><event name="A"/><event name="B"/></and></define-gate>
<define-basic-event name="A"><float value="0.5"/></define-basic-event>
</define-fault-tree></opsa-mef>"""


def probabilities(model):
    return {name: float(p) for name, p in model.components.items()}


def data_of_a(save, table):
    """The probability or lifetime that a table gives to the component A."""
    model = rj.read(save("a.csv", "A"), components=save("data.csv", table))
    return model.components["A"]
