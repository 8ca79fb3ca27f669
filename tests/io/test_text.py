import pytest

import rarejax as rj
from tests.io.open_psa.documents import define, document, events, floats


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = document(
        define("gate", "top", events("Kühler€")), define("basic-event", "Kühler€", floats(0.1))
    )
    (tmp_path / "m.xml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert rj.read(tmp_path / "m.xml").structure.names == ("Kühler€",)


def test_other_code_pages(save):
    sets = save("s.csv", "Насос,Клапан".encode("cp1251"))
    assert rj.read(sets, components=0.1, encoding="cp1251").structure.names == ("Насос", "Клапан")
    with pytest.warns(UserWarning, match="Windows-1252"):
        rj.read(sets, components=0.1)
    with pytest.raises(rj.ModelError, match=":2: This line is UTF-8"):
        rj.read(save("s.csv", "Pümp\n".encode("cp1252") + "Pümp".encode()), components=0.1)
