import numpy as np
import pytest

from rarejax.dist import Exponential, Weibull
from rarejax.repairable import crude
from tests.repairable.systems import groups

REPAIR = Exponential(1.0)


def test_exponential_lives_run_in_cycles_unless_the_system_is_busy():
    assert crude.prepare(groups(30, 1, Exponential(0.01), REPAIR)).scheme.regenerative
    assert crude.prepare(groups(30, 1, Exponential(1.0), REPAIR)).scheme.is_window


def test_ageing_units_run_in_windows_from_equilibrium_ages():
    scheme = crude.prepare(groups(3, 1, Weibull(2.0, 50.0), REPAIR)).scheme
    assert scheme.is_window
    assert scheme.stationary_start
    assert scheme.window >= 4 * scheme.warm_up > 0


def test_given_lengths_are_kept():
    model = groups(30, 1, Exponential(0.01), REPAIR)
    scheme = crude.prepare(model, warm_up=7.0, window=90.0).scheme
    assert scheme.is_window
    assert (scheme.warm_up, scheme.window) == pytest.approx((7.0, 90.0))


def test_without_repair_the_mttf_is_a_run_to_failure():
    scheme = crude.prepare(groups(3, 1, Weibull(2.0, 50.0), None), measure="mttf").scheme
    assert (scheme.warm_up, scheme.window, scheme.renewed) == (0, np.inf, False)
