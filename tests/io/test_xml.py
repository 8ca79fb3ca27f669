import pytest

import rarejax as rj
from tests.io.open_psa.documents import ABC, TOP, value


def test_a_file_beside_the_model_can_be_included(tmp_path, read):
    (tmp_path / "data.xml").write_text(f"<opsa-mef><model-data>{ABC}</model-data></opsa-mef>")
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    include = f'<xi:include {namespace} href="data.xml" xpointer="xpointer(/opsa-mef/*)"/>'
    assert value(read(TOP, include)) == 0.1


def test_entities_are_refused(tmp_path):
    (tmp_path / "m.xml").write_text('<!DOCTYPE opsa-mef [<!ENTITY p "0.1">]>\n<opsa-mef/>')
    with pytest.raises(rj.ModelError, match="m.xml:1: The entity 'p'"):
        rj.read(tmp_path / "m.xml")
