import contextlib
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from tests.io.tables.contents import CLEAN, SETS, probabilities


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
            ",No.,Component,Note,Failure probability (%)\n"
            ',1,Pu\u0308mp A,"big,\nred",10\n,2,B,,20%\n,3,C,,3×10^-4\n'
        ),
        (
            "# comment\nprobability;name\n,1;Pümp A\n"
            "20 %;B\nprobability;name\n3,0e-6;C\n0,5;Unused\n0,2;B"
        ),
    ],
)
def test_component_tables_as_people_save_them(save, content):
    model = rj.read(save("sets.csv", SETS), components=save("table.csv", content))
    assert probabilities(model) == {"Pümp A": 0.1, "B": 0.2, "C": 3e-6}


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
        assert len(model.components) == 3
        assert model.valid()
