"""Sums of stages of very unequal scales and tails, against constant and random shocks."""

import functools

import numpy as np
import scipy.linalg
import scipy.stats

import rarejax as rj
from rarejax.dist import Constant, Exponential, Gamma, LogNormal, Lomax, Weibull
from tests.problems.degradation import by_convolution
from tests.problems.problem import Problem
from tests.problems.stress.system import log_uniform

METHODS = ("sampling", "importance_sampling")


def problem(stages, shock, exact, count=None):
    return Problem("", functools.partial(rj.Degradation, stages, shock, count), exact, METHODS)


def stiff_exponentials(rng):
    """Rates that span up to six orders of magnitude. The sum's tail is a matrix exponential."""
    count = (3, 8)[rng.integers(2)]
    rates = log_uniform(rng, 1e-4, 1e3) * log_uniform(rng, 1, 10 ** rng.uniform(0.3, 6), count)
    slowest = rates.min()
    threshold = np.sum(1 / rates) + rng.uniform(5, 80) / slowest
    # Taking out the slowest decay keeps the relative accuracy of a tiny tail.
    generator = np.diag(slowest - rates) + np.diag(rates[:-1], 1)
    exact = scipy.linalg.expm(generator * threshold)[0].sum() * np.exp(-slowest * threshold)
    return problem(list(map(Exponential, rates)), Constant(threshold), exact)


def gamma_against_gamma(rng):
    """Two gamma variables' ratio follows Fisher's law, however the first is cut into stages."""
    shapes = log_uniform(rng, 0.2, 20, 5)
    scale = log_uniform(rng, 1e-3, 1e5)
    shock_shape = log_uniform(rng, 1, 50)
    p = 10 ** rng.uniform(-30, -3)
    shock_share = scipy.stats.beta(shock_shape, shapes.sum()).ppf(p)
    shock = Gamma(shock_shape, scale * (1 - shock_share) / shock_share)
    return problem([Gamma(shape, scale) for shape in shapes], shock, p)


def early_shock(rng):
    """An exponential shock is so seldom early that the answer is 1 - E[exp(-rate S)]."""
    shapes = log_uniform(rng, 0.2, 20, 5)
    scales = log_uniform(rng, 1e-3, 1e3, 5)
    rate = 10 ** rng.uniform(-25, -2) / (shapes @ scales)
    exact = -np.expm1(-shapes @ np.log1p(rate * scales))
    return problem(list(map(Gamma, shapes, scales)), Exponential(rate), exact)


def mixed_tails(rng):
    """Light and heavy stages, so that one long stage competes with many that are a little long."""
    light = rng.uniform(1.0, 3), rng.uniform(1, 4)
    stretched = rng.uniform(0.6, 1), rng.uniform(0.3, 1.5)
    sigma, median = rng.uniform(0.2, 0.7), rng.uniform(0.5, 2)
    power = rng.uniform(5, 30)
    pairs = [
        (scipy.stats.weibull_min(light[0], scale=light[1]), Weibull(*light)),
        (scipy.stats.weibull_min(stretched[0], scale=stretched[1]), Weibull(*stretched)),
        (scipy.stats.lognorm(sigma, scale=median), LogNormal(np.log(median), sigma)),
        (scipy.stats.lomax(power, scale=power / 2), Lomax(power, power / 2)),
    ]
    chosen = [(0, 0, 0, 1), (0, 0, 2, 2), (0, 1, 2, 3)][rng.integers(3)]
    theirs, ours = zip(*(pairs[index] for index in chosen), strict=True)
    threshold = sum(stage.mean() for stage in theirs) * rng.uniform(2.5, 8)
    return problem(list(ours), Constant(threshold), by_convolution(theirs, threshold))


def many_alike(rng):
    """Twenty Weibull stages, on either side of the change from sharing the excess to one jump."""
    shape = rng.uniform(0.75, 2.5)
    stage = scipy.stats.weibull_min(shape)
    threshold = 20 * stage.mean() + rng.uniform(5, 14) * np.sqrt(20) * stage.std()
    exact = by_convolution([stage] * 20, threshold)
    return problem(Weibull(shape, 1.0), Constant(threshold), exact, 20)


KINDS = stiff_exponentials, gamma_against_gamma, early_shock, mixed_tails, many_alike
