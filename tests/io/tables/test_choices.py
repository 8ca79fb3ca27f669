import pytest

import rarejax as rj

BOTH = "cut set\nFan,Pump"
GERMAN = "Bauteil;Ausfälle\nFan;0,876\nPump;8,76"


def test_a_header_that_is_not_understood_is_shown_with_its_cure(outcome):
    message = r"'Bauteil', 'Ausfälle'.*column=\{'name': 'Bauteil'"
    with pytest.raises(rj.ModelError, match=message):
        outcome(BOTH, GERMAN)


@pytest.mark.parametrize(
    "column",
    [{"name": "bauteil", "rate per year": "Ausfälle"}, ["name=Bauteil", "Rate (1/a)=Ausfälle"]],
)
def test_a_role_renames_a_column_and_may_give_its_unit(outcome, column):
    model = outcome(BOTH, GERMAN, column=column).model
    assert [law.rate for law in model.components.values()] == [1e-4, 1e-3]


def test_a_chosen_column_outranks_a_known_one(outcome):
    table = "ID,Name,Probability\nFan,Intake fan,0.1\nPump,Feed pump,0.2"
    with pytest.raises(rj.ModelError, match=r"under 'ID'.*column=\{'name': 'ID'\}"):
        outcome(BOTH, table)
    assert outcome(BOTH, table, column={"name": "ID"}).value == pytest.approx(0.02)


def test_what_is_ignored_is_left_out_quietly(outcome):
    table = "Kessel 2\nname,p,probability,Gewicht\nFan,9,0.1,7\nPump,9,0.2,8"
    read = outcome(BOTH, table, ignore=["P", "gewicht", "Kessel 2"])
    assert (read.value, read.warnings) == (pytest.approx(0.02), "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": "probabilty"}, "no table has such a column. Did you mean 'probability'"),
        ({"column": {"nmae": "name"}}, "not a role for a column. Did you mean 'name'"),
        ({"column": ["name"]}, "needs a role and a heading"),
        ({"column": {"rate": "probability"}, "ignore": "probability"}, "two roles"),
        ({"probability": 2}, "between 0 and 1"),
    ],
)
def test_a_choice_that_cannot_be_used_is_refused(outcome, options, message):
    with pytest.raises(rj.ModelError, match=message):
        outcome(BOTH, "name,probability\nFan,0.1\nPump,0.2", **options)


def test_one_probability_serves_only_what_has_no_data(outcome):
    read = outcome(BOTH, "name,probability\nFan,0.1", probability=0.5)
    assert (read.value, read.warnings) == (pytest.approx(0.05), "")
    assert "is not used" in outcome("Fan", "name,p\nFan,0.1", probability=0.5).warnings


def test_one_probability_does_not_hide_a_misspelt_name(outcome):
    read = outcome(BOTH, "name,probability\nFan,0.1\nPmup,0.2", probability=0.5)
    assert "'Pmup' are not used" in read.warnings
