import numpy as np
import openpyxl
import pytest

import rarejax as rj

BOTH = "cut set\nFan,Pump"


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("name,rate,rate unit\nFan,0.01,per year\nPump,0.02,per year", 1.50e-9),
        ("name,MTBF,MTBF unit\nFan,10,years\nPump,50000,hours", 1.31e-7),
        ("name,rate,unit\nFan,0.01,1/y\nPump,2e-6,1/h", 1.32e-9),
        ("name,rate,unit\nFan,1.5,1e-6/h\nPump,2.5,1e-6/h", 2.16e-9),
        ("Failure rates per million hours\nname,rate\nFan,1.5\nPump,2.5", 2.16e-9),
        ("name,rate\nFan,1500\nPump,2500\nAll rates are in FIT", 2.16e-9),
        ("name,rate\n,FPMH\nFan,1.5\nPump,2.5", 2.16e-9),
        ("name,rate\nFan,1500 FIT\nPump,2.5e-6/h", 2.16e-9),
        ("name,rate x 1e-6,unit\nFan,1.5,per hour\nPump,2.5,per hour", 2.16e-9),
        ("EF,unit,rate,name\n3,FIT,1500,Fan\n3,FIT,2500,Pump", 2.16e-9),
        ("name,probability,unit,rate\nFan,0.01,,\nPump,,FIT,2000", 4.80e-7),
        ("name,Annual failure rate\nFan,0.01\nPump,0.02", 1.50e-9),
        ("name,rate,Einheit\nFan,0.01,1/a\nPump,0.02,1/a", 1.50e-9),
        ("name,rate\nFan,0.01,per year\nPump,0.02,per year", 1.50e-9),
        ("name,value,unit\nFan,0.01,per demand\nPump,2e-6,per hour", 4.80e-7),
    ],
)
def test_a_unit_counts_wherever_it_is_stated(outcome, table, expected):
    assert outcome(BOTH, table, time=24).value == pytest.approx(expected, rel=5e-3, abs=0)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,rate,unit\nFan,1,FIT\nPump,1,", "has no unit, though"),
        ("name,rate (per hour),unit\nFan,1,per year", "Keep one"),
        ("name,value,unit\nFan,1e-3,/d", "per day or per demand"),
        ("name,mtbf,mttr,unit\nFan,10,2,years", "of the lifetime, of the repair time or of both"),
        ("name,rate (x 1e6)\nFan,1", "have been multiplied"),
        ("name,mtbf (per year)\nFan,1", "does not suit"),
        ("name,mtbf,unit\nFan,1,cycles", "'cycles' is not understood"),
        ("name,rate\nFan,1\nRates per year\nPump,2", "not clear which numbers"),
    ],
)
def test_a_unit_that_cannot_be_applied_is_refused(outcome, table, message):
    with pytest.raises(rj.ModelError, match=message):
        outcome(BOTH, table)


def test_each_column_of_units_serves_the_numbers_before_it(outcome):
    table = "name,MTBF,unit,MTTR,unit\nFan,99,days,24,hours\nPump,9,years,12,months"
    assert outcome(BOTH, table, measure="unavailability").value == pytest.approx(0.01 * 0.1)


def test_the_times_of_any_law_are_converted(outcome):
    table = (
        "name,law,mu,sigma,unit\n"
        'Fan,lognormal,1,0.5,years\nPump,"Weibull(2, 10)",,,days\nBelt,normal,5,1,days'
    )
    fan, pump, belt = outcome("cut set\nFan,Pump,Belt", table).model.components.values()
    np.testing.assert_allclose([fan.mu, fan.sigma], [1 + np.log(8760), 0.5])
    np.testing.assert_allclose([pump.shape, pump.scale, belt.mean, belt.std], [2, 240, 120, 24])


def test_a_table_with_no_unit_is_in_the_one_chosen(outcome):
    table = "name,rate\nFan,0.01\nPump,0.02"
    chosen = outcome(BOTH, table, time="1 day", time_unit="years")
    assert (chosen.value, chosen.warnings) == (pytest.approx(1.50e-9, rel=5e-3, abs=0), "")
    assert "taken to be in hours" in outcome(BOTH, table, time="1 day").warnings


def test_a_unit_in_a_number_format_counts(save):
    book = openpyxl.Workbook()
    for row in (["name", "MTBF"], ["Fan", 2]):
        book.active.append(row)
    book.active["B2"].number_format = '0.0 "years"'
    path = save("book.xlsx", b"")
    book.save(path)
    with pytest.warns(UserWarning, match="converted to hours"):
        assert rj.read(save("fan.csv", "Fan"), path).components["Fan"].rate == 1 / 17520
