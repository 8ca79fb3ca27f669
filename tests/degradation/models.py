"""Degradation models with closed forms, which several files test against."""

import jax.numpy as jnp

import rarejax as rj
from rarejax.dist import Constant, Exponential, Weibull

UNIT_TIME = Exponential(1.0)
THREE_STAGES = rj.Degradation(UNIT_TIME, UNIT_TIME, count=3)

# The reference row "weibull-exponential-1000", and its probability.
SLOW_SHOCK = rj.Degradation(Weibull(0.5), Exponential(1e-3), count=5)
SLOW_SHOCK_PROBABILITY = 0.009901144107


def hundred_stages(shape, threshold):
    """The tail of a sum of Weibull times, which for the shape 1 is that of a gamma law."""
    return rj.Degradation(Weibull(shape), Constant(threshold), count=100)


def exponential_process(shock_rate, count=5, renewal=None):
    return rj.Degradation.from_process(
        Exponential(1.5),
        Exponential(shock_rate),
        exposed=2,
        restored=1,
        repair=Exponential(2.0),
        renewal=renewal or Constant(10.0),
        count=count,
    )


def closed_forms(model):
    """Every measure of an `exponential_process`, differentiable in its parameters."""
    stage_rate = model.stages.rate
    shock_rate = model.shock.rate
    exposed_stages = model.count - model.exposed
    p = -jnp.expm1(-exposed_stages * jnp.log1p(shock_rate / stage_rate))
    after_failure = model.renewal.mean + model.exposed / stage_rate
    after_repair = model.repair.mean + (model.exposed - model.restored) / stage_rate

    # A shock without memory makes the time at risk p / rate, and shortens the stages it spares.
    length = p / shock_rate + p * after_failure + (1 - p) * after_repair
    without_failure = exposed_stages / (stage_rate + shock_rate) + after_repair
    with_failure = (length - (1 - p) * without_failure) / p
    unavailability = (p * model.renewal.mean + (1 - p) * model.repair.mean) / length
    return {
        "probability": p,
        "cycle_length": length,
        "failure_cycle_length": with_failure,
        "repair_cycle_length": without_failure,
        "mttf": (1 - p) / p * without_failure + with_failure - model.renewal.mean,
        "availability": 1 - unavailability,
        "unavailability": unavailability,
    }
