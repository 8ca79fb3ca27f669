import pytest

import rarejax as rj

DATA = "name,probability\nFan,0.01\nPump,0.02\nBelt,0.03"
EXPORTS = [
    "cut set,probability\nFan,Pump,0.0002\nPump,Belt,0.0006",
    "cut set,order\nFan,Pump,2\nPump,Belt,2",
    "cut set,probability,note\nFan,Pump,0.0002\nPump,Belt,0.0006",
    ",No.,Prob.,Cut Sets\n1,2e-4,Fan,Pump\n2,6e-4,Pump,Belt",
    "id,probability,cut set\nTOP,8e-4,Showing 2 of 2 sets\n1,2e-4,Fan,Pump\n2,6e-4,Pump,Belt",
    "cut set,probability\nFan,Pump,2e-4\nPump,Belt,6e-4\nTotal,8e-4",
    "name,cut set\nFirst,Fan,Pump\nSecond,Pump,Belt",
    "name,cut set\nFirst,Fan*Pump\nSecond,Pump*Belt",
    "Minimal cut sets\ncut set\nFan,Pump\nPump,Belt",
    (
        "#,Prob/Freq,Total %,Cut Set,Description\nTotal,8e-4,100,Showing 2 sets,\n"
        "1,2e-4,25,,\n,1e-2,,Fan,Fails to run\n,2e-2,,Pump,Fails to start\n"
        "2,6e-4,75,Pump,Fails to start\n,3e-2,,Belt,It snaps"
    ),
]


@pytest.mark.parametrize("export", EXPORTS)
def test_members_are_found_wherever_an_export_puts_them(outcome, export):
    assert outcome(export, DATA).value == pytest.approx(7.94e-4)


@pytest.mark.parametrize("export", EXPORTS)
def test_they_are_found_without_a_component_table(outcome, export):
    structure = outcome(export, probability=0.1).model.structure
    assert structure == rj.Structure.from_cut_sets([["Fan", "Pump"], ["Pump", "Belt"]])


def test_names_that_are_numbers_spill_too(outcome):
    structure = outcome("cut set,order\n1,2,2\n3,1", probability=0.1).model.structure
    assert structure == rj.Structure.from_cut_sets([["1", "2"], ["3"]])


@pytest.mark.parametrize(
    ("export", "message"),
    [
        ("cut set,order\nFan*Pump,3", "is not the number of members"),
        ("cut set,probability\nFan,2e-4\nPump,6e-4", "is not the product"),
        ("cut set,weight\nFan*Pump,3", "'weight' is not one that is read"),
        ("cut set,note\nFan*Pump,Belt", "'Belt' is not read as a member"),
    ],
)
def test_what_casts_doubt_on_the_members_is_said(outcome, export, message):
    assert message in outcome(export, DATA).warnings


@pytest.mark.parametrize(
    ("export", "message"),
    [
        ("Schnitt\nFan,Pump", "If it is a header"),
        ("cut set,probability\nFan,Pump,2e-4", "'probability' is not used"),
        ("cut set\nFan,/Pump", "not as a negation"),
        ("cut set\nFan,Pump\nPrinted on Monday", "is read as the name of one component"),
    ],
)
def test_one_probability_makes_nothing_a_component_in_silence(outcome, export, message):
    assert message in outcome(export, probability=0.1).warnings


def test_a_probability_is_not_taken_for_a_member(outcome):
    with pytest.raises(rj.ModelError, match="'2e-4' is a number among the members"):
        outcome("Fan,Pump,2e-4", probability=0.1)
