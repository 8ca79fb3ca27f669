import pytest

import rarejax as rj
from tests.io.tables.contents import data_of_a


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name;mtbf\nA;1.250", r"cell B2.*ambiguous"),
        ('name,mtbf\nA,"1,250"', r"cell B2.*ambiguous"),
        ("name,probability\nA,0,001", r"cell C2.*decimal comma"),
        ("name,probability,note\nA,0,001", r"cell B2.*one number"),
        ("name,probability\nA,5", r"cell B2.*outside \[0, 1\]"),
        ("name,probability\nA,1e-999", "beyond the range"),
        ("name,probability\nA,#DIV/0!", "cell B2.*not a number"),
        ("name,probability\nA,0.1\nA,0.2", r"cell A3.*twice.*cell A2"),
        ("name,rate,mtbf\nA,0.1,100", "disagree"),
        ("name,rate,lambda\nA,0.1,0.1", "same thing"),
        ("name,law,rate,std\nA,gamma,1e300,1e-5", "too far apart"),
        ("name,probability,rate\nA,0,0.1", "has a rate, but 'probability' is 0"),
        ("name,rate\nA,-1", "cell B2.*rate"),
        ("name,shape,scale\nA,2,3", "names no law"),
        ("name,law,shape\nA,Weibull,2", "takes shape and scale"),
        ("name,law,shape,scale\nA,Wiebull,2,3", "Did you mean 'weibull'"),
        ("name,mtbf (cycles)\nA,2", "unit 'cycles'"),
        ("name,mtbf (years),mttr\nA,2,3", "give 'mttr' its own"),
        ("name,mtbf,unit\nA,2,per fortnight", "unit 'per fortnight' is not understood"),
        ("name,probability\n,0.1", "no name"),
        ('name,probability\n"A,0.1\nB,0.2', "not closed"),
        ("A,0.1", "needs a header"),
        ("name,probability\nB,0.1", "'A' has no probability"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(save, table, message):
    with pytest.raises(rj.ModelError, match=message):
        data_of_a(save, table)


def test_what_is_converted_or_left_out_is_said(save):
    with pytest.warns(UserWarning, match="converted to hours"):
        assert data_of_a(save, "name,MTBF (years)\nA,2").rate == 1 / 17520
    with pytest.warns(UserWarning, match="'Test interval' is not used where a row has a prob"):
        assert data_of_a(save, "name,probability,Test interval,cost\nA,0.1,720,5") == 0.1
    with pytest.warns(UserWarning, match="Repair is left out"):
        assert data_of_a(save, "name,rate,mttr\nA,0.1,5").rate == 0.1
