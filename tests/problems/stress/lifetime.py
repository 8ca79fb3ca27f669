"""Lifetimes of block diagrams whose units differ by orders of magnitude, in scale and in tail."""

import functools

import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.stats

import rarejax as rj
from tests.problems.problem import Problem
from tests.problems.stress.system import log_uniform

METHODS = ("sampling", "crude")

# Each is a series of groups, given as (units that must work, units).
LAYOUTS = (((1, 2), (2, 3), (1, 1)), ((1, 6),), ((3, 8), (1, 4)))


@functools.cache
def structure_of(layout):
    names = iter(range(sum(n for _, n in layout)))
    return rj.series([rj.k_of_n(k, [next(names) for _ in range(n)]) for k, n in layout])


def tails(layout, law, time):
    """The probabilities that the system has failed by `time`, and that it has not."""
    units = iter(zip(law.cdf(time), law.sf(time), strict=True))
    failed = 0.0
    working = 1.0
    for k, n in layout:
        by_units_working = np.ones(1)
        for _ in range(n):
            by_units_working = np.convolve(by_units_working, next(units))
        failed += working * by_units_working[:k].sum()
        working *= by_units_working[k:].sum()
    return failed, working


def mean_of(layout, law):
    """The integral of P(T > t) over log t, whose integrand is smooth and dies at both ends."""
    logs = np.arange(np.log(law.ppf(1e-12).min()) - 25, np.log(law.isf(1e-30).max()), 0.02)
    return scipy.integrate.trapezoid([t * tails(layout, law, t)[1] for t in np.exp(logs)], logs)


def units(rng, kinds=("weibull", "lognormal", "lomax")):
    """A layout, and one SciPy law and one of ours that hold all its units."""
    layout = LAYOUTS[rng.integers(len(LAYOUTS))]
    count = sum(n for _, n in layout)
    scale = log_uniform(rng, 1e-3, 1e6) * log_uniform(rng, 1, 10 ** rng.uniform(0, 4), count)
    kind = kinds[rng.integers(len(kinds))]
    if kind == "weibull":
        shape = log_uniform(rng, 0.4, 6, count)
        return layout, scipy.stats.weibull_min(shape, scale=scale), rj.dist.Weibull(shape, scale)
    if kind == "lognormal":
        sigma = rng.uniform(0.1, 1.8, count)
        return (
            layout,
            scipy.stats.lognorm(sigma, scale=scale),
            rj.dist.LogNormal(np.log(scale), sigma),
        )
    shape = rng.uniform(2.5, 8, count)
    return layout, scipy.stats.lomax(shape, scale=scale), rj.dist.Lomax(shape, scale)


def mean_life(rng):
    layout, theirs, ours = units(rng)
    model = functools.partial(rj.System, structure_of(layout), ours)
    return Problem("", model, mean_of(layout, theirs), METHODS, {"measure": "mttf"})


def quantile(rng):
    """From the B0.1 life to the time that nine systems in ten do not reach."""
    layout, theirs, ours = units(rng)
    level = log_uniform(rng, 1e-3, 0.9)

    def excess(log_time):
        return tails(layout, theirs, np.exp(log_time))[0] - level

    exact = np.exp(scipy.optimize.brentq(excess, -80, 80, xtol=1e-12))
    model = functools.partial(rj.System, structure_of(layout), ours)
    return Problem("", model, exact, METHODS, {"quantiles": np.array(level)})


KINDS = mean_life, quantile
