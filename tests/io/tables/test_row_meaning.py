import math

import numpy as np
import pytest
import scipy.stats

import rarejax as rj

BOTH = "cut set\nFan,Pump"
SIGMA_OF_3 = math.log(3) / scipy.stats.norm.ppf(0.95)


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ("name,probability,distribution,EF\nFan,0.01,lognormal,3\nPump,0.02,lognormal,10", None),
        ("name,unavailability\nFan,0.01\nPump,0.02", None),
        ("name,availability (%)\nFan,99\nPump,98", None),
        ("name,reliability\nFan,0.99\nPump,0.98", None),
        ("No,Name,Label,Value\n1,Fan,Intake,1e-2\n2,Pump,Feed,2e-2", "'Value' is taken to be"),
        ("Basic event,Mean,EF\nFan,1e-2,3\nPump,2e-2,5", "'Mean' is taken to be"),
        ("name,probability,rate\nFan,0.01,\nPump,0.02,4e-6", "'rate' is not used"),
    ],
)
def test_ways_of_giving_a_probability(outcome, table, warning):
    read = outcome(BOTH, table)
    assert read.value == pytest.approx(2e-4, rel=1e-12, abs=0)
    assert warning in read.warnings if warning else not read.warnings


def test_an_availability_keeps_the_digits_of_its_complement(outcome):
    read = outcome("Fan", "name,availability\nFan,0.999999999999")
    assert read.model.components["Fan"] == 1e-12


def test_a_measure_with_repair_takes_the_lifetime_of_a_row_that_has_both(outcome):
    read = outcome("Fan", "name,probability,mtbf,mttr\nFan,0.5,99,1", measure="unavailability")
    assert read.value == pytest.approx(0.01)
    assert "'probability' is not used" in read.warnings


def test_names_need_no_known_heading(outcome):
    table = "Area,Asset ID,MTTF Hr,MTTR Hr\n7,Fan,450,50\n7,Pump,450,50"
    read = outcome(BOTH, table, measure="unavailability")
    assert (read.value, read.warnings) == (pytest.approx(0.01), "")


def test_a_blank_cell_is_blamed_on_its_own_row(outcome):
    with pytest.raises(rj.ModelError, match=r"file1.txt:3 \(cell A3\): 'Pump' has no probability"):
        outcome(BOTH, "name,probability\nFan,0.01\nPump,")


@pytest.mark.parametrize(
    ("columns", "cells", "law"),
    [
        (
            "probability,EF",
            "1e-3,3",
            scipy.stats.lognorm(SIGMA_OF_3, 0, 1e-3 / np.exp(SIGMA_OF_3**2 / 2)),
        ),
        ("median,error factor", "1e-3,3", scipy.stats.lognorm(SIGMA_OF_3, 0, 1e-3)),
        ("probability,law,alpha,beta", "0.01,beta,2,198", scipy.stats.beta(2, 198)),
        ("probability (%),law,min,max", "2,uniform,1,3", scipy.stats.uniform(0.01, 0.02)),
        ("rate per year,law,alpha", "8.76,gamma,2", scipy.stats.gamma(2, 0, 5e-4)),
        ("mtbf,EF", "1000,3", scipy.stats.lognorm(SIGMA_OF_3, 0, 1e-3 * np.exp(SIGMA_OF_3**2 / 2))),
    ],
)
def test_a_psa_table_states_the_uncertainty(outcome, key, columns, cells, law):
    model = outcome("Fan", f"name,{columns}\nFan,{cells}", time=1).model
    drawn = rj.uncertainty(key, model, n=2000).models.components["Fan"]
    assert scipy.stats.kstest(getattr(drawn, "rate", drawn), law.cdf).pvalue > 1e-3


def test_a_tables_uncertainty_goes_into_a_tree_and_is_written(outcome, save, key):
    tree = '<opsa-mef><define-gate name="top"><event name="Fan"/></define-gate></opsa-mef>'
    path = save("written.xml", "")
    rj.write(outcome(tree, "name,rate,EF\nFan,1e-9,3").model, path)
    low, median, high = rj.uncertainty(key, rj.read(path), n=2000).percentile([5, 50, 95])
    np.testing.assert_allclose([median / low, high / median], 3, rtol=0.1)
