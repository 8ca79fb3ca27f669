"""Checks of users' arguments."""

import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.validation import as_count, as_fraction, require_positive


@pytest.mark.parametrize("form", [float, np.float32, np.float64, np.array, jnp.array])
def test_a_fraction_may_come_in_any_numeric_form(form):
    fraction = as_fraction("p0", form(0.25), example=0.1)
    assert type(fraction) is float and fraction == 0.25


@pytest.mark.parametrize("value", [0, 1, 95, -0.1, np.nan, True, "0.1", None, np.array([0.1, 0.2])])
def test_anything_else_is_no_fraction(value):
    with pytest.raises(rj.ModelError, match="p0 must be a number between 0 and 1, such as 0.1"):
        as_fraction("p0", value, example=0.1)


def test_a_count_may_be_a_whole_float():
    assert as_count("n", 1e6) == 1_000_000
    for value in (0, 2.5, True, "3"):
        with pytest.raises(rj.ModelError, match="n must be a whole number"):
            as_count("n", value)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_the_first_element_that_is_not_positive_is_named(bad):
    with pytest.raises(rj.ModelError, match=f"time must be positive and finite, not {bad:g}"):
        require_positive("time", np.array([1.0, bad]))
