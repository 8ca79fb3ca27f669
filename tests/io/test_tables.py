import contextlib
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.io import limits

SETS = "cut set\nPümp A,B\nC\n"
CLEAN = "name,probability\nPümp A,0.1\nB,0.2\nC,0.000003\n"
TREE = """<opsa-mef><define-fault-tree name="T"><define-gate name="top"><and><event name="A"/><event name="B"/></and>
</define-gate><define-basic-event name="A"><float value="0.5"/></define-basic-event></define-fault-tree></opsa-mef>"""


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def save(name, content):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return save


def probabilities(model):
    return {name: float(p) for name, p in model.components.items()}


def one(save, table, **options):
    """The data of a single component, A."""
    return rj.read(save("a.csv", "A"), components=save("data.csv", table), **options).components[
        "A"
    ]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Components\nRevision 3, for review; do not edit\n,\n\n"
        + CLEAN.replace("\n", "\n,\n")
        + "Total,0.3\n",
        ' NAME , Probability \n Pümp A , 10% \n"B" ,"0,2"\nC\xa0,3E-06\nSource: the plant\n',
        (
            ",No.,Component,Note,Failure probability (%)\n,1,Pu\u0308mp"
            ' A,"big,\nred",10\n,2,B,,20%\n,3,C,,3×10^-4\n'
        ),
        (
            "# comment\nprobability;name\n,1;Pümp A\n20"
            " %;B\nprobability;name\n3,0e-6;C\n0,5;Unused\n0,2;B"
        ),
    ],
)
def test_component_tables_as_people_save_them(save, content):
    model = rj.read(save("sets.csv", SETS), components=save("table.csv", content))
    assert probabilities(model) == {"Pümp A": 0.1, "B": 0.2, "C": 3e-6}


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


def test_other_code_pages(save):
    sets = save("s.csv", "Насос,Клапан".encode("cp1251"))
    assert rj.read(sets, components=0.1, encoding="cp1251").structure.names == ("Насос", "Клапан")
    with pytest.warns(UserWarning, match="Windows-1252"):
        rj.read(sets, components=0.1)
    with pytest.raises(rj.ModelError, match=":2: This line is UTF-8"):
        rj.read(save("s.csv", "Pümp\n".encode("cp1252") + "Pümp".encode()), components=0.1)


