import pytest

import rarejax as rj
from tests.io.tables.contents import TREE


def test_repair_columns_and_a_measure_give_a_repairable(save, key):
    table = save("t.csv", "name,rate,repair rate,MTTR\nA,0.09,1.3,\nB,0.12,,0.76923076923")
    model = rj.read(save("tree.xml", TREE), components=table, measure="unavailability")
    assert isinstance(model, rj.Repairable)
    assert rj.estimate(key, model).value == pytest.approx(5.471679e-3, rel=1e-6)
    with pytest.raises(rj.ModelError, match="repair column.*'B'"):
        rj.read(save("s.csv", "A,B"), save("t.csv", "name,rate,mttr\nA,1,1\nB,1,"), measure="mtbf")
