"""Small models that several test files share."""

import math

import numpy as np
import scipy.stats

import rarejax as rj
from rarejax.dist import Gumbel, LogNormal, Normal
from rarejax.limit_state import BlackBox
from rarejax.limit_state.planning import open_on_host

STANDARD = Normal(0.0, 1.0)
normal_tail = scipy.stats.norm.sf

BOX_INPUTS = [LogNormal(0.0, 0.5), Gumbel(1.0, 0.4)]
BOX_CORRELATION = 0.4

LOG_RATIO_STD = math.sqrt(0.3**2 + 0.4**2 - 2 * 0.5 * 0.3 * 0.4)
"""The standard deviation of log(R / S) in `resistance_and_load`."""


def standard_model(g, d=2):
    """A limit state on independent standard normal inputs, so that x is u."""
    return rj.LimitState(g, [STANDARD] * d)


def on_host(g, d=2):
    """`standard_model` as the planners see it."""
    return open_on_host(standard_model(g, d))


def _polynomial(x, c):
    return c[0] + c[1] * x[0] + c[2] * x[0] ** 2


def polynomial(*coefficients):
    """A quadratic in one standard normal input."""
    return rj.LimitState(_polynomial, [STANDARD], args=coefficients)


def paraboloid_in_odd_units():
    """An index of 3 and a curvature of 0.2, with inputs whose scales differ by 1e15."""

    def g(x):
        return 3 - (x[0] / 1e9 - 10) + 0.1 * (x[1] / 1e-6) ** 2

    return rj.LimitState(g, [Normal(1e10, 1e9), Normal(0, 1e-6)])


def resistance_and_load(beta):
    """Correlated lognormal inputs, with a factor in `args` that gives the index `beta`."""
    inputs = {"R": LogNormal(0.0, 0.3), "S": LogNormal(0.0, 0.4)}
    return rj.LimitState(
        lambda x, log_k: x["R"] - x["S"] / np.e**log_k, inputs, 0.5, beta * LOG_RATIO_STD
    )


class Counted:
    """A vectorised function that counts its points."""

    def __init__(self, function):
        self.function = function
        self.calls = 0

    def __call__(self, x):
        self.calls += np.size(x[0])
        return self.function(x)


def black_box_model(function, **options):
    """A black box on `BOX_INPUTS`, which is vectorised unless the options say otherwise."""
    box = BlackBox(function, **{"vectorized": True, **options})
    return rj.LimitState(box, BOX_INPUTS, BOX_CORRELATION)