def test_path_sets_one_value_for_all_and_titles(save):
    model = rj.read(save("paths.csv", "path set\nA,B\nC"), components=0.1)
    assert model.structure == rj.Structure.from_path_sets([["A", "B"], ["C"]])
    with pytest.warns(UserWarning, match="taken to be a title"):
        assert rj.read(
            save("s.csv", "Plant 4 results\nB C\n"), save("t.csv", CLEAN)
        ).structure.names == (
            "B",
            "C",
        )
    with pytest.raises(rj.ModelError, match="title, one name or several"):
        rj.read(save("s.csv", "Plant 4 results\nA,B\n"), components=0.1)
    with pytest.raises(rj.ModelError, match=r"cell A1.*Did you mean 'Pümp A'"):
        rj.read(save("s.csv", "Pump A\nB,C\n"), save("t.csv", CLEAN))


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ("name,Failure rate (1/h)\nA,2e-3", rj.dist.Exponential(0.002)),
        ("name,λ\nA,2e-3", rj.dist.Exponential(0.002)),
        ("name,FIT\nA,2000000", rj.dist.Exponential(0.002)),
        ("name,rate (per million hours)\nA,2000", rj.dist.Exponential(0.002)),
        ("name,rate,MTBF [h]\nA,0.002,500", rj.dist.Exponential(0.002)),
        ("name;mtbf\nA;1.250\nB;0,5", rj.dist.Exponential(1 / 1250)),
        ('name,mtbf\nA,"1,250"\nB,0.5', rj.dist.Exponential(1 / 1250)),
        ("name;mtbf\nA;1 250,0", rj.dist.Exponential(1 / 1250)),
        ("name,mtbf\nA,1.250", rj.dist.Exponential(1 / 1.25)),
        ("name,distribution,beta,eta,rate\nA,WEIBULL,2,100,n/a", rj.dist.Weibull(2, 100)),
        ("name,Weibull shape,Weibull scale\nA,2,100", rj.dist.Weibull(2, 100)),
        ('name,law\nA,"Weibull(2, scale=100)"', rj.dist.Weibull(2, 100)),
        ("name,law,mean,std\nA,Log-normal,10,3", rj.dist.LogNormal.from_moments(10, 3)),
        ("name,law,stages,mean\nA,Erlang,3,6", rj.dist.Erlang(3, 0.5)),
    ],
)
def test_lifetimes(save, table, law):
    found = one(save, table)
    assert type(found) is type(law)
    np.testing.assert_allclose(list(vars(found).values()), list(vars(law).values()), rtol=1e-14)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name;mtbf\nA;1.250", r"cell B2.*ambiguous"),
        ('name,mtbf\nA,"1,250"', r"cell B2.*ambiguous"),
        ("name,probability\nA,0,001", r"cell C2.*decimal comma"),
        ("name,probability,note\nA,0,001", r"cell B2.*one number"),
        ("name,probability\nA,5", r"cell B2.*outside \[0, 1\]"),
        ("name,probability\nA,1e-999", "beyond the range"),
        ("name,probability\nA,#DIV/0!", "cell B2.*not a number"),
        ("name,probability\nA,0.1\nA,0.2", r"cell A3.*twice.*cell A2"),
        ("name,probability,rate\nA,0.1,0.1", "both a probability and a lifetime"),
        ("name,rate,mtbf\nA,0.1,100", "disagree"),
        ("name,rate,lambda\nA,0.1,0.1", "same thing"),
        ("name,rate\nA,-1", "cell B2.*rate"),
        ("name,shape,scale\nA,2,3", "names no law"),
        ("name,law,shape\nA,Weibull,2", "takes shape and scale"),
        ("name,law,shape,scale\nA,Wiebull,2,3", "Did you mean 'weibull'"),
        ("name,mtbf (cycles)\nA,2", "unit 'cycles'"),
        ("name,mtbf (years),mttr\nA,2,3", "give 'mttr' its own"),
        ("name,mtbf,unit\nA,2,years", "unit 'years' is not applied"),
        ("name,probability\n,0.1", "no name"),
        ('name,probability\n"A,0.1\nB,0.2', "not closed"),
        ("A,0.1", "needs a header"),
        ("name,probability\nB,0.1", "'A' has no probability"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(save, table, message):
    with pytest.raises(rj.ModelError, match=message):
        one(save, table)


def test_what_is_converted_or_left_out_is_said(save):
    with pytest.warns(UserWarning, match="converted to hours"):
        assert one(save, "name,MTBF (years)\nA,2").rate == 1 / 17520
    with pytest.warns(UserWarning, match="'Test interval' is not one that is read"):
        assert one(save, "name,probability,Test interval,cost\nA,0.1,720,5") == 0.1
    with pytest.warns(UserWarning, match="Repair is left out"):
        assert one(save, "name,rate,mttr\nA,0.1,5").rate == 0.1


def test_a_table_overrides_and_completes_a_tree(save):
    tree = save("tree.xml", TREE)
    assert probabilities(rj.read(tree, components=save("t.csv", "name,p\nB,0.25"))) == {
        "A": 0.5,
        "B": 0.25,
    }
    assert probabilities(rj.read(tree, save("t.csv", "name,p\nB,0.25\nA,0.1"))) == {
        "A": 0.1,
        "B": 0.25,
    }
    with pytest.raises(rj.ModelError, match=r"t.csv:3 \(cell A3\).*Did you mean 'A'"):
        rj.read(tree, components=save("t.csv", "name,p\nB,0.25\na,0.1"))


def test_repair_columns_and_a_measure_give_a_repairable(save, key):
    table = save("t.csv", "name,rate,repair rate,MTTR\nA,0.09,1.3,\nB,0.12,,0.76923076923")
    model = rj.read(save("tree.xml", TREE), components=table, measure="unavailability")
    assert isinstance(model, rj.Repairable)
    assert rj.estimate(key, model).value == pytest.approx(5.471679e-3, rel=1e-6)
    with pytest.raises(rj.ModelError, match="repair column.*'B'"):
        rj.read(save("s.csv", "A,B"), save("t.csv", "name,rate,mttr\nA,1,1\nB,1,"), measure="mtbf")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_workbooks(tmp_path, monkeypatch):
    path, sets = tmp_path / "plant.xlsx", [["Cut set"], [1, "B"], ["C"]]
    data = [["Plant data"], [], ["Name", "Probability (%)"], [1, 10], ["B", 0.2], ["C", "0,0003"]]
    book = workbook(path, Notes=[["Read me first"]], Sets=sets, Data=data)
    book["Data"]["B5"].number_format = "0%"
    book.save(path)
    assert probabilities(rj.read(path)) == {"1": 0.1, "B": 0.2, "C": 3e-6}
    with monkeypatch.context() as patch, pytest.raises(rj.ModelError, match="limit of 5 cells"):
        patch.setattr(limits, "CELLS", 5)
        rj.read(path)
    workbook(path, Sets=sets, Data=[*data[:-1], ["C", "=B4*2"]])
    with pytest.raises(rj.ModelError, match=r"\[Data\]:6 \(cell B6\).*formula with no saved value"):
        rj.read(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(rj.ModelError, match="damaged"):
        rj.read(path)


@given(
    values=st.lists(st.floats(1e-300, 1), min_size=3, max_size=3),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_written_are_read(save, values, style, encoding):
    names = ("Pümp A", "B", "C")
    rows = [
        f"{name}{style[0]}{repr(p).replace('.', style[1])}"
        for name, p in zip(names, values, strict=True)
    ]
    table = save("t.csv", "\r\n".join([f"Name{style[0]}P", *rows]).encode(encoding))
    assert probabilities(rj.read(save("s.csv", SETS), table)) == dict(
        zip(names, values, strict=True)
    )


@given(
    st.lists(
        st.tuples(st.integers(0, 60), st.integers(0, 3), st.binary(max_size=3)),
        min_size=1,
        max_size=4,
    )
)
def test_a_damaged_table_is_read_or_refused_but_never_crashes(save, edits):
    data = bytearray(CLEAN.encode())
    for at, length, new in edits:
        data[at : at + length] = new
    with contextlib.suppress(rj.ModelError), warnings.catch_warnings(action="ignore"):
        model = rj.read(save("s.csv", SETS), components=save("t.csv", bytes(data)))
        assert len(model.components) == 3 and model.valid()
