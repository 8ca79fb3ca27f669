import pytest

import rarejax as rj
from rarejax.io import times, units
from rarejax.io.units import NUMBER, RATE, TIME


@pytest.mark.parametrize(
    ("text", "power", "in_hours"),
    [
        ("Years", TIME, 8760),
        ("months", TIME, 730),
        ("[days]", TIME, 24),
        ("1000 h", TIME, 1000),
        ("1/y", RATE, 1 / 8760),
        ("years-1", RATE, 1 / 8760),
        ("h⁻¹", RATE, 1),
        ("per reactor year", RATE, 1 / 8760),
        ("FIT", RATE, 1e-9),
        ("FPMH", RATE, 1e-6),
        ("1e-6/h", RATE, 1e-6),
        ("×10^-6 /hr", RATE, 1e-6),
        ("f/10⁶ h", RATE, 1e-6),
        ("failures per 1,000,000 hours", RATE, 1e-6),
        ("per million operating hours", RATE, 1e-6),
        ("%/1000 h", RATE, 1e-5),
        ("per demand", NUMBER, 1),
        ("per 1000 demands", NUMBER, 1e-3),
        ("per cent", NUMBER, 0.01),
        ("ppm", NUMBER, 1e-6),
    ],
)
def test_units_as_engineers_write_them(text, power, in_hours):
    unit = units.parse(text)
    assert unit.power == power
    assert float(unit.factor(units.HOUR)) == pytest.approx(in_hours, rel=1e-15, abs=0)


@pytest.mark.parametrize("text", ["", "cycles", "per km per year", "per", "5%", "2019", "per 0 h"])
def test_anything_else_is_no_unit(text):
    assert units.parse(text) is None


@pytest.mark.parametrize(
    ("given", "hours"), [(24, 24), ("1e3", 1000), ("2d", 48), ("18 months", 13140), ("1Y", 8760)]
)
def test_a_time_may_have_a_unit(given, hours):
    assert times.duration(given).in_unit(units.HOUR) == hours


@pytest.mark.parametrize("given", ["soon", "3 cycles", "1 per year", "1,5", "5 m"])
def test_a_time_that_is_not_understood_is_refused(given):
    with pytest.raises(rj.ModelError, match="is not a time"):
        times.duration(given)
