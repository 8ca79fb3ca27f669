import pytest

import rarejax as rj
from tests.io.tables.contents import CLEAN


@pytest.mark.parametrize(
    "content",
    [
        "Pümp A,B\nC",
        "Pümp A;B\n;\nC;\n".encode("utf-16"),
        "Pümp A\t B\r\nC\t\r\n".encode("cp1252"),
        'Minimal cut sets\nNo,Cut Set,Order\n1,"Pümp A, B",2\n2,C,1',
        "id;probability;members\n1;0,02;{Pümp A * B}\n2;0,1;C",
        "Event 1,Event 2\nPümp A,B\nC,",
        "cut set,component\n1,Pümp A\n,B\n2,C",
    ],
)
def test_cut_set_lists_as_people_save_them(save, content):
    model = rj.read(save("sets.csv", content), save("table.csv", CLEAN))
    assert model.structure == rj.Structure.from_cut_sets([["Pümp A", "B"], ["C"]])


def test_a_set_is_not_taken_for_a_header(save):
    table = save("t.csv", "Components,Probability\nA,0.1\nMCS,0.2\nEvent 1,0.3")
    assert len(rj.read(save("s.csv", "A\nMCS,Event 1"), table).structure.cut_sets()) == 2


def test_path_sets_with_one_value_for_all(save):
    model = rj.read(save("paths.csv", "path set\nA,B\nC"), components=0.1)
    assert model.structure == rj.Structure.from_path_sets([["A", "B"], ["C"]])


def test_a_phrase_that_resembles_no_component_is_a_title(save):
    with pytest.warns(UserWarning, match="taken to be a title"):
        model = rj.read(save("s.csv", "Plant 4 results\nB C\n"), save("t.csv", CLEAN))
    assert model.structure.names == ("B", "C")


def test_a_phrase_is_ambiguous_without_a_table(save):
    with pytest.raises(rj.ModelError, match="title, one name or several"):
        rj.read(save("s.csv", "Plant 4 results\nA,B\n"), components=0.1)


def test_a_misspelt_name_is_not_taken_for_a_title(save):
    with pytest.raises(rj.ModelError, match=r"cell A1.*Did you mean 'Pümp A'"):
        rj.read(save("s.csv", "Pump A\nB,C\n"), save("t.csv", CLEAN))
