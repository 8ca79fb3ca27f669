import pytest

from tests.io.open_psa.documents import ABC, define, events, floats, value


def test_private_names_are_looked_up_locally_first(read):
    inner = define("gate", "top", events("A")) + define("basic-event", "A", floats(0.5))
    model = read(
        define("gate", "top", f"<and>{events('A', 'part.top')}</and>"),
        define("component", "part", inner, 'role="private"'),
        ABC,
    )
    assert model.structure.names == ("A", "T.part.A")
    assert value(model) == pytest.approx(0.05)
