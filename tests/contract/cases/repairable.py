"""Small repairable systems, with closed forms that JAX can differentiate."""

import jax.numpy as jnp

import rarejax as rj
from rarejax.dist import Exponential, Uniform, Weibull
from tests.contract.cases.case import Case


def pair():
    """A unit and a warm spare with one crew. A failure may take both."""
    options = {"time": 5.0, "dormancy": 0.4, "propagation": {(0, 0): 0.03}}
    return rj.Repairable.from_groups(2, 1, Exponential(0.1), Exponential(1.5), 1, "warm", **options)


def first_failure_rate(model):
    return model.life.rate[0] * (1 + model.dormancy[0])


def unavailability_of_pair(model):
    """From the balance across each cut of the chain, with the weight 1 for no failed unit."""
    first = first_failure_rate(model)
    second = model.life.rate[0]
    repair = model.repair.rate[0]
    one_failed = first / repair
    both_failed = (one_failed * second + first * model.propagation[0, 0]) / repair
    return both_failed / (1 + one_failed + both_failed)


def mttf_of_pair(model):
    """The mean length of a cycle, over the probability that it ends in failure."""
    second = model.life.rate[0]
    repair = model.repair.rate[0]
    p = model.propagation[0, 0]
    cycle = 1 / first_failure_rate(model) + (1 - p) / (second + repair)
    return cycle / (p + (1 - p) * second / (second + repair))


def unrepaired():
    lives = [Weibull(1.5, 8.0), Weibull(0.8, 30.0)]
    return rj.Repairable(rj.parallel("a", "b"), lives, None, time=1.0)


def unreliability_of_unrepaired(model):
    return jnp.prod(model.life.cdf(model.time))


def three():
    return rj.Repairable.from_groups(3, 1, Exponential(0.1), Uniform(0.5, 1.5))


def mtbf_of_three(model):
    life = model.life.mean[0]
    repair = model.repair.mean[0]
    return (life + repair) ** 3 / (3 * repair**2)


def prepared(estimator, **options):
    return lambda model: {"prepared": estimator.prepare(model, **options), **options}


CASES = [
    Case("exact", pair, mttf_of_pair, options={"measure": "mttf"}),
    Case(
        "crude",
        three,
        mtbf_of_three,
        8000,
        prepared(rj.repairable.crude, measure="mtbf"),
        refused="repair",
        rtol=0.01,
        runs=100,
    ),
    Case(
        "restart", pair, unavailability_of_pair, 1000, prepared(rj.repairable.restart), rtol=0.003
    ),
    Case(
        "splitting",
        pair,
        unavailability_of_pair,
        1000,
        prepared(rj.repairable.splitting),
        rtol=0.003,
    ),
    Case(
        "importance_sampling",
        unrepaired,
        unreliability_of_unrepaired,
        256,
        prepared(rj.repairable.importance_sampling, measure="unreliability"),
    ),
]
