"""Other programs' spellings, and the specification's rarer constructs."""

import numpy as np
import pytest

import rarejax as rj
from tests.io.open_psa.documents import ABC, TIME, TOP, define, document, events, floats, value

BOTH = define("gate", "top", f"<and>{events('A', 'B')}</and>")
LONG_TEST = (
    f"<periodic-test>{floats(1e-5, 1e-5, 0.1, 720, 360, 0, 2, 1, 0.9)}{TIME}</periodic-test>"
)
HISTOGRAM = (
    f"<histogram>{floats(0)}<bin>{floats(0.5, 1e-4)}</bin><bin>{floats(1, 3e-4)}</bin></histogram>"
)


def with_a(expression):
    return document(TOP, define("basic-event", "A", expression))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"<!DOCTYPE open-psa>\n<open-psa>{BOTH}{ABC}</open-psa>", 0.02),
        (with_a(f"<exponential>{floats(1e-6)}<mission-time/></exponential>"), 8.72174e-3),
        (with_a(f"<weibull>{floats(8760, 2, 0)}{TIME}</weibull>"), 1 - np.exp(-1)),
        (with_a(f"<exponential>{floats(0, 1, 3)}{TIME}</exponential>"), 0.25),
        (document(define("gate", "top", '<event name="A" type=" basic-event "/>'), ABC), 0.1),
        (document(define("gate", "top", f"<and>{events('A')}<true/></and>"), ABC), 0.1),
        # (A iff B) iff C holds when one of the three occurs, or all.
        (document(define("gate", "top", f"<iff>{events(*'ABC')}</iff>"), ABC), 0.404),
    ],
)
def test_constructs_that_are_read_without_a_word(outcome, text, expected):
    read = outcome(text)
    assert (read.value, read.warnings) == (pytest.approx(expected, rel=1e-5), "")


def test_the_formats_own_include(tmp_path, read):
    (tmp_path / "data.xml").write_text(f"<opsa-mef><model-data>{ABC}</model-data></opsa-mef>")
    assert value(read(BOTH, '<include file="data.xml"/>')) == pytest.approx(0.02)
    with pytest.raises(rj.ModelError, match="Only files in the model's folder"):
        read(BOTH, '<include file="../data.xml"/>')


def test_the_last_of_two_definitions_counts(outcome):
    later = (
        f"<opsa-mef><model-data>{define('basic-event', 'A', floats(0.2))}</model-data></opsa-mef>"
    )
    read = outcome(document(TOP, ABC), later)
    assert read.value == 0.2
    assert "'A' is defined twice" in read.warnings


def test_what_cannot_be_worked_out_is_an_error_only_if_it_is_needed(outcome):
    read = outcome(document(TOP, ABC, define("basic-event", "Spare", LONG_TEST)))
    assert read.value == 0.1
    assert "not 10. The answer does not depend on it" in read.warnings
    through_parameter = [
        define("basic-event", "A", '<parameter name="q"/>'),
        define("parameter", "q", LONG_TEST),
    ]
    for text in (with_a(LONG_TEST), document(TOP, *through_parameter)):
        with pytest.raises(rj.ModelError, match="or 11 arguments, not 10"):
            outcome(text)


def test_a_histogram_has_two_readings(outcome, key):
    by_default = outcome(with_a(HISTOGRAM))
    assert by_default.value == pytest.approx(0.625)
    assert "histogram='values'" in by_default.warnings
    assert outcome(with_a(HISTOGRAM), histogram="weights").warnings == ""
    as_specified = outcome(with_a(HISTOGRAM), histogram="values")
    assert as_specified.value == pytest.approx(2e-4)
    draws = rj.uncertainty(key, as_specified.model, n=1000).draws.value
    assert np.mean(np.isclose(draws, 1e-4)) == pytest.approx(0.5, abs=0.06)
    assert np.all(np.isclose(draws, 1e-4) | np.isclose(draws, 3e-4))


def test_a_cardinality_that_can_never_hold_is_refused(read):
    gate = define("gate", "top", f'<cardinality min="2" max="1">{events(*"ABC")}</cardinality>')
    with pytest.raises(rj.ModelError, match="min 2 above max 1"):
        read(gate, ABC)


def test_an_attribute_that_is_not_read_is_named(outcome):
    own = '<attributes><attribute name="basis" value="yearly"/></attributes>'
    text = with_a(f'{own}<float value="0.1" scale="2"/>')
    assert "'basis', 'scale' are not read" in outcome(text).warnings
    assert outcome(text, ignore=["basis", "scale"]).warnings == ""


def test_one_probability_serves_the_events_with_no_data(outcome):
    assert outcome(document(BOTH), probability=0.1).value == pytest.approx(0.01)
    read = outcome(document(BOTH, define("basic-event", "A", floats(0.5))), probability=0.1)
    assert read.value == pytest.approx(0.05)
    assert "'B' has no definition" in read.warnings
