import jax.numpy as jnp

import rarejax as rj
from rarejax.dist import Exponential, Uniform, Weibull
from tests.contract.cases.case import Case


def pair():
    """A unit and a warm spare with one crew. A failure may take both."""
    options = {"time": 5.0, "dormancy": 0.4, "propagation": {(0, 0): 0.03}}
    return rj.Repairable.from_groups(2, 1, Exponential(0.1), Exponential(1.5), 1, "warm", **options)


def rates(m):
    fail, mend, p = m.life.rate[0], m.repair.rate[0], m.propagation[0, 0]
    return fail * (1 + m.dormancy[0]), fail, mend, p


def unavailability(m):
    first, second, mend, p = rates(m)
    one = first / mend
    two = (one * second + first * p) / mend
    return two / (1 + one + two)


def mttf(m):
    first, second, mend, p = rates(m)
    return (1 / first + (1 - p) / (second + mend)) / (p + (1 - p) * second / (second + mend))


def unrepaired():
    return rj.Repairable(
        rj.parallel("a", "b"), [Weibull(1.5, 8.0), Weibull(0.8, 30.0)], None, time=1.0
    )


def both_failed(m):
    return jnp.prod(m.life.cdf(m.time))


def three():
    return rj.Repairable.from_groups(3, 1, Exponential(0.1), Uniform(0.5, 1.5))


def mtbf(m):
    life, repair = m.life.mean[0], m.repair.mean[0]
    return (life + repair) ** 3 / (3 * repair**2)


def prepared(estimator, **options):
    return lambda m: {"prepared": estimator.prepare(m, **options), **options}


r = rj.repairable
CASES = [
    Case("exact", pair, mttf, options={"measure": "mttf"}),
    Case(
        "crude",
        three,
        mtbf,
        8000,
        prepared(r.crude, measure="mtbf"),
        refused="repair",
        rtol=0.01,
        runs=100,
    ),
    Case("restart", pair, unavailability, 1000, prepared(r.restart), rtol=0.003),
    Case("splitting", pair, unavailability, 1000, prepared(r.splitting), rtol=0.003),
    Case(
        "importance_sampling",
        unrepaired,
        both_failed,
        256,
        prepared(r.importance_sampling, measure="unreliability"),
    ),
]
