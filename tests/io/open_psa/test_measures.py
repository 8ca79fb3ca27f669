import math

import pytest

import rarejax as rj
from tests.io.open_psa.documents import TIME, TOP, define, document, events, floats

IN_YEARS = '<system-mission-time unit="years"/>'
RATE = '<parameter name="rate"/>'
OTHER = '<parameter name="other"/>'


def parameter(name, body, unit=None):
    body = floats(body) if isinstance(body, float | int) else body
    return define("parameter", name, body, f'unit="{unit}"' if unit else "")


def model(rate, time, *parameters):
    event = define("basic-event", "A", f"<exponential>{rate}{time}</exponential>")
    return document(TOP, event, *parameters)


YEARLY = parameter("rate", 1e-3, "years-1")


@pytest.mark.parametrize(
    ("text", "hazard"),
    [
        (model(RATE, IN_YEARS, YEARLY), 1e-3),
        (model(floats(1e-3), IN_YEARS), 1e-3),
        (model(OTHER, TIME, YEARLY, parameter("other", f"<mul>{floats(2)}{RATE}</mul>")), 2e-3),
        (model(RATE, OTHER, YEARLY, parameter("other", 24, "hours")), 1e-3 * 24 / 8760),
        (model(RATE, TIME, parameter("rate", 100, "fit")), 8.76e-4),
        (
            model(f"<add>{RATE}{OTHER}</add>", TIME, YEARLY, parameter("other", 100, "fit")),
            1.876e-3,
        ),
        (model(f"<div>{floats(1)}{OTHER}</div>", TIME, parameter("other", 500, "days")), 0.73),
        # These convert by hand, and must not be converted twice.
        (model(f"<div>{RATE}{floats(8760)}</div>", TIME, YEARLY), 1e-3),
        (model(RATE, f"<div>{TIME}{floats(24, 365)}</div>", YEARLY), 1e-3),
        (model(f"<mul>{RATE}{floats(1e-9)}</mul>", TIME, parameter("rate", 100, "fit")), 8.76e-4),
        (
            model(
                OTHER,
                TIME,
                YEARLY,
                parameter("other", f"<div>{RATE}{floats(4380)}</div>", "hours-1"),
            ),
            2e-3,
        ),
    ],
)
def test_units_are_converted_over_the_default_year(outcome, text, hazard):
    assert outcome(text).value == pytest.approx(-math.expm1(-hazard), rel=1e-12, abs=0)


@pytest.mark.parametrize("time_element", [TIME, IN_YEARS])
@pytest.mark.parametrize("time", [2, "2y", "24 months", "17520 h"])
def test_a_file_in_years_takes_a_bare_time_in_years(outcome, time_element, time):
    read = outcome(model(RATE, time_element, YEARLY), time=time)
    assert read.value == pytest.approx(-math.expm1(-2e-3))
    assert (read.model.time, read.model.parameters["rate"]) == (2, 1e-3)


@pytest.mark.parametrize("time", [None, 8760, "1y"])
def test_a_rate_with_no_unit_beside_a_yearly_one_is_hourly_with_a_warning(outcome, time):
    text = document(
        define("gate", "top", f"<and>{events('A', 'B')}</and>"),
        define("basic-event", "A", f"<exponential>{RATE}{TIME}</exponential>"),
        define("basic-event", "B", f"<exponential>{floats(1e-6)}{TIME}</exponential>"),
        YEARLY,
    )
    read = outcome(text, time=time)
    assert read.value == pytest.approx(math.expm1(-1e-3) * math.expm1(-8.76e-3))
    assert "has no unit, unlike others, and is taken to be in hours" in read.warnings


def test_a_term_with_no_unit_is_pointed_out(outcome):
    text = model(f"<add>{RATE}{floats(1e-6)}</add>", IN_YEARS, YEARLY)
    assert "A term of <add> has no unit" in outcome(text).warnings


@pytest.mark.slow
def test_a_converted_rate_is_still_a_lifetime(outcome, key):
    read = outcome(model(RATE, TIME, parameter("rate", 100, "fit")))
    assert rj.estimate(key, read.model, measure="mttf").value == pytest.approx(1e7)


def test_a_table_is_converted_to_the_unit_of_its_tree(outcome):
    read = outcome(model(RATE, IN_YEARS, YEARLY), "name,rate per hour\nA,1e-6")
    assert read.value == pytest.approx(-math.expm1(-8.76e-3))


@pytest.mark.parametrize(
    ("unit", "message"), [("bar", "'bar' is not understood"), ("years-1", "used as a pure number")]
)
def test_a_unit_that_is_not_applied_is_said(outcome, unit, message):
    text = document(TOP, define("basic-event", "A", RATE), parameter("rate", 0.1, unit))
    assert message in outcome(text).warnings
